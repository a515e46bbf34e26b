//! Making one live file what it is in a snapshot. Its bytes are shared, and not copied.

use rustix::io::Errno;

use crate::base::error::{Error, Result};
use crate::fs::attributes::Update;
use crate::fs::filesystem::Fs;
use crate::fs::inode::{self, Inode, Kind, Time};
use crate::fs::item::Item;
use crate::fs::keys::{Ino, Part, key};
use crate::fs::{orphans, xattr_values};
use crate::store::{Need, Step, Tree, Txn};

fn take_attributes(txn: &mut Txn, ino: Ino, inode: &mut Inode, source: &Item) -> Step<()> {
    for name in xattr_values::names(txn, ino)? {
        xattr_values::set(txn, (ino, inode), &name, None)?;
    }
    source.xattrs.iter().try_for_each(|(name, value)| xattr_values::set(txn, (ino, inode), name, Some(value)))?;
    let Inode { mode, uid, gid, atime, mtime, .. } = source.inode;
    // Backup programs go by the last of these.
    *inode = Inode { mode, uid, gid, atime, mtime, ctime: Time::now(), ..*inode };
    inode.save(txn, ino)
}

impl Fs {
    /// Makes an empty inode like `source`, under its old number if that is free. A directory gets `place` as its name. Any
    /// other has none yet, and so a crash does not leave half a file. It counts as remembered once.
    pub(super) fn revive(&self, source: &Item, (parent, name): (Ino, &[u8])) -> Result<Ino> {
        let (old, is_directory) = (source.ino.within(Tree::LIVE), source.inode.is_directory());
        let mut unfreed = self.inode(old).is_ok_and(|inode| inode.nlink == 0).then_some(0);
        while let Some(offset) = unfreed {
            unfreed = match self.reap_one(old, offset) {
                // The background has freed it meanwhile.
                Err(Error::Posix(Errno::NOENT)) => None,
                outcome => outcome?,
            };
        }
        self.change(Need::Grow(0), |txn| {
            let ino = match txn.get(&key(old, Part::Inode, &[]), |_| Ok(()))? {
                Some(()) => inode::allocate(txn)?,
                None => inode::count_kept(txn, old).map(|()| old)?,
            };
            let (size, parent) = (source.target.len() as u64, if is_directory { parent } else { Ino::default() });
            let nlink = if is_directory { 2 } else { 0 };
            let mut inode =
                Inode { nlink, size, allocated: 0, parent, trimming: false, has_xattrs: false, ..source.inode };
            take_attributes(txn, ino, &mut inode, source)?;
            if inode.kind() == Kind::Symlink {
                txn.set(key(ino, Part::Target, &[]), Some(source.target[..].into()))?;
            }
            match is_directory.then(|| self.slot(txn, parent, name)).transpose()? {
                Some(slot) if slot.entry.is_some() => return Err(Errno::EXIST.into()),
                Some(slot) => slot.assign(txn, Some((ino, &inode)))?,
                None => orphans::enlist(txn, ino, true)?,
            }
            self.remember(ino);
            Ok(ino)
        })
    }

    /// Gives `target` the bytes and the attributes of `source`. It leaves alone what they already share.
    pub(super) fn make_like(&self, target: Ino, source: &Item) -> Result<()> {
        if source.inode.kind() == Kind::RegularFile {
            let (size, mut offset) = (source.inode.size, 0);
            while let Some(stretch) = self.next_unshared([source.ino, target], offset..size)? {
                let done =
                    self.copy_range((source.ino, stretch.start), (target, stretch.start), stretch.end - stretch.start)?;
                offset = stretch.start + Some(done).filter(|&done| done > 0).ok_or(Errno::IO)?;
                self.store().committer.keep_commits_short()?;
            }
            if self.inode(target)?.size != size {
                self.update(target, Update { size: Some(size), ..Update::default() })?;
            }
        }
        self.change(Need::Grow(0), |txn| {
            let mut inode = Inode::load(txn, target)?;
            take_attributes(txn, target, &mut inode, source)
        })
    }
}
