//! Directory entries. Each has a fixed position, from the hash of its name, so a listing that goes
//! on from a position neither skips nor repeats an entry that nobody touched.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use borsh::{BorshDeserialize, BorshSerialize};
use rustix::io::Errno;

use super::keys::{self, Part, numbered};
use super::links::Link;
use super::{Fs, Ino, Inode, Kind, MAX_NAME, Node};
use crate::base::error::Result;
use crate::base::wire::{self, MALFORMED};
use crate::crypto::SecretKey;
use crate::store::{Step, Txn};

/// Names with one hash take the positions from it on.
pub(super) const COLLISIONS: u64 = 256;
const BATCH: usize = 256;

#[derive(Clone, BorshSerialize, BorshDeserialize)]
pub struct Entry {
    /// Positions below [`COLLISIONS`] are left free, for `.` and `..`.
    #[borsh(skip)]
    pub position: u64,
    pub ino: Ino,
    /// The top four bits of its mode.
    kind: u8,
    pub name: Vec<u8>,
}

impl Entry {
    /// `.` at position 1, and `..` at position 2.
    pub fn dot(position: u64, ino: Ino) -> Entry {
        Entry::of_a_directory(position, ino, vec![b'.'; position as usize])
    }

    pub(super) fn of_a_directory(position: u64, ino: Ino, name: Vec<u8>) -> Entry {
        Entry { position, ino, kind: (libc::S_IFDIR >> 12) as u8, name }
    }

    pub fn kind(&self) -> Kind {
        Kind::from_raw_mode(u32::from(self.kind) << 12)
    }

    pub(super) fn parse(key: &[u8], value: &[u8]) -> Result<Entry> {
        let entry = Entry { position: keys::number(key)?, ..wire::decode(value)? };
        let is_sound = check_name(&entry.name).is_ok()
            && !entry.ino.is_read_only()
            && entry.kind() != Kind::Unknown
            && (COLLISIONS..1 << 63).contains(&entry.position);
        if is_sound { Ok(entry) } else { Err(MALFORMED) }
    }
}

fn check_name(name: &[u8]) -> Result<(), Errno> {
    match name {
        _ if name.len() > MAX_NAME => Err(Errno::NAMETOOLONG),
        b"" | b"." | b".." => Err(Errno::INVAL),
        _ if name.contains(&b'/') || name.contains(&0) => Err(Errno::INVAL),
        _ => Ok(()),
    }
}

/// The first of the [`COLLISIONS`] positions that an entry with this name may have.
pub(super) fn first_position(key: &SecretKey, name: &[u8]) -> u64 {
    let hash = blake3::keyed_hash(key.bytes(), name);
    (u64::from_le_bytes(std::array::from_fn(|i| hash.as_bytes()[i])) >> 10).max(1) * COLLISIONS
}

/// A name's place in a directory, taken or not.
pub(super) struct Slot<'a> {
    directory: Ino,
    name: &'a [u8],
    position: u64,
    pub entry: Option<Entry>,
}

impl Slot<'_> {
    /// Makes the name lead to `target`, or to nothing, and updates its directory.
    pub fn assign(&self, txn: &mut Txn, target: Option<(Ino, &Inode)>) -> Step<()> {
        let mut directory = Inode::load_directory(txn, self.directory)?;
        if directory.nlink == 0 {
            return Err(Errno::NOENT.into());
        }
        let old = self.entry.as_ref().map(|entry| entry.kind() == Kind::Directory);
        let new = target.map(|(_, inode)| inode.is_directory());
        directory.size = (directory.size + u64::from(new.is_some())).saturating_sub(old.is_some().into());
        let nlink = directory.nlink.checked_add((new == Some(true)).into()).ok_or(Errno::MLINK)?;
        directory.nlink = nlink.saturating_sub((old == Some(true)).into());
        directory.mark_modified();
        directory.save(txn, self.directory)?;
        let link = Link { directory: self.directory, position: self.position };
        self.entry.as_ref().map_or(Ok(()), |old| link.record(txn, old.ino, false))?;
        target.map_or(Ok(()), |(ino, _)| link.record(txn, ino, true))?;
        let entry = target.map(|(ino, inode)| Entry {
            position: 0,
            ino,
            kind: (inode.mode >> 12) as u8,
            name: self.name.to_vec(),
        });
        txn.set(numbered(self.directory, Part::Entry, self.position), entry.map(|entry| wire::encode(&entry).into()))
    }
}

