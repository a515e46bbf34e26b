//! An open filesystem, and how a change to it is admitted.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use super::inode::{self, Inode};
use super::keys::Ino;
use super::locality::Locality;
use super::look::look;
use super::reaper::Reaper;
use super::xattr_lists::NameLists;
use crate::base::error::{Error, Result};
use crate::base::sabotage::{self, Bug};
use crate::base::sync::{Mutex, MutexGuard, Rank};
use crate::crypto::SecretKey;
use crate::pool::{Pool, outlasting_stalls};
use crate::store::{Admission, Need, Step, Store, Txn};

pub const DEFAULT_CACHE: usize = 64 << 20;
/// A smaller file may share all its segments with others, so that deleting it only takes room.
const WORTH_THE_LAST_ROOM: u64 = 1 << 20;

/// A pool need not be full to refuse an `fallocate` of this size.
const LARGER_THAN_A_WRITE: u64 = 2 << 20;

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
    store: Store,
    name_key: SecretKey,
    reaper: Reaper,
    locality: Locality,
    name_lists: NameLists,
    /// The right to restore or delete a snapshot.
    restoring: Mutex<()>,
    listener: OnceLock<Listener>,
    refusals: AtomicU64,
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
        fs.store.check_rewind()?;
        Ok(fs)
    }

    pub(super) fn over(store: Store) -> Fs {
        Fs {
            name_key: store.pool().keys().name_key().cloned().unwrap_or_default(),
            store,
            reaper: Reaper::new(),
            locality: Locality::new(),
            name_lists: NameLists::new(),
            restoring: Mutex::ranked(Rank::Restoring, ()),
            listener: OnceLock::new(),
            refusals: AtomicU64::new(0),
        }
    }

    /// `listener` is called with no lock held that a request needs.
    pub fn tell_of_stale(&self, listener: impl Fn(Stale) + Send + Sync + 'static) {
        self.listener.get_or_init(|| Box::new(listener));
    }

    pub(super) fn report_stale(&self, stale: Stale) {
        self.listener.get().inspect(|listener| listener(stale));
    }

    pub(super) fn report_a_changed_name(&self, directory: Ino, name: &[u8], ino: Ino) {
        // The entry comes first, since that waits for lookups which are under way.
        for stale in [Stale::Entry(directory, name), Stale::Inode(directory), Stale::Inode(ino)] {
            self.report_stale(stale);
        }
    }

    /// Directories are ordered by a keyed hash, so that nobody can choose names that collide.
    pub(super) fn name_key(&self) -> &SecretKey {
        &self.name_key
    }

    pub(super) fn reaper(&self) -> &Reaper {
        &self.reaper
    }

    pub(super) fn locality(&self) -> &Locality {
        &self.locality
    }

    pub(super) fn name_lists(&self) -> &NameLists {
        &self.name_lists
    }

    /// One step of gathering a scattered file. Says whether there was one.
    pub fn gather_some(&self) -> Result<bool> {
        self.locality.gather_some(&self.store)
    }

    /// While it is held, nobody else restores or deletes a snapshot. `None` if that takes more than `patience`.
    pub(super) fn take_turn_with_snapshots(&self, patience: Duration) -> Option<MutexGuard<'_, ()>> {
        self.restoring.try_lock_for(patience)
    }

    pub fn is_restoring(&self) -> bool {
        self.restoring.is_locked()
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

    /// [`look`] in this filesystem's store.
    pub(super) fn look<T>(&self, ino: Ino, read: impl FnMut(&Txn, Ino) -> Step<T>) -> Result<T> {
        look(&self.store, ino, read)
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
        // The segments of a small pool fit its reserve, and it may hold no large file at all.
        let much = || WORTH_THE_LAST_ROOM.min(self.pool().segments.room().reserve / 4);
        match delete(Need::Shrink) {
            Err(Error::Full) if freeing()? >= much() => delete(Need::Free),
            outcome => outcome,
        }
    }

    pub(super) fn admit(&self, need: Need) -> Result<Admission<'_>> {
        let admitted = outlasting_stalls(&self.pool().members, || self.admit_or_free(need));
        if matches!(admitted, Err(Error::Full)) && !matches!(need, Need::Grow(LARGER_THAN_A_WRITE..)) {
            self.refusals.fetch_add(1, Ordering::Relaxed);
        }
        admitted
    }

    /// How many changes have been refused for lack of room.
    pub fn refusals(&self) -> u64 {
        self.refusals.load(Ordering::Relaxed)
    }

    /// The store knows nothing of deleted files that are still to be freed. [`Need::Free`] is what freeing them asks for.
    fn admit_or_free(&self, need: Need) -> Result<Admission<'_>> {
        match self.store.admit(need) {
            Err(Error::Full) if need != Need::Free && !sabotage::is_on(Bug::IsFullWithoutReclaiming) => {}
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
