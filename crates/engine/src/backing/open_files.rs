//! The files that a local backing keeps open: shards, to read them without a drive's thread, and the log.
//!
//! Nothing here may block. Files are kept only on a filesystem that has shown that it can say
//! "not without waiting"; on those, opening a cached name and closing cannot hang either.

use std::fs::File;
use std::io::IoSliceMut;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use lru::LruCache;
use parking_lot::Mutex;
use rustix::fs::{Mode, OFlags, ResolveFlags};
use rustix::io::ReadWriteFlags;

use super::{Expected, Name, SegmentId, parts};

const MAX_FILES: NonZeroUsize = NonZeroUsize::new(128).unwrap();
const KEEP_OPEN: Duration = Duration::from_millis(200);
/// How every file of a backing is opened.
pub const SAFE: OFlags = OFlags::NOFOLLOW.union(OFlags::NONBLOCK).union(OFlags::CLOEXEC).union(OFlags::NOCTTY);

struct Kept {
    /// The directory of the subdirs.
    shard_dir: Option<Arc<OwnedFd>>,
    files: LruCache<SegmentId, Arc<File>>,
    /// That of the last file, which could be read without waiting.
    device: Option<u64>,
    log: Option<(Expected, File)>,
    used: Instant,
}

pub struct OpenFiles(Mutex<Kept>);

/// Reading would otherwise write to the drive, and record what was read. Only a file's owner may ask for this.
pub fn spare_access_time(file: &File) {
    let _ = rustix::fs::fcntl_setfl(file, OFlags::NONBLOCK | OFlags::NOATIME);
}

fn read_cached(file: &File, offset: u64, into: &mut [u8]) -> rustix::io::Result<usize> {
    rustix::io::preadv2(file, &mut [IoSliceMut::new(into)], offset, ReadWriteFlags::NOWAIT)
}

fn open_cached(shard_dir: &OwnedFd, id: SegmentId) -> Option<File> {
    let path = format!("{}/{}", id.folder().path(), Name::Shard(id).file());
    let resolve = ResolveFlags::CACHED | ResolveFlags::NO_SYMLINKS | ResolveFlags::NO_XDEV;
    let file = File::from(rustix::fs::openat2(shard_dir, path, SAFE, Mode::empty(), resolve).ok()?);
    file.metadata().is_ok_and(|found| found.is_file()).then_some(file).inspect(spare_access_time)
}

impl OpenFiles {
    pub fn new() -> OpenFiles {
        OpenFiles(Mutex::new(Kept {
            shard_dir: None,
            files: LruCache::new(MAX_FILES),
            device: None,
            log: None,
            used: Instant::now(),
        }))
    }

    /// `file` lies below `shard_dir`, and has just been read at `offset`.
    pub fn offer(&self, shard_dir: OwnedFd, id: SegmentId, file: File, offset: u64) {
        let (device, proven) = (file.metadata().ok().map(|found| found.dev()), self.0.lock().device);
        if (device.is_some() && device == proven) || read_cached(&file, offset, &mut [0]).is_ok() {
            let mut kept = self.0.lock();
            kept.device = device;
            kept.files.put(id, Arc::new(file));
            (kept.shard_dir, kept.used) = (Some(Arc::new(shard_dir)), Instant::now());
        }
    }

    /// Says whether all of `spans` could be had.
    pub fn read(&self, id: SegmentId, spans: &[Range<u64>], into: &mut [u8]) -> bool {
        let mut kept = self.0.lock();
        // Opening under the lock keeps a file that is being replaced from slipping past `forget`.
        let Kept { shard_dir, files, used, .. } = &mut *kept;
        let open = || shard_dir.as_deref().and_then(|shard_dir| open_cached(shard_dir, id)).map(Arc::new).ok_or(());
        let Ok(file) = files.try_get_or_insert(id, open).cloned() else { return false };
        *used = Instant::now();
        drop(kept);
        parts(spans, into).all(|(offset, part)| read_cached(&file, offset, part) == Ok(part.len()))
    }

    /// The shard has been replaced or deleted, perhaps in another directory than the one that is kept.
    pub fn forget(&self, id: SegmentId) {
        let mut kept = self.0.lock();
        let forgotten = (kept.files.pop(&id), kept.shard_dir.take());
        drop(kept);
        drop(forgotten);
    }

    pub fn take_log(&self, expected: Expected) -> Option<File> {
        self.0.lock().log.take().filter(|log| log.0 == expected).map(|log| log.1)
    }

    /// For a log that came from [`Self::take_log`].
    pub fn return_log(&self, expected: Expected, file: File) {
        let mut kept = self.0.lock();
        (kept.log, kept.used) = (Some((expected, file)), Instant::now());
    }

    pub fn offer_log(&self, expected: Expected, file: File) {
        if read_cached(&file, 0, &mut [0]).is_ok() {
            self.return_log(expected, file);
        }
    }

    pub fn close_if_unused(&self) {
        let mut kept = self.0.lock();
        if kept.used.elapsed() >= KEEP_OPEN {
            kept.files.clear();
            (kept.shard_dir, kept.device, kept.log) = (None, None, None);
        }
    }
}
