//! Reading the tree that an inode lies in: the live one, or a snapshot's.

use super::keys::Ino;
use crate::base::error::Result;
use crate::store::{Step, Store, Tree, Txn};

/// Runs a transaction that reads the tree in which `ino` lies. `read` gets the number that it has there.
pub(super) fn look<T>(store: &Store, ino: Ino, mut read: impl FnMut(&Txn, Ino) -> Step<T>) -> Result<T> {
    store.transact(|txn| txn.within(ino.tree(), |txn| read(txn, ino.within(Tree::LIVE))))
}
