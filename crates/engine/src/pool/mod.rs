//! A pool: backings that hold segments and agree on commits. It has three parts, each with its own
//! state, and each using only those before it.
//!
//! | part | knows |
//! |---|---|
//! | [`members`] | who the members are, where they lie, and how they are |
//! | [`segments`] | how a segment goes through a code onto the members, and comes back |
//! | [`commits`] | which commit is the pool's state, and who may write the next |
//!
//! [`records`] has the bytes that all three share, and [`Pool`] does what takes several of them.
//!
//! Of its locks only the members' [`Order`](members::Order) is held across I/O. That keeps root writes, log writes and changes of
//! membership in sequence; a file request takes it only in `fsync`, in a write that has to wait for a commit, and in a read that
//! has met damage.

pub use records::Body;

mod commits;
mod context;
mod create;
mod discover;
mod enlist;
mod facade;
mod liars;
mod members;
mod opening;
mod records;
mod reshare;
mod rootless;
mod segments;

pub use commits::{AWAKE, Descent, Replay, Settled};
pub use context::Settings;
pub use create::create;
pub use discover::{Discovery, Found, how_to_get_permission, permission_denied};
pub use facade::Pool;
pub use liars::Wariness;
pub use members::{BackingReport, BackingState, ComparedRange, Given, Sites, Spread, outlasting_stalls};
pub use opening::check_liars;
pub use records::{
    Chores, CommitId, Compression, Copies, Cursor, Descriptor, Duty, Earlier, Head, MemberId, Members, Purpose, Roster,
    Term, Voters, can_lose_and_write, format1,
};
pub use records::{Format, Frames, Label, RootFile};
pub use segments::{
    CacheDir, DecodeError, Fit, Gather, Payload, Presence, QuorumRoom, Remains, Reservation, Rows, Staging, Stripe,
    Unsynced, fair_shares, read_contents, read_ending, reserve_of, space_needed, usable_bytes,
};
