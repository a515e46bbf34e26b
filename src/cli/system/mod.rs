//! What is on this machine: paths, mounts, locks, sockets, logs and the user's state directory.

pub mod boot;
pub mod control;
pub mod destination;
pub mod known_paths;
pub mod last_seen;
pub mod lock;
pub mod logging;
pub mod mountpoint;
pub mod paths;
pub mod process;
pub mod state_dir;
