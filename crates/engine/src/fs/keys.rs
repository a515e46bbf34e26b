//! The keys of the files tree: an inode number, what kind of entry, and the rest. Numbers are
//! big-endian, so all of a file lies together, and files made together lie side by side.

use borsh::{BorshDeserialize, BorshSerialize};

use crate::base::error::Result;
use crate::base::wire::MALFORMED;
use crate::meta::Key;
use crate::store::Tree;

pub const MAX_NAME: usize = 255;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, BorshSerialize, BorshDeserialize)]
pub struct Ino(pub u64);

impl Ino {
    pub const ROOT: Ino = Ino(1);
    /// The directory of snapshots. Files have lower numbers, and the bits above say in which snapshot one lies.
    pub const SNAPSHOTS: Ino = Ino((1 << Ino::BITS) - 1);
    const BITS: u32 = u64::BITS - Tree::BITS;

    pub fn tree(self) -> Tree {
        Tree((self.0 >> Ino::BITS) as u32)
    }

    /// The same file in another tree. Keys have the number that it has in the live one.
    pub fn within(self, tree: Tree) -> Ino {
        Ino(self.0 & Ino::SNAPSHOTS.0 | u64::from(tree.0) << Ino::BITS)
    }

    pub fn is_read_only(self) -> bool {
        self >= Ino::SNAPSHOTS
    }
}

#[derive(Clone, Copy)]
pub enum Part {
    /// Followed by nothing, or else by where the inode has a name.
    Inode,
    /// Followed by the entry's position.
    Entry,
    /// Followed by the offset at which it ends.
    Extent,
    /// Followed by its name.
    Xattr,
    Target,
    /// Under inode 0, and followed by the number of an inode with work left to do.
    Orphan,
}

impl Part {
    /// By their numbers.
    pub const ALL: [Part; 6] = [Part::Inode, Part::Entry, Part::Extent, Part::Xattr, Part::Target, Part::Orphan];
}

/// Holds what belongs to no file.
pub const GLOBAL: Ino = Ino(0);

pub fn key(ino: Ino, part: Part, rest: &[u8]) -> Key {
    let mut key = Key::from_slice(&ino.0.to_be_bytes());
    key.push(part as u8);
    key.extend_from_slice(rest);
    key
}

pub fn numbered(ino: Ino, part: Part, number: u64) -> Key {
    key(ino, part, &number.to_be_bytes())
}

/// Just past all keys of that part.
pub fn end(ino: Ino, part: Part) -> Key {
    let mut key = key(ino, part, &[]);
    key[8] += 1;
    key
}

pub fn rest(key: &[u8]) -> &[u8] {
    key.get(9..).unwrap_or_default()
}

pub fn number(key: &[u8]) -> Result<u64> {
    rest(key).try_into().map(u64::from_be_bytes).map_err(|_| MALFORMED)
}

/// The inode that a key belongs to, and the number of its part.
pub fn split_key(key: &[u8]) -> Option<(Ino, u8)> {
    let (ino, rest) = key.split_first_chunk()?;
    Some((Ino(u64::from_be_bytes(*ino)), *rest.first()?))
}
