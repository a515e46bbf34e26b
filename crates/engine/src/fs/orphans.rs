//! Work that outlasts its operation: files without a name, and truncations under way.
//!
//! They are listed in the tree, so a crash does not lose them. A file without a name is freed once
//! the kernel has forgotten it, which is how it outlives `unlink` while open.

use rustix::io::Errno;

use super::keys::{self, GLOBAL, Part, key, numbered};
use super::reaper::Reaping;
use super::{Fs, Ino, Inode, extents, inode};
use crate::base::error::{Error, Result};
use crate::meta::Key;
use crate::store::{Need, Step, Txn};

/// Extents, or files, that one step frees. Each may cost reads of the ledger.
const STEP: usize = 32;

pub(super) fn enlist(txn: &mut Txn, ino: Ino, listed: bool) -> Step<()> {
    txn.set(numbered(GLOBAL, Part::Orphan, ino.0), listed.then(Default::default))
}

/// One step of removing the extents beyond a file's size.
pub(super) fn trim(txn: &mut Txn, ino: Ino, inode: &mut Inode) -> Step<()> {
    let trimming = extents::punch(txn, ino, inode, inode.size..u64::MAX, STEP)? < u64::MAX;
    if std::mem::replace(&mut inode.trimming, trimming) != trimming {
        enlist(txn, ino, trimming || inode.nlink == 0)?;
    }
    Ok(())
}

/// One step of freeing a file, from `offset` on. Returns where to go on.
fn destroy(txn: &mut Txn, ino: Ino, mut inode: Inode, offset: u64) -> Step<Option<u64>> {
    let reached = extents::punch(txn, ino, &mut inode, offset..u64::MAX, STEP)?;
    if reached < u64::MAX {
        return Ok(Some(reached));
    } else if offset > 0 {
        // It may have been restored and deleted again since the last step.
        return Ok(Some(0));
    }
    let mut rest: Vec<Key> = Vec::new();
    txn.scan(&key(ino, Part::Xattr, &[]), &keys::end(ino, Part::Target), |key, _| {
        rest.push(key.into());
        Ok(true)
    })?;
    rest.into_iter().try_for_each(|key| txn.set(key, None))?;
    inode::free(txn, ino)?;
    enlist(txn, ino, false).map(|()| None)
}

impl Fs {
    /// The kernel has been told of `ino` once more.
    pub fn remember(&self, ino: Ino) {
        self.reaper().remember(ino);
    }

    /// Finds a file that the kernel knows by number only, and remembers it. One that is being freed is gone.
    pub fn recall(&self, ino: Ino) -> Result<Inode> {
        if ino.is_read_only() {
            return self.linked(ino)?.inspect(|_| self.remember(ino)).ok_or(Errno::STALE.into());
        }
        self.store().transact(|txn| {
            let inode = Inode::load(txn, ino)?;
            if inode.nlink == 0 && !self.reaper().is_remembered(ino) {
                return Err(Errno::STALE.into());
            }
            self.remember(ino);
            Ok(inode)
        })
    }

    pub fn forget(&self, ino: Ino, times: u64) {
        self.reaper().forget(ino, times);
    }

    /// The kernel has gone.
    pub fn forget_all(&self) {
        self.reaper().forget_all();
    }

    /// One small step of freeing orphans, and what deleted snapshots held. Says whether there may be more to do.
    pub fn reap_some(&self) -> Result<bool> {
        let has_freed = match self.store().freer.free_some() {
            // Damage there must not hold up all else that gives space back.
            Err(Error::Unreadable(_)) => Ok(false),
            outcome => outcome,
        };
        let has_reaped = match self.reap_orphans() {
            // It has to wait for room, which must not hold up compaction.
            Err(Error::Full) => false,
            outcome => outcome?,
        };
        Ok(has_reaped || has_freed?)
    }

    fn reap_orphans(&self) -> Result<bool> {
        let has_more = self.reaper().step(|from| self.reap_from(from))?;
        if has_more {
            self.store().committer.keep_commits_short()?;
        }
        Ok(has_more)
    }

    fn reap_from(&self, from: Reaping) -> Result<Option<Reaping>> {
        let orphans = self.store().transact(|txn| {
            let mut orphans = Vec::new();
            txn.scan(&numbered(GLOBAL, Part::Orphan, from.ino), &keys::end(GLOBAL, Part::Orphan), |key, _| {
                orphans.push(Ino(keys::number(key)?));
                Ok(orphans.len() < STEP)
            })?;
            Ok(orphans)
        })?;
        for &ino in &orphans {
            match self.reap_one(ino, if ino.0 == from.ino { from.offset } else { 0 }) {
                Ok(Some(offset)) => return Ok(Some(Reaping { ino: ino.0, offset })),
                // A damaged one must not hold up the others.
                Ok(None) | Err(Error::Unreadable(_) | Error::Posix(_)) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(orphans.get(STEP - 1).and_then(|last| last.0.checked_add(1)).map(|ino| Reaping { ino, offset: 0 }))
    }

    /// Returns where to go on.
    pub(super) fn reap_one(&self, ino: Ino, offset: u64) -> Result<Option<u64>> {
        self.change(Need::Free, |txn| {
            let mut inode = Inode::load(txn, ino)?;
            if inode.nlink == 0 && !self.reaper().is_remembered(ino) {
                destroy(txn, ino, inode, offset)
            } else if inode.trimming {
                trim(txn, ino, &mut inode)?;
                inode.save(txn, ino).map(|()| inode.trimming.then_some(0))
            } else {
                Ok(None)
            }
        })
    }
}
