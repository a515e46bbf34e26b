//! The process that serves a mount, from its start to its end.

pub mod mount;
pub mod mount_options;
pub mod shutdown;
