//! Making, linking, renaming and removing names.

use rustix::io::Errno;

use super::keys::{Part, key};
use super::{Fs, Ino, Inode, Kind, Node, Time, acl, inode, orphans};
use crate::base::error::Result;
use crate::base::wire::MALFORMED;
use crate::store::{Need, Step, Txn};

const MAX_TARGET: usize = 4095;
/// A climb towards the root that takes longer is in a loop.
pub(super) const MAX_DEPTH: usize = 1 << 20;

#[derive(Clone, Copy, Default)]
pub struct NewNode<'a> {
    pub mode: u32,
    pub umask: u32,
    pub uid: u32,
    pub gid: u32,
    pub rdev: u32,
    /// Of a symbolic link.
    pub target: &'a [u8],
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Rename {
    Replace,
    NoReplace,
    Exchange,
}

impl Fs {
    /// The new inode counts as remembered once. Without a name, it lives until it is forgotten.
    pub fn create(&self, parent: Ino, name: Option<&[u8]>, node: NewNode) -> Result<Node> {
        match Kind::from_raw_mode(node.mode) {
            Kind::Unknown => return Err(Errno::INVAL.into()),
            Kind::Symlink if node.target.len() > MAX_TARGET => return Err(Errno::NAMETOOLONG.into()),
            _ => {}
        }
        self.change(Need::Grow(0), |txn| {
            let made = self.make_node(txn, parent, name, node)?;
            // Here, where nothing can fail any more and a nameless file cannot have been freed yet.
            self.remember(made.ino);
            Ok(made)
        })
    }

    fn make_node(&self, txn: &mut Txn, parent: Ino, name: Option<&[u8]>, node: NewNode) -> Step<Node> {
        let directory = Inode::load_directory(txn, parent)?;
        let slot = name.map(|name| self.slot(txn, parent, name)).transpose()?;
        if slot.as_ref().is_some_and(|slot| slot.entry.is_some()) {
            return Err(Errno::EXIST.into());
        }
        let ino = inode::allocate(txn)?;
        let mut inode = Inode { rdev: node.rdev, ..Inode::new(node.mode & 0o177777, node.uid, node.gid) };
        if inode.is_directory() {
            (inode.nlink, inode.parent) = (2, parent);
        }
        if directory.mode & libc::S_ISGID != 0 {
            inode.gid = directory.gid;
            inode.mode |= if inode.is_directory() { libc::S_ISGID } else { 0 };
        }
        if inode.kind() == Kind::Symlink {
            inode.size = node.target.len() as u64;
            txn.set(key(ino, Part::Target, &[]), Some(node.target.into()))?;
        } else if !acl::inherit(txn, (parent, &directory), (ino, &mut inode))? {
            inode.mode &= !(node.umask & 0o777);
        }
        match slot {
            Some(slot) => slot.assign(txn, Some((ino, &inode)))?,
            None => {
                inode.nlink = 0;
                orphans::enlist(txn, ino, true)?;
            }
        }
        inode.save(txn, ino)?;
        Ok(Node { ino, inode })
    }

    pub fn read_link(&self, ino: Ino) -> Result<Vec<u8>> {
        self.look(ino, |txn, ino| {
            Ok(txn.get(&key(ino, Part::Target, &[]), |target| Ok(target.to_vec()))?.ok_or(Errno::INVAL)?)
        })
    }

    pub fn link(&self, ino: Ino, parent: Ino, name: &[u8]) -> Result<Inode> {
        self.change(Need::Grow(0), |txn| {
            let (mut inode, slot) = (Inode::load(txn, ino)?, self.slot(txn, parent, name)?);
            if slot.entry.is_some() || inode.is_directory() {
                return Err(if slot.entry.is_some() { Errno::EXIST } else { Errno::PERM }.into());
            }
            if inode.nlink == 0 {
                orphans::enlist(txn, ino, inode.trimming)?;
            }
            inode.nlink = inode.nlink.checked_add(1).ok_or(Errno::MLINK)?;
            inode.ctime = Time::now();
            slot.assign(txn, Some((ino, &inode)))?;
            inode.save(txn, ino).map(|()| inode)
        })
    }

