//! Makes shards of one segment again. A shard leaves this module only after it has been verified,
//! so repair never spreads a lie. `service` decides which segments, and when.

mod examine;
mod rebuild;

pub use examine::examine;
pub use rebuild::rebuild;

use crate::buffer::Buffer;
use crate::code::Role;

pub type Shards = Vec<(Role, Buffer)>;

#[derive(Clone, Copy, Default)]
pub struct Traffic {
    /// From drives.
    pub read: u64,
    /// What helpers handed over.
    pub transferred: u64,
}
