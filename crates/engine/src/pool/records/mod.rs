//! What a pool writes about itself, apart from shards: labels, roots, and what they contain.
//! Nothing here does I/O. docs/format.md has the bytes.

mod compression;
mod descriptor;
pub mod format1;
mod frames;
mod label;
mod log_header;
mod root;
mod roster;
mod sealing;

pub use compression::Compression;
pub use descriptor::{BLOCK, Copies, Descriptor, Purpose, SEALED_BLOCK};
pub use frames::{Frame, Frames};
pub use label::{Body, Format, Label};
pub use log_header::LogHeader;
pub use root::{CommitId, Earlier, Head, Root, RootFile, Term};
pub use roster::{
    BackingId, Chores, Cursor, Detour, Duty, MAX_MEMBERS, Member, MemberId, Members, Roster, Voters,
    can_lose_and_write, quorum, shards_needed,
};
