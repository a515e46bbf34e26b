//! Making changes durable, and deleting what that leaves dead. It owns the right to commit, the dead shards, and the
//! entries of the history that wait for a commit.

mod committer;
mod deleter;
mod files_pages;
mod history;
mod ledger_pages;
mod output;
mod prepare;
mod scheduled;

pub use committer::{Anchor, Committer, Halt, Turn, until_durable};
pub use deleter::{Concern, Deleter};
pub use history::History;
pub use scheduled::{Obstacle, is_too_full, scheduled_snapshot};
