//! What every layer shares. Nothing here knows of pools.

pub mod blocking;
pub mod buffer;
pub mod clock;
pub mod error;
pub mod mount_table;
pub mod sabotage;
pub mod set;
pub mod text;
#[cfg(feature = "harness")]
pub mod virtual_time;
pub mod wire;
