//! What a pool does by itself while it is open, and the commands that its owner can give it.
//!
//! Each part imports only those below it:
//!
//! | part | what it may touch |
//! |---|---|
//! | `facade` | Starts and stops the threads, and hands each call to a part. |
//! | `commands` | Check a request, change the roster or the store, and wait for maintenance. |
//! | `events` | Tells the owner what has changed, and what is wrong. |
//! | `status` | Reads everything, and changes nothing. |
//! | `maintenance`, `tidying` | The background work. Only maintenance moves shards, or deletes leftovers. |
//! | `losses`, `space`, `audit`, `scrub_times` | Questions that several of those ask. |
//! | `history` | Takes entries from all of those, and has them saved. |
//! | `context`, `findings`, `hook` | What all of them share. |
//! | `comparison`, `completeness` | List the backings, and read the ledger. |

mod audit;
mod commands;
mod comparison;
mod completeness;
mod context;
mod events;
mod facade;
mod findings;
mod flush;
mod history;
mod hook;
mod losses;
mod maintenance;
mod recognition;
mod report;
mod scrub_times;
mod space;
mod status;
mod tidying;

pub use commands::{
    HookTest, KeyAction, KeyReply, KeyRequest, ListedKey, ListedSnapshot, ListedVersion, Records, Reply, Request,
    ReshapePlan, SendPart, SnapshotReply, SnapshotRequest, VersionList, when_read_only,
};
pub use comparison::compare;
pub use completeness::check_complete;
pub use context::Options;
pub use events::{Event, EventKind};
pub use facade::Service;
pub use findings::Task;
pub use history::HistoryEntry;
pub use maintenance::{Sweep, delete_leftovers};
pub use recognition::Recognition;
pub use report::{Backing, CheckReport, Health, ScrubReport, Site, Status, word};
pub use status::describe_loss;
