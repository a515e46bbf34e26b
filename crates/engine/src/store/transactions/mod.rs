//! The changes that no commit has yet, and the transactions that make them. It owns the latest commit's view.

mod batch;
mod cost;
mod due;
mod pending;
mod timeline;
mod txn;

pub use batch::Batch;
pub use cost::CommitCost;
pub use due::{Backlog, COMMIT_WEIGHT, Due, QUIET, TICK};
pub use pending::Transactions;
pub use timeline::AtRisk;
pub use txn::{Step, Txn};