impl Fs {
    pub(super) fn slot<'a>(&self, txn: &Txn, directory: Ino, name: &'a [u8]) -> Step<Slot<'a>> {
        check_name(name)?;
        if directory.is_read_only() {
            return Err(Errno::ROFS.into());
        }
        let first = first_position(self.name_key(), name);
        let mut slot = Slot { directory, name, position: first, entry: None };
        txn.scan(
            &numbered(directory, Part::Entry, first),
            &numbered(directory, Part::Entry, first + COLLISIONS),
            |key, value| {
                let entry = Entry::parse(key, value)?;
                if entry.name == name {
                    (slot.position, slot.entry) = (entry.position, Some(entry));
                } else if entry.position == slot.position {
                    slot.position += 1;
                }
                Ok(slot.entry.is_none())
            },
        )?;
        if slot.position < first + COLLISIONS { Ok(slot) } else { Err(Errno::NOSPC.into()) }
    }

    pub fn lookup(&self, directory: Ino, name: &[u8]) -> Result<Option<Node>> {
        if directory == Ino::SNAPSHOTS {
            return self.lookup_snapshot(name);
        }
        match self.lookup_stored(directory, name)? {
            None if directory == Ino::ROOT => self.lookup_snapshots(name),
            found => Ok(found),
        }
    }

    /// It does not know the directory of snapshots.
    pub(super) fn lookup_stored(&self, directory: Ino, name: &[u8]) -> Result<Option<Node>> {
        self.look(directory, |txn, stored| {
            let Some(entry) = self.slot(txn, stored, name)?.entry else { return Ok(None) };
            let ino = entry.ino.within(directory.tree());
            Ok(Some(Node { ino, inode: Inode::load(txn, entry.ino)?.seen_as(ino) }))
        })
    }

    /// Follows a path from `top`, and no symbolic link.
    pub fn find(&self, top: Ino, path: &Path) -> Result<Option<Ino>> {
        let mut ino = top;
        for name in path {
            let Some(node) = self.lookup(ino, name.as_bytes())? else { return Ok(None) };
            ino = node.ino;
        }
        Ok(Some(ino))
    }

    /// Visits them all. `visit` may change the directory.
    pub(super) fn each_entry(&self, directory: Ino, mut visit: impl FnMut(Entry) -> Result<()>) -> Result<()> {
        let mut position = 0;
        loop {
            let entries = self.entries(directory, position, BATCH)?;
            let Some(last) = entries.last() else { return Ok(()) };
            position = last.position;
            entries.into_iter().try_for_each(&mut visit)?;
        }
    }

    /// Up to `limit` entries after `position`.
    pub fn entries(&self, directory: Ino, position: u64, limit: usize) -> Result<Vec<Entry>> {
        if directory == Ino::SNAPSHOTS {
            return self.entries_of_snapshots(position, limit);
        }
        let tree = directory.tree();
        self.look(directory, |txn, directory| {
            let mut entries = Vec::new();
            let from = numbered(directory, Part::Entry, position.saturating_add(1));
            txn.scan(&from, &keys::end(directory, Part::Entry), |key, value| {
                let entry = Entry::parse(key, value)?;
                entries.push(Entry { ino: entry.ino.within(tree), ..entry });
                Ok(entries.len() < limit)
            })?;
            Ok(entries)
        })
    }
}
