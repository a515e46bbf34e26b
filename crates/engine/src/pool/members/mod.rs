//! Who a pool's members are, where they lie, and how they are.
//!
//! Each given path is a [location](location). It is [scanned](scan), and [identified](identify) as a
//! member or left alone. The [table](table) holds the outcome with each member's [health](health) and the
//! next roster, and [`Membership`] keeps it up to date.

pub mod duties;
mod fence;
mod health;
mod identify;
mod identity;
mod lag;
mod location;
mod membership;
mod report;
mod scan;
mod sites;
mod siting;
mod stalls;
mod table;

pub use fence::{Guard, is_superseded, with_roots};
pub use health::Handle;
pub use identity::Reason;
pub use lag::ComparedRange;
pub use location::Location;
pub use membership::{Membership, Order};
pub use report::{BackingReport, BackingState};
pub use scan::{Given, Scan, ScanError, ScanResult, UnknownKey, read_labels, scan_all};
pub use sites::{Sites, Spread};
pub use stalls::outlasting_stalls;
pub use table::{Conversion, Table};
