//! How long the list of a file's attribute names is. Counting reads all their values too, which may take many MiB.

use std::num::NonZeroUsize;

use lru::LruCache;

use super::inode::{Inode, Time};
use super::keys::Ino;
use super::xattr_values::names;
use crate::base::sync::Mutex;
use crate::store::{Step, Txn};

const FILES: NonZeroUsize = NonZeroUsize::new(64).unwrap();
/// A shorter list is counted each time.
const LONG: usize = 512;

/// Each length holds for as long as its file keeps that time of change.
pub(super) struct NameLists(Mutex<LruCache<Ino, (Time, usize)>>);

impl NameLists {
    pub fn new() -> NameLists {
        NameLists(Mutex::new(LruCache::new(FILES)))
    }

    /// In bytes, as `listxattr` gives it.
    pub fn len(&self, txn: &Txn, ino: Ino, inode: &Inode) -> Step<usize> {
        let known = self.0.lock().peek(&ino).copied().filter(|&(ctime, _)| ctime == inode.ctime);
        known.map_or_else(|| Ok(names(txn, ino)?.iter().map(|name| name.len() + 1).sum()), |(_, len)| Ok(len))
    }

    pub fn note(&self, ino: Ino, inode: &Inode, len: usize) {
        let mut known = self.0.lock();
        if len >= LONG { _ = known.put(ino, (inode.ctime, len)) } else { _ = known.pop(&ino) }
    }
}
