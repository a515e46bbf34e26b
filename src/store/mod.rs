//! One transactional map, and a space of reference-counted bytes, kept in a pool's segments.
//!
//! Bytes have virtual addresses that are never used twice. The *files* tree is the map, and its
//! pages live in that address space like any data. The *ledger* tree says which segment holds
//! each range and counts its references; only commits change it, so moving bytes never touches a file.
//!
//! Lock order: `tidying`, `committing`, `state`, then the pool's. `state` is never held across I/O.

mod admission;
mod ahead;
mod bytes;
mod checkpoint;
mod commit;
mod commit_view;
mod committer;
mod compact;
mod deletion;
mod draft;
#[cfg(feature = "harness")]
mod harness;
mod journal;
mod ledger;
mod pages;
mod read;
mod span;
mod state;
mod sync;
mod tail;
mod txn;
mod writing;

pub use admission::{Admission, Need};
pub use bytes::Bytes;
pub use commit::AtRisk;
pub use commit_view::{CommitView, Located};
pub use compact::Urgency;
use span::PAGES;
pub use span::Span;
pub use state::Store;
use state::{Batch, Position, State};
pub use txn::{Step, Txn};
