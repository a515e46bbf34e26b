//! Snapshots as files: how two trees [differ](diff), and [restoring](restore) from one.
//!
//! A file of a snapshot has the snapshot in the high bits of its inode number. So all that reads a file reads those
//! too, and all that changes one refuses them.

mod commands;
mod compare;
mod diff;
mod names;
mod readable;
mod remover;
mod restore;
mod reviving;
mod versions;

pub use commands::{BEFORE_RESTORE, Restored};
pub use diff::{Change, Difference};
pub use names::Names;
pub use remover::names_to_set_aside_under;
pub use versions::{Version, Versions};
