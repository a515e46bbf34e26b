//! What every kind of backing can do.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::time::Duration;

use borsh::{BorshDeserialize, BorshSerialize};

use super::names::{Folder, Name, SegmentId, ShardDir, TopListing};
use super::proof::Challenge;
use crate::base::buffer::Buffer;
use crate::base::disks::Disks;
use crate::base::nameplate::Nameplate;
use crate::code::gf::{Gf256, Matrix};

/// A page of a listing goes through this many entries: a fifth of a second on a cold drive, and one request to a bucket.
pub const LISTED_AT_ONCE: usize = 1000;
/// A listing stops here, whatever a directory holds.
pub const MAX_PAGES: usize = 4096;

/// Where a listing goes on. Only the backing that gave it knows what it means.
pub type Bookmark = Vec<u8>;

/// One page of a listing, in no order.
#[derive(Default, BorshSerialize, BorshDeserialize)]
pub struct Listing {
    pub names: Vec<Name>,
    pub rest: Option<Bookmark>,
}

pub(super) fn fingerprint(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

/// Where a backing is, as a pool records it.
#[derive(Clone, Debug, Default, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Place {
    /// Canonical, or a URL.
    pub path: Vec<u8>,
    /// Of the filesystem that holds it. Empty for a bucket.
    pub mountpoint: Vec<u8>,
}

impl Place {
    pub fn path(&self) -> PathBuf {
        <std::ffi::OsString as std::os::unix::ffi::OsStringExt>::from_vec(self.path.clone()).into()
    }
}

/// Fingerprints, each of which changes when its part of a backing does.
#[derive(Clone, Copy, Debug, Default, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Stamp {
    /// Which directory the path leads to.
    pub directory: u64,
    /// Which labels and shard directories exist.
    pub layout: u64,
    /// The labels, and the names beside them.
    pub labels: u64,
    pub roots: u64,
    /// The names in the subdirs, and in the parts that were used last.
    pub shards: u64,
    /// Whether every shard directory exists.
    pub has_subdirs: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Space {
    pub size: u64,
    pub free: u64,
    /// The same for backings that share their space.
    pub device: u64,
}

impl Space {
    /// For a backing that has no size to report.
    pub fn unlimited(device: u64) -> Space {
        Space { size: 1 << 50, free: 1 << 50, device }
    }
}

/// Where a backing is, and what the top of it holds.
#[derive(Clone, BorshSerialize, BorshDeserialize)]
pub struct Overview {
    pub place: Place,
    pub contents: TopListing,
}

#[derive(Clone, Copy, BorshSerialize, BorshDeserialize)]
pub struct Probe {
    pub stamp: Stamp,
    pub space: Space,
}

/// The backing that a request is meant for. If the path now leads elsewhere the request fails
/// with [`moved`], so that nothing is written to a bare mountpoint or a stranger's drive.
#[derive(Clone, Copy, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Expected {
    pub shard_dir: ShardDir,
    pub directory: u64,
    pub layout: u64,
    /// A write is made only while this is [`Stamp::roots`], so that it cannot follow another writer's claim.
    #[borsh(skip)]
    pub fence: Option<u64>,
}

impl Stamp {
    pub fn as_expected(self, shard_dir: ShardDir) -> Expected {
        Expected { shard_dir, directory: self.directory, layout: self.layout, fence: None }
    }
}

impl Expected {
    pub fn fenced(self, roots: u64) -> Expected {
        Expected { fence: Some(roots), ..self }
    }

    pub(super) fn unfenced(self) -> Expected {
        Expected { fence: None, ..self }
    }

    /// Fails if the fence forbids a write under these roots.
    pub fn check_fence(self, roots: u64) -> io::Result<()> {
        if self.fence.is_none_or(|fence| fence == roots) { Ok(()) } else { Err(moved()) }
    }
}

/// Whether a bucket can refuse a write because the object has changed.
#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ConditionalWrites {
    Yes,
    /// Only if the ETag is sent without its quotes.
    Unquoted,
    No,
}

pub fn moved() -> io::Error {
    io::Error::new(io::ErrorKind::StaleNetworkFileHandle, "the backing has changed")
}

pub fn is_moved(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StaleNetworkFileHandle | io::ErrorKind::NotConnected)
}

/// Whether this machine's own permissions forbid it. A bucket's refusal has no such number.
pub fn is_denied(error: &io::Error) -> bool {
    error.raw_os_error() == Some(libc::EACCES)
}

pub fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

/// The start of each span, with its part of `into`.
pub fn parts<'a>(spans: &'a [Range<u64>], mut into: &'a mut [u8]) -> impl Iterator<Item = (u64, &'a mut [u8])> {
    spans.iter().map_while(move |span| Some((span.start, into.split_off_mut(..(span.end - span.start) as usize)?)))
}

/// Fills `part` from `bytes`, and with zeros where they end. Returns how many there were.
pub fn fill(part: &mut [u8], bytes: &[u8]) -> usize {
    let count = part.len().min(bytes.len());
    part[..count].copy_from_slice(&bytes[..count]);
    part[count..].fill(0);
    count
}

/// A write is durable when it returns, unless it is only staged.
pub trait Backing: Send + Sync {
    fn look(&self) -> io::Result<Overview>;

    /// Cheap, and wakes no drive.
    fn probe(&self, shard_dir: ShardDir) -> io::Result<Probe>;

    /// How long a backing that seems well may go without a probe.
    fn probe_interval(&self) -> Duration {
        Duration::ZERO
    }

    /// Whether requests cross a network, so that many must be under way at once.
    fn is_remote(&self) -> bool {
        false
    }

    /// The drives under it as of the last probe, where more is known of them than [`Space::device`] says.
    fn disks(&self) -> Option<Disks> {
        None
    }

