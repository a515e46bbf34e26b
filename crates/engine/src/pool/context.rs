//! What stays the same while a pool is open.

use std::sync::Arc;
use std::time::Duration;

use crate::backing::ShardDir;
use crate::crypto::{Entropy, Keyring, PoolId};

#[derive(Clone, Copy)]
pub struct Settings {
    pub read_only: bool,
    /// The owner accepts an older commit if the newest is out of reach.
    pub rewind: bool,
    /// How many backings may hold forgeries under valid tags.
    pub liars: usize,
    pub spare_after: Duration,
    /// There is no second try, as a mount would get: wait for all backings at opening, and in a read
    /// for those that have dropped out since.
    pub patient: bool,
    /// Also read backings that have left the pool, or whose history has parted from its own. Only with `read_only`.
    pub reads_outsiders: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            read_only: false,
            rewind: false,
            liars: 0,
            spare_after: Duration::from_secs(600),
            patient: false,
            reads_outsiders: false,
        }
    }
}

pub struct PoolContext {
    pub keys: Arc<Keyring>,
    pub id: PoolId,
    pub entropy: Arc<Entropy>,
    pub settings: Settings,
}

impl PoolContext {
    /// The maintenance key mends shards, labels and roots in place, but changes nothing.
    pub fn may_commit(&self) -> bool {
        !self.settings.read_only && self.keys.is_full()
    }
}

pub fn shard_dir_of(pool: PoolId) -> ShardDir {
    ShardDir(std::array::from_fn(|i| pool.0[i]))
}
