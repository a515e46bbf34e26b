//! From an inode to its names, in one tree.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use rustix::io::Errno;

use crate::base::error::Result;
use crate::base::wire::MALFORMED;
use crate::fs::directory::Entry;
use crate::fs::filesystem::Fs;
use crate::fs::inode::{Inode, Kind};
use crate::fs::keys::{Ino, Part, numbered};
use crate::fs::links::Link;
use crate::fs::namespace::MAX_DEPTH;
use crate::store::Tree;

/// One search finds the names of so many inodes.
const WINDOW: u64 = 1 << 21;
/// The paths of directories that are remembered take about this much.
const MAX_PATH_BYTES: usize = 4 << 20;

/// The directory's number is the one that it has in the live tree, so that names in two trees can be compared.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Name {
    pub directory: Ino,
    pub name: Vec<u8>,
}

pub struct Names<'a> {
    fs: &'a Fs,
    tree: Tree,
    /// Of directories.
    paths: HashMap<Ino, PathBuf>,
    path_bytes: usize,
    /// The window that was last searched for, and what was found, sorted.
    searched: Option<(u64, Vec<(Ino, Link)>)>,
}

impl<'a> Names<'a> {
    pub fn new(fs: &'a Fs, tree: Tree) -> Names<'a> {
        Names { fs, tree, paths: HashMap::new(), path_bytes: 0, searched: None }
    }

    /// For names from format 1. It reads every directory.
    fn search(&self, window: u64) -> Result<Vec<(Ino, Link)>> {
        let (mut found, mut unread) = (Vec::new(), vec![Ino::ROOT.within(self.tree)]);
        while let Some(directory) = unread.pop() {
            self.fs.each_entry(directory, |entry| {
                let is_below = |inode: Inode| inode.parent == directory && entry.ino.within(Tree::LIVE) != Ino::ROOT;
                if entry.kind() == Kind::Directory && self.fs.linked(entry.ino)?.is_some_and(is_below) {
                    unread.push(entry.ino);
                }
                let (ino, directory) = (entry.ino.within(Tree::LIVE), directory.within(Tree::LIVE));
                found.extend((ino.0 / WINDOW == window).then_some((ino, Link { directory, position: entry.position })));
                Ok(())
            })?;
        }
        found.sort_unstable();
        Ok(found)
    }

    fn links(&mut self, ino: Ino, inode: &Inode) -> Result<Vec<Link>> {
        let mut links = self.fs.look(ino.within(self.tree), Link::all_of)?;
        if inode.is_directory() && links.is_empty() {
            let directory = inode.parent.within(Tree::LIVE);
            self.fs.each_entry(directory.within(self.tree), |entry| {
                links.extend(
                    (entry.ino == ino.within(self.tree)).then_some(Link { directory, position: entry.position }),
                );
                Ok(())
            })?;
        } else if !inode.is_directory() && links.len() < inode.nlink as usize {
            let window = ino.0 / WINDOW;
            let known = self.searched.take().filter(|(searched, _)| *searched == window);
            let (_, found) =
                self.searched.insert(known.map_or_else(|| self.search(window).map(|found| (window, found)), Ok)?);
            let own =
                found[found.partition_point(|(other, _)| *other < ino)..].iter().take_while(|(other, _)| *other == ino);
            links.extend(own.map(|&(_, link)| link));
            links.sort_unstable();
            links.dedup();
        }
        Ok(links)
    }

    /// Sorted. Where the live tree changes meanwhile, some may be missing.
    pub(super) fn of(&mut self, ino: Ino, inode: &Inode) -> Result<Vec<Name>> {
        let (ino, mut names) = (ino.within(Tree::LIVE), Vec::new());
        for Link { directory, position } in self.links(ino, inode)? {
            let key = numbered(directory, Part::Entry, position);
            let entry =
                self.fs.look(ino.within(self.tree), |txn, _| txn.get(&key, |value| Entry::parse(&key, value)))?;
            names.extend(entry.filter(|entry| entry.ino == ino).map(|entry| Name { directory, name: entry.name }));
        }
        names.sort();
        Ok(names)
    }

    /// From the top. It fails with `ENOENT` if the directory has gone meanwhile.
    pub(super) fn path(&mut self, name: &Name) -> Result<PathBuf> {
        let (mut climbed, mut above) = (Vec::new(), name.directory);
        while above != Ino::ROOT && !self.paths.contains_key(&above) {
            let inode = self.fs.inode(above.within(self.tree))?;
            let own = self.of(above, &inode)?.pop().ok_or(Errno::NOENT)?;
            climbed.push((std::mem::replace(&mut above, own.directory), own.name));
            if climbed.len() > MAX_DEPTH {
                return Err(MALFORMED);
            }
        }
        let mut path = self.paths.get(&above).cloned().unwrap_or_default();
        climbed.iter().rev().for_each(|(_, name)| path.push(OsStr::from_bytes(name)));
        if self.path_bytes > MAX_PATH_BYTES {
            (self.paths, self.path_bytes) = Default::default();
        }
        if self.paths.insert(name.directory, path.clone()).is_none() {
            self.path_bytes += size_of::<(Ino, PathBuf)>() + path.as_os_str().len();
        }
        Ok(path.join(OsStr::from_bytes(&name.name)))
    }

    /// All that lead to an inode. The top has the empty one.
    pub fn paths(&mut self, ino: Ino, inode: &Inode) -> Result<Vec<PathBuf>> {
        if ino.within(Tree::LIVE) == Ino::ROOT {
            return Ok(vec![PathBuf::new()]);
        }
        self.of(ino, inode)?.iter().map(|name| self.path(name)).collect()
    }
}
