//! Removes names for a restore, but none that a program has made, moved or written since that began. So the snapshot which a
//! restore takes first can bring back all that is removed.

use rustix::io::Errno;

use super::names::Name;
use crate::base::error::{Error, Result};
use crate::fs::filesystem::{Fs, Stale};
use crate::fs::inode::{Inode, Kind};
use crate::fs::keys::Ino;
use crate::fs::namespace::MAX_DEPTH;
use crate::store::Tree;

const SET_ASIDE: &str = ".regenfs-set-aside-";

/// An endless row of names that belong to `name` alone.
pub fn names_to_set_aside_under(fs: &Fs, name: &[u8]) -> impl Iterator<Item = String> {
    let mut hasher = blake3::Hasher::new_keyed(fs.name_key().bytes());
    std::iter::repeat_with(move || {
        format!("{SET_ASIDE}{}", &hasher.update(b"/").update(name).finalize().to_hex()[..16])
    })
}

pub(super) struct Remover<'a> {
    fs: &'a Fs,
    /// The snapshot of the files as they were when the restore began.
    before: Tree,
}

impl<'a> Remover<'a> {
    pub fn new(fs: &'a Fs, before: Tree) -> Remover<'a> {
        Remover { fs, before }
    }

    /// The inode that has this name, as it was when the restore began. Fails if a program has given it the name since.
    pub fn as_it_was(&self, directory: Ino, name: &[u8], ino: Ino) -> Result<Inode> {
        let then = match name.starts_with(SET_ASIDE.as_bytes()) {
            true => self.fs.linked(ino.within(self.before))?,
            false => match self.fs.lookup_stored(directory.within(self.before), name) {
                Err(Error::Posix(Errno::NOENT)) => None,
                found => found?.filter(|node| node.ino.within(Tree::LIVE) == ino).map(|node| node.inode),
            },
        };
        then.ok_or(Errno::BUSY.into())
    }

    pub fn remove(&self, directory: Ino, name: &[u8], ino: Ino, is_directory: bool) -> Result<()> {
        let then = self.as_it_was(directory, name, ino)?;
        self.fs.remove_if(directory, name, is_directory, |txn, found| {
            let now = Inode::load(txn, found)?;
            // With another name, its bytes stay. The restore itself may have changed them.
            let loses_new_bytes = !is_directory && now.nlink == 1 && (now.mtime, now.size) != (then.mtime, then.size);
            if found != ino || loses_new_bytes { Err(Errno::BUSY.into()) } else { Ok(()) }
        })?;
        if matches!(self.fs.linked(ino), Ok(None)) {
            self.fs.report_stale(Stale::LastEntry(directory, name, ino));
        }
        self.fs.report_a_changed_name(directory, name, ino);
        Ok(())
    }

    pub fn check_that_it_has_stayed(&self, directory: Ino, name: &[u8], ino: Ino) -> Result<()> {
        self.fs.lookup_stored(directory, name)?.filter(|found| found.ino == ino).map(|_| ()).ok_or(Errno::BUSY.into())
    }

    pub fn remove_tree(&self, top: Name) -> Result<()> {
        let Some(node) = self.fs.lookup_stored(top.directory, &top.name)? else { return Ok(()) };
        // Each with its inode, and how far a directory has been emptied.
        let mut open = vec![(top, node.ino, node.inode.is_directory().then_some(0))];
        while let Some((Name { directory, name }, ino, position)) = open.last_mut() {
            if position.is_some() {
                self.as_it_was(*directory, name, *ino)?;
                self.check_that_it_has_stayed(*directory, name, *ino)?;
            }
            if let Some(entry) =
                position.map(|position| self.fs.entries(*ino, position, 1)).transpose()?.and_then(|mut next| next.pop())
            {
                *position = Some(entry.position);
                let (is_directory, name) =
                    (entry.kind() == Kind::Directory, Name { directory: *ino, name: entry.name });
                if open.len() > MAX_DEPTH {
                    return Err(Errno::LOOP.into());
                }
                open.push((name, entry.ino, is_directory.then_some(0)));
            } else {
                self.remove(*directory, name, *ino, position.is_some())?;
                self.fs.store().committer.keep_commits_short()?;
                open.pop();
            }
        }
        Ok(())
    }
}
