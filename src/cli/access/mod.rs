//! How a command gets at a pool: through its mount, or by opening its backings with a key.

pub mod drives;
pub mod open;
pub mod passphrase;
pub mod recognize;
pub mod target;