    /// The model and serial number of those drives.
    fn nameplate(&self) -> Option<Nameplate> {
        None
    }

    /// Of a bucket.
    fn endpoint(&self) -> Option<String> {
        None
    }

    /// For how many seconds its far end has last said that it keeps what is deleted or overwritten.
    fn retention(&self) -> Option<u64> {
        None
    }

    /// Whether a sync takes about as long as a seek, or longer, so that programs gain by sharing them.
    fn has_slow_syncs(&self) -> bool {
        false
    }

    /// Whether a fence holds for writing and deleting shards too, and so is worth asking for.
    fn fences_shards(&self) -> bool {
        true
    }

    /// Makes the backing's own directory, and any above it.
    fn create(&self) -> io::Result<()>;

    /// Makes the shard directories.
    fn make_subdirs(&self, expected: Expected) -> io::Result<()>;

    /// Removes them again, if they are empty.
    fn remove_subdirs(&self, _expected: Expected) -> io::Result<()> {
        Ok(())
    }

    /// Fills `into` with the `spans` of a file, one after the other, and returns how many bytes
    /// there were. Those that are not there, or cannot be read, are zero.
    fn read(&self, expected: Expected, name: Name, spans: &[Range<u64>], into: &mut [u8]) -> io::Result<usize>;

    /// As `read`, for bytes that memory need not hold afterwards.
    fn read_once(&self, expected: Expected, name: Name, spans: &[Range<u64>], into: &mut [u8]) -> io::Result<usize> {
        self.read(expected, name, spans, into)
    }

    /// As `read`, if all of it can be had without waiting.
    fn read_now(&self, _id: SegmentId, _spans: &[Range<u64>], _into: &mut [u8]) -> bool {
        false
    }

    /// Whether [`Self::project`] is there, to spare the network.
    fn computes(&self) -> bool {
        false
    }

    /// Fills `into` with `projection` times the rows of a shard.
    fn project(
        &self,
        _expected: Expected,
        _id: SegmentId,
        _projection: &Matrix<Gf256>,
        _into: &mut [u8],
    ) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// Whether [`Self::prove`] spares the network.
    fn proves(&self) -> bool {
        false
    }

    /// Answers a valid `challenge` from what the medium holds of a shard.
    fn prove(&self, expected: Expected, id: SegmentId, challenge: Challenge) -> io::Result<Buffer> {
        let (name, mut shard) = (Name::Shard(id), Buffer::new(id.header_len() + challenge.len_of_rows()));
        self.uncache(expected, name);
        self.read_once(expected, name, std::slice::from_ref(&(0..shard.len() as u64)), &mut shard)?;
        let (header, rows) = shard.split_at(id.header_len());
        Ok(challenge.answer(header, rows.chunks(challenge.row_len as usize)).into())
    }

    /// Makes or replaces a file: all of it, or nothing.
    fn put(&self, expected: Expected, name: Name, bytes: &[u8]) -> io::Result<()>;

    /// Writes a shard that counts only after [`Self::publish`], so that many can share their syncs.
    fn stage(&self, expected: Expected, id: SegmentId, bytes: &[u8]) -> io::Result<()>;

    /// Ends the `put` of each staged shard. After an error, any of them may be there.
    fn publish(&self, expected: Expected, ids: &[SegmentId]) -> io::Result<()>;

    /// As [`Self::stage`], for a shard that a program waits for. The result has to live until it is published. Otherwise an
    /// error in writing it out could be forgotten, or its drive come back as the same one, and a torn shard pass for whole.
    fn stage_awaited(&self, expected: Expected, id: SegmentId, bytes: &[u8]) -> io::Result<Option<OwnedFd>> {
        self.stage(expected, id, bytes).map(|()| None)
    }

    /// As [`Self::publish`], for those. They stay in the page cache.
    fn publish_awaited(&self, expected: Expected, ids: &[SegmentId]) -> io::Result<()> {
        self.publish(expected, ids)
    }

    /// Has the system forget what it holds of a file in memory, so that the next read gets what is on the medium.
    fn uncache(&self, _expected: Expected, _name: Name) {}

    /// Writes in place, which needs no free space but may tear. Only offset 0 makes a file.
    /// Returns [`Stamp::roots`] as the write left it.
    fn overwrite(&self, expected: Expected, name: Name, offset: u64, bytes: &[u8]) -> io::Result<u64>;

    /// Whether [`Self::overwrite`] takes offsets other than 0.
    fn appends(&self) -> bool {
        true
    }

    /// For a bucket, once a root has been written to it.
    fn conditional_writes(&self) -> Option<ConditionalWrites> {
        None
    }

    /// While the result lives, the backing's filesystem cannot be unmounted.
    fn hold(&self) -> Option<OwnedFd> {
        None
    }

    /// [`Stamp::roots`] alone.
    fn roots_stamp(&self, expected: Expected) -> io::Result<u64> {
        Ok(self.probe(expected.shard_dir)?.stamp.roots)
    }

    /// A file that is not there is no error. Deleting need not be durable.
    fn delete(&self, expected: Expected, name: Name) -> io::Result<()>;

    /// The shards and logs in a folder. With `tidy`, also removes what interrupted writes left there.
    fn list(&self, expected: Expected, folder: Folder, from: Option<Bookmark>, tidy: bool) -> io::Result<Listing>;

    /// The parts in a subdir, in no order. Only salvage asks, since the ledger tells all others.
    fn list_parts(&self, expected: Expected, subdir: u8) -> io::Result<Vec<Folder>>;

    /// Closes what has not been used of late, so that the drive can be unmounted.
    fn rest(&self) {}
}