    /// `unlink`, or `rmdir` if `directory`.
    pub fn remove(&self, parent: Ino, name: &[u8], directory: bool) -> Result<()> {
        self.remove_if(parent, name, directory, |_, _| Ok(()))
    }

    /// As [`Fs::remove`], unless `check` fails for the inode that has the name at that very moment.
    pub(super) fn remove_if(
        &self,
        parent: Ino,
        name: &[u8],
        directory: bool,
        check: impl Fn(&Txn, Ino) -> Step<()>,
    ) -> Result<()> {
        let last_name = || {
            Ok(self
                .lookup_stored(parent, name)?
                .filter(|node| node.inode.nlink == 1)
                .map_or(0, |node| node.inode.allocated))
        };
        self.shrink(last_name, |need| {
            self.change(need, |txn| {
                let slot = self.slot(txn, parent, name)?;
                let ino = slot.entry.as_ref().ok_or(Errno::NOENT)?.ino;
                check(txn, ino)?;
                drop_link(txn, ino, directory)?;
                slot.assign(txn, None)
            })
        })?;
        self.reaper().note_orphans();
        Ok(())
    }

    /// With a `whiteout`, that node takes the old name, which is how overlayfs hides a lower file.
    pub fn rename(
        &self,
        (from, old): (Ino, &[u8]),
        (to, new): (Ino, &[u8]),
        how: Rename,
        whiteout: Option<NewNode>,
    ) -> Result<()> {
        self.change(Need::Rewrite, |txn| {
            let ino = self.slot(txn, from, old)?.entry.ok_or(Errno::NOENT)?.ino;
            let target = self.slot(txn, to, new)?;
            let other = match (target.entry.as_ref().map(|entry| entry.ino), how) {
                (Some(_), Rename::NoReplace) => return Err(Errno::EXIST.into()),
                (None, Rename::Exchange) => return Err(Errno::NOENT.into()),
                (Some(other), _) if other == ino => return Ok(()),
                (other, _) => other,
            };
            let moved = reparent(txn, ino, to)?;
            let swapped = match other {
                Some(other) if how == Rename::Exchange => Some((other, reparent(txn, other, from)?)),
                Some(other) => drop_link(txn, other, moved.is_directory()).map(|()| None)?,
                None => None,
            };
            target.assign(txn, Some((ino, &moved)))?;
            self.slot(txn, from, old)?.assign(txn, swapped.as_ref().map(|(other, inode)| (*other, inode)))?;
            whiteout.map_or(Ok(()), |node| self.make_node(txn, from, Some(old), node).map(|_| ()))
        })?;
        self.reaper().note_orphans();
        Ok(())
    }
}

fn drop_link(txn: &mut Txn, ino: Ino, as_directory: bool) -> Step<()> {
    let mut inode = Inode::load(txn, ino)?;
    inode.nlink = match (inode.is_directory(), as_directory) {
        (true, true) if inode.size > 0 => Err(Errno::NOTEMPTY),
        (true, true) => Ok(0),
        (true, false) => Err(Errno::ISDIR),
        (false, true) => Err(Errno::NOTDIR),
        (false, false) => Ok(inode.nlink.saturating_sub(1)),
    }?;
    inode.ctime = Time::now();
    if inode.nlink == 0 {
        orphans::enlist(txn, ino, true)?;
    }
    inode.save(txn, ino)
}

/// Notes that `ino` moves into `parent`, which must not lie within it.
fn reparent(txn: &mut Txn, ino: Ino, parent: Ino) -> Step<Inode> {
    let mut inode = Inode::load(txn, ino)?;
    if inode.is_directory() && inode.parent != parent {
        let (mut above, mut depth) = (parent, 0..MAX_DEPTH);
        while above != Ino::ROOT {
            depth.next().ok_or(MALFORMED)?;
            above =
                if above == ino { return Err(Errno::INVAL.into()) } else { Inode::load_directory(txn, above)?.parent };
        }
        inode.parent = parent;
    }
    inode.ctime = Time::now();
    inode.save(txn, ino).map(|()| inode)
}
