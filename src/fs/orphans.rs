//! Work that outlasts its operation: files without a name, and truncations under way.
//!
//! They are listed in the tree, so a crash does not lose them. A file without a name is freed once
//! the kernel has forgotten it, which is how it outlives `unlink` while open.

use std::sync::atomic::Ordering;

use super::extents::{self, STEP};
use super::keys::{self, GLOBAL, Part, key, numbered};
use super::{Fs, Ino, Inode, inode};
use crate::base::error::{Error, Result};
use crate::meta::Key;
use crate::store::{Need, Step, Txn};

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
        self.lookups.lock().add(ino);
    }

    /// Finds a file that the kernel knows by number only, and remembers it. One that is being freed is gone.
    pub fn recall(&self, ino: Ino) -> Result<Inode> {
        self.store.transact(|txn| {
            let inode = Inode::load(txn, ino)?;
            if inode.nlink == 0 && !self.is_remembered(ino) {
                return Err(rustix::io::Errno::STALE.into());
            }
            self.remember(ino);
            Ok(inode)
        })
    }

    pub fn forget(&self, ino: Ino, times: u64) {
        self.lookups.lock().subtract(ino, times);
        self.note_orphans();
    }

    /// The kernel has gone.
    pub fn forget_all(&self) {
        *self.lookups.lock() = Default::default();
        self.note_orphans();
    }

    pub(super) fn note_orphans(&self) {
        self.may_have_orphans.store(true, Ordering::Relaxed);
    }

    fn is_remembered(&self, ino: Ino) -> bool {
        self.lookups.lock().contains(ino)
    }

    /// [`Self::reap`], if anything has happened since the last time.
    pub fn reap_if_needed(&self) -> Result<()> {
        if self.may_have_orphans.swap(false, Ordering::Relaxed) {
            self.reap().inspect_err(|_| self.note_orphans())
        } else {
            Ok(())
        }
    }

    /// Frees every orphan that can be freed now.
    pub fn reap(&self) -> Result<()> {
        let mut from = 0;
        loop {
            let orphans = self.store.transact(|txn| {
                let mut orphans = Vec::new();
                txn.scan(&numbered(GLOBAL, Part::Orphan, from), &keys::end(GLOBAL, Part::Orphan), |key, _| {
                    orphans.push(Ino(keys::number(key)?));
                    Ok(orphans.len() < STEP)
                })?;
                Ok(orphans)
            })?;
            for &ino in &orphans {
                match self.reap_one(ino) {
                    // A damaged one must not hold up the others.
                    Ok(()) | Err(Error::Unreadable(_) | Error::Posix(_)) => {}
                    Err(error) => return Err(error),
                }
            }
            match orphans.get(STEP - 1).and_then(|last| last.0.checked_add(1)) {
                Some(next) => from = next,
                None => return Ok(()),
            }
        }
    }

    fn reap_one(&self, ino: Ino) -> Result<()> {
        let mut next = Some(0);
        while let Some(offset) = next {
            next = self.change(Need::Shrink, |txn| {
                let mut inode = Inode::load(txn, ino)?;
                if inode.nlink == 0 && !self.is_remembered(ino) {
                    destroy(txn, ino, inode, offset)
                } else if inode.trimming {
                    trim(txn, ino, &mut inode)?;
                    inode.save(txn, ino).map(|()| Some(0))
                } else {
                    Ok(None)
                }
            })?;
        }
        Ok(())
    }
}
