//! What every layer shares. Nothing here knows of pools.

pub mod blocking;
pub mod buffer;
pub mod calendar;
pub mod clock;
pub mod disks;
pub mod error;
pub mod mount_table;
pub mod nameplate;
pub mod names;
pub mod program;
pub mod sabotage;
pub mod smart;
pub mod sync;
pub mod text;
pub mod wire;
pub mod write_path;

pub use regenerating_codes::internals::set;
