//! The owner's commands. They run on the thread of whoever asks, beside the background work.

mod books;
mod dispatch;
mod event_test;
mod fresh_status;
mod keys;
mod membership;
mod records;
mod refusal;
mod repair;
mod reshape;
mod rotation;
mod scrub;
mod sites;
mod snapshots;
mod unmount;
mod versions;

pub use dispatch::{Reply, Request, SendPart, execute};
pub use event_test::HookTest;
pub use keys::{KeyAction, KeyReply, KeyRequest, ListedKey, execute_on_keys};
pub use membership::{add, look_for_unlisted, remove, replace};
pub use records::Records;
pub use refusal::check_quorum_for_keys;
pub use repair::accept_salvage;
pub use reshape::{ReshapePlan, compress, reshape, when_read_only};
pub use snapshots::{ListedSnapshot, SnapshotReply, SnapshotRequest};
pub use versions::{ListedVersion, VersionList};
