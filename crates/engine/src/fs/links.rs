//! Where an inode has its names. These records lie beside it, so that a changed file can be named without a search.
//! Names that were made in format 1 have none.

use super::keys::{self, Ino, Part, key};
use crate::base::wire::MALFORMED;
use crate::store::{Step, Txn};

/// An entry of a directory.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Link {
    pub directory: Ino,
    pub position: u64,
}

impl Link {
    pub fn record(self, txn: &mut Txn, ino: Ino, exists: bool) -> Step<()> {
        let rest = [self.directory.0, self.position].map(u64::to_be_bytes);
        txn.set(key(ino, Part::Inode, rest.as_flattened()), exists.then(Default::default))
    }

    pub fn all_of(txn: &Txn, ino: Ino) -> Step<Vec<Link>> {
        let mut links = Vec::new();
        txn.scan(&key(ino, Part::Inode, &[0]), &keys::end(ino, Part::Inode), |key, _| {
            let (&[directory, position], []) = keys::rest(key).as_chunks() else { return Err(MALFORMED) };
            links.push(Link { directory: Ino(u64::from_be_bytes(directory)), position: u64::from_be_bytes(position) });
            Ok(true)
        })?;
        Ok(links)
    }
}
