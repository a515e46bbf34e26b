//! What making shards again gives, and what it costs.

use crate::base::buffer::Buffer;
use crate::code::Role;

pub type Shards = Vec<(Role, Buffer)>;

#[derive(Clone, Copy, Default)]
pub struct Traffic {
    /// From drives.
    pub read: u64,
    /// What helpers handed over.
    pub transferred: u64,
}
