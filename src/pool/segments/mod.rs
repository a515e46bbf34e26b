//! Moves segments through a code: onto the members, and back.
//!
//! Writing is [placement](placement), then [encoding](encode). [Reading](read) is [gathering](gather) rows,
//! [verifying](verify) them where a read has failed, and [opening](opener) their blocks.

mod encode;
mod gather;
mod listing;
mod opener;
mod placement;
mod read;
mod rows;
mod shards;
mod staging;
mod stripe;
mod suspects;
mod undeleted;
mod verify;

pub use gather::Gather;
pub use listing::list;
pub use opener::Opener;
pub use placement::{fair_shares, reserve_of, usable_bytes};
pub use rows::Rows;
pub use shards::{Reservation, Segments};
pub use staging::Staging;
pub use stripe::Stripe;
pub use verify::DecodeError;
