//! Making changes durable, and deleting what that leaves dead. It owns the right to commit, and the dead shards.

mod committer;
mod deleter;
mod files_pages;
mod ledger_pages;
mod output;
mod prepare;
mod scheduled;

pub use committer::{Anchor, Committer, Halt, Turn, until_durable};
pub use deleter::{Concern, Deleter};
pub use scheduled::scheduled_snapshot;
