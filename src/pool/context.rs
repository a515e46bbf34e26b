//! What stays the same while a pool is open.

use std::sync::Arc;
use std::time::Duration;

use crate::backing::ShardDir;
use crate::crypto::{Entropy, MasterKey, PoolId};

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
}

impl Default for Settings {
    fn default() -> Self {
        Self { read_only: false, rewind: false, liars: 0, spare_after: Duration::from_secs(600), patient: false }
    }
}

pub struct PoolContext {
    pub key: Arc<MasterKey>,
    pub id: PoolId,
    pub entropy: Arc<Entropy>,
    pub settings: Settings,
}

pub fn shard_dir_of(pool: PoolId) -> ShardDir {
    ShardDir(std::array::from_fn(|i| pool.0[i]))
}
