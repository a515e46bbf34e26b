//! The different versions that one path has in the snapshots and in the present.

use std::path::Path;

use rustix::io::Errno;

use crate::base::error::{Error, Result};
use crate::fs::filesystem::Fs;
use crate::fs::inode::{Kind, Node};
use crate::fs::keys::Ino;
use crate::fs::snapshot_directory::top_of;
use crate::store::Tree;

pub struct Version {
    /// The oldest snapshot of those in a row that have it. `None` if the present has it.
    pub snapshot: Option<String>,
    pub node: Node,
}

#[derive(Default)]
pub struct Versions {
    /// Oldest first.
    pub all: Vec<Version>,
    /// The snapshots in which the path cannot be looked up. `None` stands for the present.
    pub unreadable: Vec<Option<String>>,
}

impl Fs {
    /// `path` leads from the top, and no link in it is followed.
    pub fn versions(&self, path: &Path) -> Result<Versions> {
        let (snapshots, mut found) = (self.store().snapshots.list()?, Versions::default());
        let tops = snapshots.iter().map(|snapshot| (Some(snapshot.name.clone()), top_of(snapshot)));
        // Neighbours share the most, so each is compared with the one just before it.
        let mut before: Option<Node> = None;
        for (snapshot, top) in tops.chain([(None, Ino::ROOT)]) {
            let node = match self.node_at(top, path) {
                Ok(Some(node)) => node,
                // It is not there, or the snapshot has just been deleted.
                Ok(None) | Err(Error::Posix(Errno::NOENT | Errno::NOTDIR | Errno::STALE | Errno::NAMETOOLONG)) => {
                    continue;
                }
                Err(Error::Unreadable(_)) => {
                    found.unreadable.push(snapshot);
                    continue;
                }
                Err(error) => return Err(error),
            };
            // What cannot be compared is listed.
            let is_new = before.replace(node.clone()).is_none_or(|before| self.differ(&before, &node).unwrap_or(true));
            if !is_new && snapshot.is_none() {
                found.all.pop();
            }
            if is_new || snapshot.is_none() {
                found.all.push(Version { snapshot, node });
            }
        }
        Ok(found)
    }

    fn node_at(&self, top: Ino, path: &Path) -> Result<Option<Node>> {
        self.find(top, path)?.map(|ino| Ok(Node { ino, inode: self.inode(ino)? })).transpose()
    }

    /// The two may be different files that have had the same path.
    fn differ(&self, one: &Node, other: &Node) -> Result<bool> {
        let outline =
            |node: &Node| (node.inode.mode, node.inode.uid, node.inode.gid, node.inode.size, node.inode.mtime);
        if outline(one) != outline(other) {
            return Ok(true);
        } else if one.ino.within(Tree::LIVE) == other.ino.within(Tree::LIVE) {
            return self.is_modified(one, other);
        }
        let (first, second) = (self.item(one)?, self.item(other)?);
        let is_a_file = one.inode.kind() == Kind::RegularFile;
        Ok((first.xattrs, first.target) != (second.xattrs, second.target)
            || (is_a_file && self.next_unshared([one.ino, other.ino], 0..one.inode.size)?.is_some()))
    }
}
