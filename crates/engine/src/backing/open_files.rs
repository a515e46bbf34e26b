//! The files that a local backing keeps open: shards, to read them without a drive's thread, and the log.
//!
//! Nothing here may block. So files are kept only where they [can be read from the cache](super::page_cache).

use std::fs::File;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use lru::LruCache;
use parking_lot::Mutex;
use rustix::fs::{Mode, OFlags, ResolveFlags};
use rustix::process::{Resource, getrlimit};

use super::local_files::SAFE;
use super::page_cache::{can_read_cached, read_cached};
use super::{Expected, Name, SegmentId, parts};

const MAX_FILES: NonZeroUsize = NonZeroUsize::new(128).unwrap();
const KEEP_OPEN: Duration = Duration::from_millis(200);

/// How many more shards all backings together may keep open. The rest of the process's descriptors is for their threads.
static ALLOWANCE: LazyLock<AtomicU64> =
    LazyLock::new(|| AtomicU64::new(getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX) / 4));

/// It has one of the [`ALLOWANCE`].
struct KeptShard(File);

impl Drop for KeptShard {
    fn drop(&mut self) {
        ALLOWANCE.fetch_add(1, Ordering::Relaxed);
    }
}

type Shards = LruCache<SegmentId, Arc<KeptShard>>;

/// If the allowance is used up, one of the same backing's `shards` has to make way.
fn keep(shards: &mut Shards, id: SegmentId, file: File) -> Option<Arc<KeptShard>> {
    while ALLOWANCE.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |left| left.checked_sub(1)).is_err() {
        shards.pop_lru()?;
    }
    let kept = Arc::new(KeptShard(file));
    shards.put(id, kept.clone());
    Some(kept)
}

struct Kept {
    /// The directory of the subdirs.
    shard_dir: Option<Arc<OwnedFd>>,
    files: Shards,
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
        if (device.is_some() && device == proven) || can_read_cached(&file, offset) {
            let mut kept = self.0.lock();
            kept.device = device;
            keep(&mut kept.files, id, file);
            (kept.shard_dir, kept.used) = (Some(Arc::new(shard_dir)), Instant::now());
        }
    }

    /// Says whether all of `spans` could be had.
    pub fn read(&self, id: SegmentId, spans: &[Range<u64>], into: &mut [u8]) -> bool {
        let mut kept = self.0.lock();
        // Opening under the lock keeps a file that is being replaced from slipping past `forget`.
        let Kept { shard_dir, files, used, .. } = &mut *kept;
        let known = files.get(&id).cloned();
        let Some(file) = known.or_else(|| keep(files, id, open_cached(shard_dir.as_deref()?, id)?)) else {
            return false;
        };
        *used = Instant::now();
        drop(kept);
        parts(spans, into).all(|(offset, part)| read_cached(&file.0, offset, part))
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
        if can_read_cached(&file, 0) {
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
