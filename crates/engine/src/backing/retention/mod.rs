//! What a far end keeps of the files that its client deletes or overwrites, and how a backing is made from that as it once was.
//! None of it needs a key. docs/format.md has the names.

mod keeper;
mod restore;
mod store;
mod version;

pub use keeper::Keeper;
pub use restore::{Restored, restore};
pub use store::{Interval, Store};
