//! What every layer shares. Nothing here knows of pools.

pub mod blocking;
pub mod buffer;
pub mod clock;
pub mod error;
pub mod mount_table;
pub mod set;
pub mod text;
pub mod wire;
