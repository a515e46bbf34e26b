//! Moves segments through a code: onto the members, and back.
//!
//! [Writing](write) is [packing](packing), [placement](placement), then [encoding](encode). [Reading](read) is [gathering](gather) rows,
//! [verifying](verify) them where a read has failed, and [opening](opener) their blocks. Past the limit, there are
//! [remains](remains), and the shards' [headers](header) [locate](locate) a segment without the ledger.

mod cache_dir;
mod cached;
mod encode;
mod gather;
mod header;
mod listing;
mod locate;
mod opener;
mod packing;
mod placement;
mod read;
mod remains;
mod remake;
mod rows;
mod shards;
mod staging;
mod straggler;
mod stripe;
mod suspects;
mod undeleted;
mod unsynced;
mod verify;
mod write;

pub use cache_dir::CacheDir;
pub use gather::Gather;
pub use listing::{list, list_parts};
pub use locate::Presence;
pub use opener::Opener;
pub use packing::{read_contents, read_ending};
pub use placement::{QuorumRoom, fair_shares, reserve_of, space_needed, usable_bytes};
pub use remains::Remains;
pub use rows::Rows;
pub use shards::{Reservation, Segments};
pub use staging::Staging;
pub use stripe::Stripe;
pub use unsynced::Unsynced;
pub use verify::DecodeError;
pub use write::{Fit, Payload};
