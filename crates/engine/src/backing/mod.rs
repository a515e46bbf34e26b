//! Where shards are kept: one trait, its implementations, and the threads that keep a hung
//! backing from holding up anything else.
//!
//! Whatever a backing returns is hostile input to the layers above.

mod address;
mod backoff;
mod bad_blocks;
mod batch;
mod drive;
mod interface;
mod line;
mod listings;
mod local;
mod local_device;
mod local_files;
mod local_owner;
mod local_syncs;
mod names;
mod open_files;
mod own_roots;
mod page_cache;
mod part_dirs;
mod presence;
pub mod progress;
mod proof;
pub mod retention;
#[cfg(feature = "s3")]
mod s3;
mod sectors;
mod ssh;
mod staged_files;
mod zfs;

pub use address::{backing_at, is_url, site_of};
pub use batch::Batch;
pub use drive::{Delays, Drive, GIVE_UP, LONGEST_STALL, Lane, PATIENCE};
use interface::fingerprint;
pub use interface::{
    Backing, Bookmark, ConditionalWrites, Expected, LISTED_AT_ONCE, Listing, MAX_PAGES, Overview, Place, Probe, Space,
    Stamp, fill, is_denied, is_full, is_moved, moved, parts,
};
pub use local::Local;
pub use local_syncs::MANY_FILES;
pub use names::{Folder, Name, SHARD_HEADER, SUBDIRS, SegmentId, ShardDir, TopListing};
pub use proof::{Answer, Challenge};
pub use ssh::{FarEnd, unescape};
