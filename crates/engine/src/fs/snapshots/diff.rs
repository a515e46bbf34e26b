//! What has changed from one tree to another, by path. It looks only at the inodes whose records differ.

use std::ffi::OsString;
use std::path::PathBuf;

use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use super::names::{Name, Names};
use crate::base::error::{Error, Result};
use crate::fs::filesystem::Fs;
use crate::fs::inode::Node;
use crate::fs::keys::Ino;
use crate::store::Tree;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Change {
    Removed,
    Added,
    /// From there. What a directory holds goes with it, and is not listed.
    Renamed(OsString),
    Modified,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Difference {
    /// From the top. A removed file's is that in the older tree.
    pub path: OsString,
    pub change: Change,
    pub is_directory: bool,
}

impl Difference {
    /// About the bytes that it takes in memory.
    pub fn weight(&self) -> usize {
        let from = if let Change::Renamed(from) = &self.change { from.len() } else { 0 };
        size_of::<Difference>() + self.path.len() + from
    }

    /// For neighbours in sorted order. A file that has taken another's place, as editors save, counts as modified. Says
    /// whether `next` has thus become part of this one.
    pub fn absorb(&mut self, next: &Difference) -> bool {
        let is_replaced = (&self.change, &next.change) == (&Change::Removed, &Change::Added)
            && (&self.path, self.is_directory) == (&next.path, next.is_directory);
        if is_replaced {
            self.change = Change::Modified;
        }
        is_replaced
    }
}

/// Gets each difference, with the number that its inode has in the live tree.
pub type Visitor<'a> = &'a mut dyn FnMut(Ino, Difference) -> Result<()>;

struct Comparison<'a> {
    fs: &'a Fs,
    trees: [Tree; 2],
    names: [Names<'a>; 2],
    visit: Visitor<'a>,
}

impl Comparison<'_> {
    fn note(&mut self, node: &Node, path: PathBuf, change: Change) -> Result<()> {
        (self.visit)(
            node.ino.within(Tree::LIVE),
            Difference { path: path.into(), change, is_directory: node.inode.is_directory() },
        )
    }

    fn paths(&mut self, side: usize, names: &[Name], wanted: impl Fn(&Name) -> bool) -> Result<Vec<PathBuf>> {
        names.iter().filter(|name| wanted(name)).map(|name| self.names[side].path(name)).collect()
    }

    fn compare(&mut self, ino: Ino) -> Result<()> {
        let node_in = |tree: Tree| {
            Ok::<_, Error>(self.fs.linked(ino.within(tree))?.map(|inode| Node { ino: ino.within(tree), inode }))
        };
        match [node_in(self.trees[0])?, node_in(self.trees[1])?] {
            [Some(old), Some(new)] if ino == Ino::ROOT || old.inode.is_same_file_as(&new.inode) => {
                self.compare_versions(&old, &new)
            }
            nodes => {
                for (side, (node, change)) in nodes.iter().zip([Change::Removed, Change::Added]).enumerate() {
                    let Some(node) = node else { continue };
                    self.names[side]
                        .paths(ino, &node.inode)?
                        .into_iter()
                        .try_for_each(|path| self.note(node, path, change.clone()))?;
                }
                Ok(())
            }
        }
    }

    fn compare_versions(&mut self, old: &Node, new: &Node) -> Result<()> {
        let (before, after) = (self.names[0].of(old.ino, &old.inode)?, self.names[1].of(new.ino, &new.inode)?);
        let mut gone = self.paths(0, &before, |name| after.binary_search(name).is_err())?;
        let (mut come, mut added) = (self.paths(1, &after, |name| before.binary_search(name).is_err())?, Vec::new());
        // Its directory has been replaced by one of the same name.
        come.retain(|path| gone.iter().position(|other| other == path).map(|i| gone.swap_remove(i)).is_none());
        for path in come {
            match gone.pop() {
                Some(from) => self.note(new, path, Change::Renamed(from.into()))?,
                None => added.push(path),
            }
        }
        gone.into_iter().try_for_each(|path| self.note(old, path, Change::Removed))?;
        if self.fs.is_modified(old, new)? {
            let mut kept = self.names[1].paths(new.ino, &new.inode)?.into_iter().filter(|path| !added.contains(path));
            kept.try_for_each(|path| self.note(new, path, Change::Modified))?;
        }
        added.into_iter().try_for_each(|path| self.note(new, path, Change::Added))
    }
}

impl Fs {
    /// Visits the differences of the inodes from `from` on, in the order of their numbers. It keeps none of them.
    pub fn diff<'a>(&'a self, trees: [Tree; 2], mut from: Ino, visit: Visitor<'a>) -> Result<()> {
        let mut comparison = Comparison { fs: self, trees, names: trees.map(|tree| Names::new(self, tree)), visit };
        while let Some(ino) = self.next_changed(trees, from..Ino::SNAPSHOTS)? {
            match comparison.compare(ino) {
                // It was deleted a moment ago.
                Ok(()) | Err(Error::Posix(Errno::NOENT)) => from = Ino(ino.0 + 1),
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}
