//! Whether two versions of a file differ. Bytes are the same if their addresses are, so no data is read.

use std::ops::Range;

use rustix::io::Errno;

use crate::base::error::{Error, Result};
use crate::fs::extents::{self, Extent, STEP};
use crate::fs::filesystem::Fs;
use crate::fs::inode::{Inode, Kind, Node};
use crate::fs::item::Item;
use crate::fs::keys::{self, Ino, Part, key, split_key};
use crate::store::Tree;

/// The offset, the address and the length of each run of `extents` within `range`.
fn runs(extents: &[Extent], range: &Range<u64>) -> Vec<[u64; 3]> {
    let mut runs: Vec<[u64; 3]> = Vec::new();
    for Extent { offset, span } in
        extents.iter().filter(|extent| extent.offset < range.end).map(|extent| extent.within(range.clone()))
    {
        match runs.last_mut() {
            Some([start, address, len]) if *start + *len == offset && address.saturating_add(*len) == span.start => {
                *len += u64::from(span.len)
            }
            _ => runs.push([offset, span.start, span.len.into()]),
        }
    }
    runs
}

impl Fs {
    /// The inode, unless it is not there or has no name.
    pub fn linked(&self, ino: Ino) -> Result<Option<Inode>> {
        match self.inode(ino) {
            Err(Error::Posix(Errno::NOENT)) => Ok(None),
            found => Ok(Some(found?).filter(|inode| inode.nlink > 0)),
        }
    }

    /// The first of `inodes` that may differ between two trees. It has the number that it has in the live one.
    pub fn next_changed(&self, trees: [Tree; 2], inodes: Range<Ino>) -> Result<Option<Ino>> {
        let [from, to] = [inodes.start, inodes.end].map(|ino| key(ino, Part::Inode, &[]));
        let found = self.store().transactions.first_difference(trees, &from, &to)?;
        // No sound key is shorter, and none that is may end the search.
        Ok(found.map(|key| split_key(&key).map_or(inodes.start, |(ino, _)| ino)))
    }

    /// The first stretch of `range` within which two files do not share all their bytes.
    pub(super) fn next_unshared(&self, files: [Ino; 2], mut range: Range<u64>) -> Result<Option<Range<u64>>> {
        while !range.is_empty() {
            let (one, other) = (self.extents_within(files[0], &range)?, self.extents_within(files[1], &range)?);
            let stretch = range.start..extents::reach(&one, &range, STEP).min(extents::reach(&other, &range, STEP));
            if runs(&one, &stretch) != runs(&other, &stretch) {
                return Ok(Some(stretch));
            }
            range.start = stretch.end;
        }
        Ok(None)
    }

    pub(super) fn item(&self, node: &Node) -> Result<Item> {
        let mut item = Item::bare(node.ino, node.inode.clone());
        self.complete(&mut item).map(|()| item)
    }

    /// For two versions of one file. Its names do not count, and neither does what a directory holds.
    pub(super) fn is_modified(&self, one: &Node, other: &Node) -> Result<bool> {
        let outline = |inode: &Inode| {
            (inode.mode, inode.uid, inode.gid, (!inode.is_directory()).then_some((inode.size, inode.mtime)))
        };
        if outline(&one.inode) != outline(&other.inode) || self.item(one)?.xattrs != self.item(other)?.xattrs {
            return Ok(true);
        }
        let (ino, trees) = (one.ino.within(Tree::LIVE), [one.ino.tree(), other.ino.tree()]);
        let may_differ = one.inode.kind() == Kind::RegularFile
            && self
                .store()
                .transactions
                .first_difference(trees, &key(ino, Part::Extent, &[]), &keys::end(ino, Part::Extent))?
                .is_some();
        Ok(may_differ && self.next_unshared([one.ino, other.ino], 0..one.inode.size)?.is_some())
    }
}
