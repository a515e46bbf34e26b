//! What the store keeps on the backings, and how that is encoded. Nothing here has state.

mod checkpoint;
mod earlier;
pub mod journal;
pub mod ledger_tree;
mod note;
mod schedule;
mod segment;
mod snapshot;
mod span;
mod summary;

pub use checkpoint::{Checkpoint, Condition, LedgerSegment, Opening};
pub use earlier::{EarlierCommits, Kept};
pub use journal::{Entry, Journal, MAX_DATA};
pub use ledger_tree::{
    Held, Indexed, Load, Range, SNAPSHOT_KEYS, index_key, note_key, range_key, ranges, read_snapshots, segment_key,
    snapshot_key,
};
pub use note::{HistoryChange, MAX_NOTES, Note, take_the_surplus};
pub use schedule::Schedule;
pub use segment::{Kind, LISTED_SPAN, LOST_CLASS, Loss, Origin, Record, SHORT_CLASS, TINY_CLASS, Totals};
pub use snapshot::{
    Deleted, MAX_SNAPSHOTS, Moment, Snapshot, SnapshotChange, SnapshotId, SnapshotTotals, Tree, is_needed,
};
pub use span::{PAGES, Span};
pub use summary::{Owner, Piece, Summary};
