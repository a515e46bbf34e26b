//! Where shards are kept: one trait, its implementations, and the threads that keep a hung
//! backing from holding up anything else.
//!
//! Whatever a backing returns is hostile input to the layers above.

mod address;
mod backoff;
mod batch;
mod drive;
mod interface;
mod local;
mod names;
mod open_files;
mod own_roots;
#[cfg(feature = "s3")]
mod s3;
mod sectors;
mod ssh;

pub use address::{backing_at, is_url};
pub use batch::Batch;
pub use drive::{Delays, Drive, GIVE_UP, Lane, PATIENCE};
#[cfg(feature = "harness")]
pub use drive::{Delivery, Scheduler};
pub use interface::{
    Backing, ConditionalWrites, Expected, Overview, Place, Probe, Space, Stamp, fill, is_full, is_moved, moved, parts,
};
use interface::{MAX_ENTRIES, fingerprint};
pub use local::Local;
pub use names::{Contents, Name, SUBDIRS, SegmentId, ShardDir};
pub use ssh::{serve, unescape};
