//! Reads what is left of a store whose metadata is damaged. Nothing here writes to it, or fails for damage.
//!
//! [`ruins`] finds the commits that can still be opened, [`tree`] reads the newest one's files tree and fills its
//! gaps from the others, and [`addresses`] finds bytes through their ledgers, or else through the [`catalog`] that
//! the shards themselves give. [`snapshots`] does the same for those, and [`written`] goes through all that the shards hold.

mod addresses;
mod catalog;
mod ruins;
mod snapshot_list;
mod snapshots;
mod tree;
mod written;

pub use addresses::{Part, Source};
pub use catalog::Progress;
pub use ruins::Ruins;
pub use snapshot_list::{FoundSnapshots, NAMELESS_SNAPSHOT};
pub use tree::SalvagedRange;
pub use written::Wanted;
