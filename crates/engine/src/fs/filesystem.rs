//! An open filesystem, and how a change to it is admitted.

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};

use crate::base::sync::Mutex;

use super::inode::{self, Inode};
use super::keys::Ino;
use super::lookups::Lookups;
use super::scattered::Scattered;
use super::streams::Streams;
use crate::base::error::{Error, Result};
use crate::base::sabotage::{self, Bug};
use crate::base::sync::Rank;
use crate::crypto::SecretKey;
use crate::pool::Pool;
use crate::store::{Admission, Need, Step, Store, Tree, Txn};

pub const DEFAULT_CACHE: usize = 64 << 20;
/// A smaller file may share all its segments with others, so that deleting it only takes room.
const WORTH_THE_LAST_ROOM: u64 = 1 << 20;

/// Where the freeing of orphans goes on.
#[derive(Clone, Copy, Default)]
pub(super) struct Reaping {
    pub ino: u64,
    pub offset: u64,
}

/// What has changed without the kernel having asked for it.
#[derive(Clone, Copy)]
pub enum Stale<'a> {
    Entry(Ino, &'a [u8]),
    /// An entry that was the last name of the second inode.
    LastEntry(Ino, &'a [u8], Ino),
    /// Its attributes and its contents.
    Inode(Ino),
}

type Listener = Box<dyn Fn(Stale) + Send + Sync>;

pub struct Fs {
    pub(super) store: Store,
    /// Directories are ordered by a keyed hash, so that nobody can choose names that collide.
    pub(super) name_key: SecretKey,
    pub(super) lookups: Mutex<Lookups>,
    pub(super) may_have_orphans: AtomicBool,
    pub(super) reaping: Mutex<Option<Reaping>>,
    pub(super) streams: Mutex<Streams>,
    pub(super) scattered: Mutex<Scattered>,
    /// No snapshot is deleted meanwhile.
    pub(super) restoring: Mutex<()>,
    pub(super) listener: OnceLock<Listener>,
}

pub struct Usage {
    pub used: u64,
    pub free: u64,
    pub inodes: u64,
}

impl Fs {
    /// Nothing is written yet, not even a new pool's root directory. With the maintenance key, no file can be read.
    pub fn open(pool: Arc<Pool>, cache: usize) -> Result<Fs> {
        let is_new = pool.commits.head().is_none();
        let fs = Fs::over(Store::open(pool, cache)?);
        if !fs.pool().keys().is_full() {
            return Ok(fs);
        }
        if is_new {
            let (uid, gid) = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
            let root = Inode { nlink: 2, parent: Ino::ROOT, ..Inode::new(libc::S_IFDIR | 0o755, uid, gid) };
            fs.store.transact(|txn| inode::allocate(txn).and_then(|ino| root.save(txn, ino)))?;
            fs.store.transactions.count_as_durable();
        }
        fs.inode(Ino::ROOT).map_err(|_| Error::Unreadable("its root directory"))?;
        Ok(fs)
    }

    pub(super) fn over(store: Store) -> Fs {
        Fs {
            name_key: store.pool().keys().name_key().cloned().unwrap_or_default(),
            store,
            lookups: Mutex::default(),
            may_have_orphans: true.into(),
            reaping: Mutex::ranked(Rank::Reaping, None),
            streams: Mutex::default(),
            scattered: Mutex::new(Scattered::new()),
            restoring: Mutex::ranked(Rank::Restoring, ()),
            listener: OnceLock::new(),
        }
    }

    /// `listener` is called with no lock held that a request needs.
    pub fn tell_of_stale(&self, listener: impl Fn(Stale) + Send + Sync + 'static) {
        self.listener.get_or_init(|| Box::new(listener));
    }

    pub fn store(&self) -> &Store {
        &self.store
    }

    pub fn pool(&self) -> &Arc<Pool> {
        self.store.pool()
    }

    pub fn inode(&self, ino: Ino) -> Result<Inode> {
        if ino == Ino::SNAPSHOTS {
            return self.inode_of_snapshots();
        }
        self.look(ino, Inode::load).map(|inode| inode.seen_as(ino))
    }

    /// Runs a transaction that reads the tree in which `ino` lies. `read` gets the number that it has there.
    pub(super) fn look<T>(&self, ino: Ino, mut read: impl FnMut(&Txn, Ino) -> Step<T>) -> Result<T> {
        self.store.transact(|txn| txn.within(ino.tree(), |txn| read(txn, ino.within(Tree::LIVE))))
    }

    /// Most dead bytes count as free, since a writer that needs them has them reclaimed.
    pub fn free_bytes(&self) -> u64 {
        let view = self.store.commit_view();
        let dead = if self.pool().members.kept_below().is_some() { 0 } else { view.dead_bytes() };
        self.store.transactions.free_bytes().saturating_add(dead / 8 * 7).saturating_add(view.kept_bytes())
    }

    pub fn usage(&self) -> Result<Usage> {
        let inodes = self.store.transact(|txn| inode::Counters::load(txn))?.inodes;
        Ok(Usage { used: self.store.transactions.used_bytes(), free: self.free_bytes(), inodes })
    }

    /// Runs a transaction that changes something.
    pub(super) fn change<'d, T>(&self, need: Need, work: impl FnMut(&mut Txn<'_, 'd>) -> Step<T>) -> Result<T> {
        let _admission = self.admit(need)?;
        self.store.transact(work)
    }

    /// Runs a deletion. If it has no room, it gets the last there is, provided that it is `freeing` much.
    pub(super) fn shrink<T>(
        &self,
        freeing: impl FnOnce() -> Result<u64>,
        delete: impl Fn(Need) -> Result<T>,
    ) -> Result<T> {
        match delete(Need::Shrink) {
            Err(Error::Full) if freeing()? >= WORTH_THE_LAST_ROOM => delete(Need::Free),
            outcome => outcome,
        }
    }

    pub(super) fn admit(&self, need: Need) -> Result<Admission<'_>> {
        match self.store.admit(need) {
            Err(Error::Full) if matches!(need, Need::Grow(_)) && !sabotage::is_on(Bug::IsFullWithoutReclaiming) => {}
            admitted => return admitted,
        }
        // A large deletion may take minutes to work off, and the writer needs only the start of it.
        loop {
            let has_deleted = self.store.deleter.delete_dead();
            if !has_deleted && !self.reap_some()? {
                return self.store.gate.reclaim(need).and_then(|()| self.store.admit(need));
            }
            if has_deleted {
                self.pool().members.refresh();
                match self.store.admit(need) {
                    Err(Error::Full) => {}
                    admitted => return admitted,
                }
            }
        }
    }
}
