//! A pool: its members, labels and roots, and segments written and read through a code.
//!
//! Lock order: `order`, then `state`. `state` is never held across I/O. `order` is, and keeps
//! root writes, log writes and changes of membership in sequence; a file request takes it only
//! in `fsync`, in a write that has to wait for a commit, and in a read that has met damage.

mod commit;
mod create;
mod discover;
mod encode;
mod fence;
mod gather;
mod heal;
mod history;
mod label;
mod log;
mod members;
mod opener;
mod placement;
mod read;
mod report;
mod root;
mod roster;
mod seating;
mod segment;
mod shards;
mod sighting;
mod state;
mod verdict;
mod watch;

use std::collections::BTreeSet;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use lru::LruCache;
use parking_lot::Mutex;

pub use create::create;
pub use discover::{Discovery, NO_POOL};
pub use gather::{Gather, Rows};
pub use label::{Format, Label};
pub use placement::{fair_shares, reserve_of};
pub use report::{BackingReport, BackingState};
pub use root::RootFile;
pub use roster::{Duty, MemberId, Members, Roster, Voters};
pub use segment::{Descriptor, Stripe};
pub use shards::Reservation;
pub use verdict::DecodeError;

use crate::backing::{Drive, SegmentId, ShardDir};
use crate::code::{Code, Params};
use crate::crypto::{Entropy, MasterKey, PoolId, SegmentKeys};
use state::State;

/// What is unreadable when a commit opens, but not all of its files would.
pub const SOME_DATA: &str = "some of its data";

const RECENT_KEYS: NonZeroUsize = NonZeroUsize::new(256).unwrap();

/// A backing as the user named it.
#[derive(Clone)]
pub struct Given {
    pub path: PathBuf,
    pub drive: Arc<Drive>,
}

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

pub struct Pool {
    key: Arc<MasterKey>,
    id: PoolId,
    entropy: Arc<Entropy>,
    settings: Settings,
    order: Mutex<()>,
    state: Mutex<State>,
    reserved: Arc<Mutex<BTreeSet<SegmentId>>>,
    /// Deriving them takes as long as opening a block.
    recent_keys: Mutex<LruCache<SegmentId, Arc<SegmentKeys>>>,
}

fn shard_dir_of(pool: PoolId) -> ShardDir {
    ShardDir(std::array::from_fn(|i| pool.0[i]))
}

impl Pool {
    pub fn id(&self) -> PoolId {
        self.id
    }

    pub fn key(&self) -> &MasterKey {
        &self.key
    }

    pub fn settings(&self) -> Settings {
        self.settings
    }

    pub fn has_passphrase(&self) -> bool {
        self.state.lock().roster.sharing.lock().is_some()
    }

    /// The code of new segments.
    pub fn params(&self) -> Params {
        self.state.lock().roster.params
    }

    /// As the next commit will record it.
    pub fn roster(&self) -> Roster {
        self.state.lock().roster.clone()
    }

    /// The segment that ends with the latest commit's checkpoint. A new pool has none.
    pub fn head(&self) -> Option<Descriptor> {
        self.state.lock().root.head.clone()
    }

    pub fn stripe(&self, descriptor: Descriptor) -> Stripe {
        let derive = || Arc::new(SegmentKeys::new(&self.key, &descriptor.id.0));
        let keys = self.recent_keys.lock().get_or_insert(descriptor.id, derive).clone();
        Stripe { code: Code::get(descriptor.params), keys, descriptor }
    }
}
