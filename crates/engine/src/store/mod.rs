//! One transactional map, and a space of reference-counted bytes, kept in a pool's segments.
//!
//! Bytes have virtual addresses. One that has been committed never gets other bytes, unless a rewind gives that commit up. One that
//! a crash has caught before its commit is given out again. The *files* tree is the map, and its pages live in that address space
//! like any data. The *ledger* tree says which segment holds each range and counts its references; only commits change it, so
//! moving bytes never touches a file.
//!
//! Each part owns its state, and uses only the parts before it.
//!
//! | part | owns |
//! |---|---|
//! | [`records`] | nothing: it is the encoding |
//! | [`read`] | the caches |
//! | [`ledger`] | one commit's draft of the ledger |
//! | [`ingest`] | the data that no commit has |
//! | [`transactions`] | the latest commit, and the changes on top of it |
//! | [`commit`] | the right to commit, the dead shards, and the unsaved history |
//! | [`reclaim`] | the right to copy live bytes, and how far freeing has got |
//! | [`snapshots`] | nothing: it has commits take and delete them |
//! | [`admission`] | the room that is promised to writes |
//! | [`audit`](mod@audit), [`salvage`] | nothing that is shared: they read commits |

mod admission;
mod audit;
mod commit;
mod facade;
mod ingest;
mod ledger;
mod read;
mod reclaim;
mod records;
mod room;
mod salvage;
mod segment_size;
mod snapshots;
mod transactions;

pub use admission::Admission;
pub use audit::{AuditReport, FilesAudit, FilesTree, GoOn, Notes, audit};
pub use commit::{Concern, Halt, Obstacle};
pub use facade::Store;
pub use read::{Allowance, Bytes, CommitView, Layout, Located};
pub use reclaim::{Assessment, Urgency};
pub use records::{MAX_NOTES, Note, Owner, Schedule, Snapshot, SnapshotId, Span, Tree};
pub use room::Need;
pub use salvage::{FoundSnapshots, NAMELESS_SNAPSHOT, Part, Progress, Ruins, SalvagedRange, Source, Wanted};
pub use snapshots::Naming;
pub use transactions::{AtRisk, Step, Txn};
