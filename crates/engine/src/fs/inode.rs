//! Inodes. Their numbers count up, and one that was durable never goes to another file.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use borsh::{BorshDeserialize, BorshSerialize};
use rustix::io::Errno;

use super::keys::{GLOBAL, Ino, Part, key};
use crate::base::clock;
use crate::base::error::Result;
use crate::base::wire::{self, MALFORMED};
use crate::store::{Step, Txn};

pub use rustix::fs::FileType as Kind;

pub const MAX_SIZE: u64 = i64::MAX as u64;

/// Since 1970. The nanoseconds count forward also when the seconds are negative.
#[derive(Clone, Copy, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Time {
    pub seconds: i64,
    pub nanoseconds: u32,
}

impl Time {
    pub fn now() -> Time {
        clock::time_of_day().into()
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Time {
        let nanos = time
            .duration_since(UNIX_EPOCH)
            .map_or_else(|before| -(before.duration().as_nanos() as i128), |after| after.as_nanos() as i128);
        Time { seconds: nanos.div_euclid(1_000_000_000) as i64, nanoseconds: nanos.rem_euclid(1_000_000_000) as u32 }
    }
}

impl From<Time> for SystemTime {
    fn from(Time { seconds, nanoseconds }: Time) -> SystemTime {
        let whole = Duration::from_secs(seconds.unsigned_abs());
        let second = if seconds < 0 { UNIX_EPOCH.checked_sub(whole) } else { UNIX_EPOCH.checked_add(whole) };
        second
            .and_then(|second| second.checked_add(Duration::new(0, nanoseconds.min(999_999_999))))
            .unwrap_or(UNIX_EPOCH)
    }
}

#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct Inode {
    /// Type and permissions, as Linux numbers them.
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub nlink: u32,
    pub rdev: u32,
    /// For a directory, the number of its entries.
    pub size: u64,
    /// Bytes that extents cover.
    pub allocated: u64,
    pub atime: Time,
    pub mtime: Time,
    pub ctime: Time,
    pub birth: Time,
    /// Of a directory.
    pub parent: Ino,
    /// Extents beyond its size have yet to be removed.
    pub trimming: bool,
    /// It may have extended attributes.
    pub has_xattrs: bool,
}

/// An inode with its number.
#[derive(Clone, Debug)]
pub struct Node {
    pub ino: Ino,
    pub inode: Inode,
}

impl Inode {
    pub fn new(mode: u32, uid: u32, gid: u32) -> Inode {
        let now = Time::now();
        let (atime, mtime, ctime, birth, parent) = (now, now, now, now, Ino::default());
        Inode {
            mode,
            uid,
            gid,
            nlink: 1,
            rdev: 0,
            size: 0,
            allocated: 0,
            atime,
            mtime,
            ctime,
            birth,
            parent,
            trimming: false,
            has_xattrs: false,
        }
    }

    pub fn kind(&self) -> Kind {
        Kind::from_raw_mode(self.mode)
    }

    /// Tells it from a file that had its number before a crash or a rewind undid that file.
    pub fn generation(&self) -> u32 {
        (self.birth.seconds as u32).wrapping_mul(1_000_000_007).wrapping_add(self.birth.nanoseconds)
    }

    /// Whether two inodes with one number are the same file.
    pub(super) fn is_same_file_as(&self, other: &Inode) -> bool {
        self.birth == other.birth && self.kind() == other.kind()
    }

    /// With the numbers that it has as `ino`, which may lie in a snapshot.
    pub(super) fn seen_as(self, ino: Ino) -> Inode {
        let is_a_snapshot = ino.is_read_only() && ino == Ino::ROOT.within(ino.tree());
        Inode { parent: if is_a_snapshot { Ino::SNAPSHOTS } else { self.parent.within(ino.tree()) }, ..self }
    }

    pub fn is_directory(&self) -> bool {
        self.kind() == Kind::Directory
    }

    pub(super) fn parse(bytes: &[u8]) -> Result<Inode> {
        Some(wire::decode::<Inode>(bytes)?)
            .filter(|inode| inode.size <= MAX_SIZE && inode.kind() != Kind::Unknown)
            .ok_or(MALFORMED)
    }

    /// What only reads comes through [`Fs::look`](super::Fs::look), and so with the number that keys have.
    pub(super) fn load(txn: &Txn, ino: Ino) -> Step<Inode> {
        if ino.is_read_only() {
            return Err(Errno::ROFS.into());
        }
        let inode = if ino == GLOBAL { None } else { txn.get(&key(ino, Part::Inode, &[]), Inode::parse)? };
        Ok(inode.ok_or(Errno::NOENT)?)
    }

    pub(super) fn load_file(txn: &Txn, ino: Ino) -> Step<Inode> {
        let inode = Inode::load(txn, ino)?;
        match inode.kind() {
            Kind::RegularFile => Ok(inode),
            Kind::Directory => Err(Errno::ISDIR.into()),
            _ => Err(Errno::INVAL.into()),
        }
    }

    pub(super) fn load_directory(txn: &Txn, ino: Ino) -> Step<Inode> {
        Some(Inode::load(txn, ino)?).filter(Inode::is_directory).ok_or(Errno::NOTDIR.into())
    }

    pub(super) fn save(&self, txn: &mut Txn, ino: Ino) -> Step<()> {
        txn.set(key(ino, Part::Inode, &[]), Some(wire::encode(self).into()))
    }

    pub(super) fn mark_modified(&mut self) {
        self.ctime = Time::now();
        self.mtime = self.ctime;
    }

    /// Without group execute, the setgid bit grants nothing, and stays for members of the group.
    pub(super) fn drop_privileges(&mut self) {
        if !self.is_directory() {
            self.mode &= !(libc::S_ISUID | if self.mode & libc::S_IXGRP == 0 { 0 } else { libc::S_ISGID });
        }
    }
}

#[derive(Default, BorshSerialize, BorshDeserialize)]
pub(super) struct Counters {
    pub last: Ino,
    pub inodes: u64,
}

impl Counters {
    pub fn load(txn: &Txn) -> Step<Counters> {
        Ok(txn.get(&key(GLOBAL, Part::Inode, &[]), wire::decode)?.unwrap_or_default())
    }

    fn save(&self, txn: &mut Txn) -> Step<()> {
        txn.set(key(GLOBAL, Part::Inode, &[]), Some(wire::encode(self).into()))
    }
}

pub(super) fn allocate(txn: &mut Txn) -> Step<Ino> {
    let Counters { last, inodes } = Counters::load(txn)?;
    let last = Some(Ino(last.0.saturating_add(1))).filter(|next| !next.is_read_only()).ok_or(Errno::NOSPC)?;
    Counters { last, inodes: inodes.saturating_add(1) }.save(txn).map(|()| last)
}

/// Counts an inode that keeps its number. No number up to `last` is given out.
pub(super) fn count_kept(txn: &mut Txn, last: Ino) -> Step<()> {
    let counters = Counters::load(txn)?;
    Counters { last: last.max(counters.last), inodes: counters.inodes.saturating_add(1) }.save(txn)
}

pub(super) fn free(txn: &mut Txn, ino: Ino) -> Step<()> {
    let counters = Counters::load(txn)?;
    Counters { inodes: counters.inodes.saturating_sub(1), ..counters }.save(txn)?;
    txn.set(key(ino, Part::Inode, &[]), None)
}
