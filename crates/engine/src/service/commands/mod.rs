//! The owner's commands. They run on the thread of whoever asks, beside the background work.

mod books;
mod dispatch;
mod fresh_status;
mod keys;
mod membership;
mod refusal;
mod repair;
mod reshape;
mod rotation;
mod scrub;
mod snapshots;
mod unmount;

pub use dispatch::{Reply, Request, SendPart, execute};
pub use keys::{KeyAction, KeyReply, KeyRequest, ListedKey, execute_on_keys};
pub use membership::{add, look_for_unlisted, remove, replace};
pub use refusal::check_quorum_for_keys;
pub use repair::accept_salvage;
pub use reshape::{ReshapePlan, compress, reshape, when_read_only};
pub use snapshots::{ListedSnapshot, SnapshotReply, SnapshotRequest};
