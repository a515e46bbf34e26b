//! One transactional map, and a space of reference-counted bytes, kept in a pool's segments.
//!
//! Bytes have virtual addresses that are never used twice. The *files* tree is the map, and its
//! pages live in that address space like any data. The *ledger* tree says which segment holds
//! each range and counts its references; only commits change it, so moving bytes never touches a file.
//!
//! Lock order: `tidying` or `freeing`, `committing`, `state`, then the pool's. `state` is never held across I/O.

mod admission;
mod adopting;
mod ahead;
mod appending;
mod bytes;
mod caches;
mod checkpoint;
mod clusters;
mod commit;
mod commit_cost;
mod commit_view;
mod committer;
mod compact;
mod copier;
mod deletion;
mod draft;
mod fresh;
mod gathering;
mod held;
mod history;
mod journal;
mod ledger;
mod neighbours;
mod pages;
mod prefetch;
mod prepare;
mod read;
mod record;
mod rescue;
mod rewind;
mod salvage;
mod schedule;
mod snapshot;
mod snapshotting;
mod sorting;
mod span;
mod state;
mod summary;
mod sync;
mod tail;
mod twins;
mod txn;
mod writing;

pub use admission::{Admission, Need};
pub use bytes::Bytes;
pub use commit::AtRisk;
pub use commit_view::{CommitView, Located};
pub use compact::Urgency;
pub use prefetch::{Allowance, Layout};
pub use salvage::{FoundSnapshots, Part, Progress, Ruins, Source, Stretch, Wanted};
pub use schedule::Schedule;
pub use snapshot::{Snapshot, SnapshotId, Tree};
pub use snapshotting::Naming;
use span::PAGES;
pub use span::Span;
pub use state::Store;
use state::{Batch, Position, State};
pub use summary::Owner;
pub use txn::{Step, Txn};
