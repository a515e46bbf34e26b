//! Visits a whole tree, going on past what cannot be read. It holds one batch of entries for each
//! level, however large the directories are.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::{Entry, Fs, Ino, Inode};
use crate::base::error::{Error, Result};

const BATCH: usize = 256;

pub enum Visit<'a> {
    /// For a directory, before its entries.
    Node(Ino, &'a Inode),
    /// After a directory's entries.
    Leave(Ino, &'a Inode),
    /// An inode, or the rest of a directory's entries.
    Unreadable,
}

struct Level {
    ino: Ino,
    inode: Inode,
    position: u64,
    /// Last first.
    entries: Vec<Entry>,
}

impl Fs {
    /// Paths are relative to `top`. `visit` says whether to go into a directory.
    pub fn walk(&self, top: Ino, mut visit: impl FnMut(&Path, Visit) -> Result<bool>) -> Result<()> {
        let (mut path, mut levels, mut next) = (PathBuf::new(), Vec::<Level>::new(), Some(top));
        loop {
            if let Some(ino) = next.take() {
                let parent = levels.last().map(|level| level.ino);
                // A directory has one parent, so a forged tree cannot lead us in circles.
                let fits = |inode: &Inode| {
                    !inode.is_directory() || parent.is_none_or(|parent| inode.parent == parent && ino != top)
                };
                let entered = match self.inode(ino) {
                    Ok(inode) if fits(&inode) => {
                        (visit(&path, Visit::Node(ino, &inode))? && inode.is_directory()).then_some(inode)
                    }
                    // It was deleted a moment ago.
                    Err(Error::Posix(_)) => None,
                    _ => visit(&path, Visit::Unreadable).map(|_| None)?,
                };
                match entered {
                    Some(inode) => levels.push(Level { ino, inode, position: 0, entries: Vec::new() }),
                    None => _ = path.pop(),
                }
            }
            let Some(level) = levels.last_mut() else { return Ok(()) };
            if level.entries.is_empty() {
                // One at a time gets the last entries before a damaged page.
                let batch = self
                    .entries(level.ino, level.position, BATCH)
                    .or_else(|_| self.entries(level.ino, level.position, 1));
                level.entries = batch.or_else(|_| visit(&path, Visit::Unreadable).map(|_| Vec::new()))?;
                level.entries.reverse();
            }
            if let Some(entry) = level.entries.pop() {
                (level.position, next) = (entry.position, Some(entry.ino));
                path.push(OsStr::from_bytes(&entry.name));
            } else {
                visit(&path, Visit::Leave(level.ino, &level.inode))?;
                levels.pop();
                path.pop();
            }
        }
    }
}
