//! The audit of one commit: every reference from the trees against the ledger, and the ledger against itself. It changes nothing.

mod ledger_walk;
mod multiset;
mod notes;
mod pace;
mod report;
mod run;
mod tree_walk;

pub use notes::{FilesAudit, FilesTree, Notes};
pub use pace::GoOn;
pub use report::AuditReport;
pub use run::audit;
