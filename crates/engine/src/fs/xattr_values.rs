//! Where extended attributes are stored: in the tree, beside their inode.

use super::keys::{self, Part, key};
use super::{Ino, Inode};
use crate::store::{Step, Txn};

/// Linux passes no longer value, and no longer list of names.
pub const MAX_BYTES: usize = 64 << 10;

pub(super) fn get(txn: &Txn, ino: Ino, name: &[u8]) -> Step<Option<Vec<u8>>> {
    txn.get(&key(ino, Part::Xattr, name), |value| Ok(value.to_vec()))
}

pub(super) fn exists(txn: &Txn, ino: Ino, name: &[u8]) -> Step<bool> {
    Ok(txn.get(&key(ino, Part::Xattr, name), |_| Ok(()))?.is_some())
}

pub(super) fn set(txn: &mut Txn, (ino, inode): (Ino, &mut Inode), name: &[u8], value: Option<&[u8]>) -> Step<()> {
    inode.has_xattrs |= value.is_some();
    txn.set(key(ino, Part::Xattr, name), value.map(Into::into))
}

pub(super) fn names(txn: &Txn, ino: Ino) -> Step<Vec<Vec<u8>>> {
    let mut names = Vec::new();
    txn.scan(&key(ino, Part::Xattr, &[]), &keys::end(ino, Part::Xattr), |key, _| {
        names.push(keys::rest(key).to_vec());
        Ok(names.len() < MAX_BYTES)
    })?;
    Ok(names)
}
