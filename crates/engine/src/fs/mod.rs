//! The POSIX rules: inodes, directories, file data and attributes, as transactions on the store.
//!
//! Permissions are the kernel's to check. Each operation is one transaction, or a series of
//! bounded ones of which each leaves a valid filesystem.

mod acl;
mod attributes;
mod audit;
mod data;
mod directory;
mod extents;
mod filesystem;
mod inode;
mod item;
mod keys;
mod links;
mod locality;
mod look;
mod lookups;
mod namespace;
mod orphans;
mod reaper;
mod salvage;
mod scattered;
mod snapshot_directory;
mod snapshots;
mod streams;
mod walk;
mod xattr;
mod xattr_lists;
mod xattr_values;

pub use attributes::Update;
pub use audit::audit;
pub use data::Seek;
pub use directory::Entry;
pub use filesystem::{DEFAULT_CACHE, Fs, Stale};
pub use inode::{Inode, Kind, Node, Time};
pub use item::Item;
pub use keys::{Ino, MAX_NAME};
pub use namespace::{NewNode, Rename};
pub use salvage::{Counts, Sink, salvage, salvage_in_place};
pub use snapshot_directory::{SNAPSHOTS, top_of};
pub use snapshots::{BEFORE_RESTORE, Change, Difference, Names, Restored, Version, Versions, names_to_set_aside_under};
pub use walk::Visit;
pub use xattr::XattrWrite;
