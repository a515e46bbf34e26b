//! What a pool does by itself while it is open, and the commands that its owner can give it.
//!
//! All background work is done in steps: [`Pool::watch`], [`Service::maintain`] and [`Service::tidy`].
//! Threads call them here; the simulator calls them in an order of its own.
//!
//! Lock order: `agenda`, `changing_keys`, then `board`. `board` is never held across I/O.

mod acceptance;
mod advice;
mod agenda;
mod board;
mod census;
mod chores;
mod commands;
mod compare;
mod comparing;
mod events;
mod keys;
mod lost_files;
mod lost_search;
mod maintenance;
mod membership;
mod mending;
mod progress;
mod rebuilding;
mod recognition;
mod report;
mod reshape;
mod rotation;
mod scrub;
mod shared_drives;
mod snapshots;
mod space;
mod state;
mod status;
mod sweeping;
mod threads;
mod warnings;

pub use advice::describe_loss;
pub use commands::{Reply, Request, SendPart};
pub use compare::check_complete;
pub use keys::{KeyAction, KeyReply, KeyRequest, ListedKey};
pub use progress::Task;
pub use recognition::Recognition;
pub use report::{Backing, Health, ScrubReport, Status, word};
pub use reshape::{ReshapePlan, when_read_only};
pub use snapshots::{ListedSnapshot, SnapshotReply, SnapshotRequest};
pub use state::{Options, Service};
pub use {
    compare::compare,
    sweeping::{Sweep, delete_leftovers},
};
