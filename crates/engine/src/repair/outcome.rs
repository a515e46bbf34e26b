//! What making shards again gives, and what it costs.

use std::collections::BTreeMap;

use crate::base::buffer::Buffer;
use crate::code::{Role, Roles};

pub type Shards = Vec<(Role, Buffer)>;

#[derive(Default)]
pub struct Traffic {
    /// From drives.
    pub read: u64,
    /// What helpers handed over.
    pub transferred: u64,
    /// The same for each helper, as far as it has served.
    pub sent: BTreeMap<Role, u64>,
}

impl Traffic {
    /// For shards that were read whole, which took so many `bytes` from those `roles`.
    pub fn count_shards(&mut self, roles: Roles, bytes: u64) {
        self.read += bytes;
        self.transferred += bytes;
        roles.iter().for_each(|role| self.count_sent(role, bytes / roles.len() as u64));
    }

    pub fn count_sent(&mut self, role: Role, bytes: u64) {
        *self.sent.entry(role).or_default() += bytes;
    }
}
