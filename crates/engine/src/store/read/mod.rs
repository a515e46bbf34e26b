//! Reading one commit: its pages, the places of its addresses, and their bytes. It owns the caches, and changes nothing.

mod ahead;
mod bytes;
mod caches;
mod clusters;
mod commit_view;
mod neighbours;
mod prefetch;
mod reading;

pub use ahead::ReadAhead;
pub use bytes::Bytes;
pub use caches::Caches;
pub use commit_view::{CommitView, Located};
pub use prefetch::{Allowance, Layout};
pub use reading::{Location, Reading, read_places};
