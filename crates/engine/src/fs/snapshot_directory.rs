//! The directory in the pool's top that shows the snapshots. It is stored nowhere and never listed, and exists only while
//! there are snapshots. It gives way to anything of the user's own that has its name.

use super::directory::{COLLISIONS, Entry};
use super::filesystem::Fs;
use super::inode::{Inode, Node, Time};
use super::keys::Ino;
use crate::base::error::Result;
use crate::store::Snapshot;

pub const SNAPSHOTS: &str = ".snapshots";

pub fn top_of(snapshot: &Snapshot) -> Ino {
    Ino::ROOT.within(snapshot.tree())
}

impl Fs {
    /// The name that it has, or will have.
    pub fn name_of_snapshots(&self) -> Result<String> {
        let (mut name, mut number) = (SNAPSHOTS.to_owned(), 0);
        while self.look(Ino::ROOT, |txn, top| self.slot(txn, top, name.as_bytes()))?.entry.is_some() {
            number += 1;
            name = format!("{SNAPSHOTS}.{number}");
        }
        Ok(name)
    }

    pub(super) fn lookup_snapshots(&self, name: &[u8]) -> Result<Option<Node>> {
        let is_it = name.starts_with(SNAPSHOTS.as_bytes())
            && self.store().commit_view().snapshot_totals().count > 0
            && self.name_of_snapshots()?.as_bytes() == name;
        is_it.then(|| Ok(Node { ino: Ino::SNAPSHOTS, inode: self.inode_of_snapshots()? })).transpose()
    }

    pub(super) fn inode_of_snapshots(&self) -> Result<Inode> {
        let (top, view) = (self.inode(Ino::ROOT)?, self.store().commit_view());
        let (all, changes) = (view.snapshots()?, view.snapshot_totals().changes);
        // The kernel lists it anew only when this time has changed.
        let seconds = all.last().map_or(0, |newest| newest.created as i64);
        let mtime = Time { seconds, nanoseconds: (changes % 1_000_000_000) as u32 };
        let (mode, nlink, size) = (libc::S_IFDIR | 0o555, 2 + all.len() as u32, all.len() as u64);
        Ok(Inode { mode, nlink, size, atime: mtime, mtime, ctime: mtime, parent: Ino::ROOT, has_xattrs: false, ..top })
    }

    pub(super) fn lookup_snapshot(&self, name: &[u8]) -> Result<Option<Node>> {
        let found = self.store().snapshots.list()?.iter().find(|snapshot| snapshot.name.as_bytes() == name).map(top_of);
        found.map(|ino| Ok(Node { ino, inode: self.inode(ino)? })).transpose()
    }

    pub(super) fn entries_of_snapshots(&self, position: u64, limit: usize) -> Result<Vec<Entry>> {
        let entry = |snapshot: &Snapshot| {
            Entry::of_a_directory(
                snapshot.id.0.saturating_add(COLLISIONS),
                top_of(snapshot),
                snapshot.name.clone().into(),
            )
        };
        let all = self.store().snapshots.list()?;
        let later = all.iter().filter(|snapshot| snapshot.id.0.saturating_add(COLLISIONS) > position);
        Ok(later.take(limit).map(entry).collect())
    }
}
