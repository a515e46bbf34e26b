//! The files of `--cache-dir`: a sparse one for each segment, within a bound. Nothing in it is trusted or synced, and no
//! error here reaches a reader. Data never pushes metadata out.

use std::fs::{DirBuilder, File};
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use crate::base::sync::Mutex;
use lru::LruCache;

use crate::backing::{self, SegmentId};
use crate::base::wire;

/// Each counts as at least that part of the bound, which bounds the memory for their list.
const MAX_FILES: u64 = 1 << 18;
/// What a filesystem may add to a write, at its two ends and for the file's map.
const SLACK: u64 = 3 * 4096;
/// By whether it is metadata.
const ENDINGS: [&str; 2] = ["data", "meta"];

struct Files {
    /// The bytes that each takes, by whether it is metadata.
    kinds: [LruCache<SegmentId, u64>; 2],
    bytes: u64,
    /// What the writes that are under way may add, by whether it is metadata.
    promised: [u64; 2],
    /// Deleting one of these would free nothing yet, and waste the write.
    being_written: Vec<SegmentId>,
}

pub struct CacheDir {
    path: PathBuf,
    bound: u64,
    files: Mutex<Files>,
    /// Of its filesystem, which may be unmounted while we run.
    device: u64,
}

fn parse(name: &str) -> Option<(SegmentId, bool)> {
    let (id, ending) = name.split_once('.')?;
    let kind = ENDINGS.iter().position(|known| *known == ending)?;
    Some((wire::decode(&hex::decode(id).ok().filter(|bytes| bytes.len() == 17)?).ok()?, kind == 1))
}

/// Only a regular file that has no other name.
fn open(path: &Path, writing: bool) -> io::Result<File> {
    let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK | libc::O_NOCTTY;
    let file = File::options().read(true).write(writing).create(writing).mode(0o600).custom_flags(flags).open(path)?;
    let found = file.metadata()?;
    if found.is_file() && found.nlink() == 1 { Ok(file) } else { Err(io::ErrorKind::InvalidData.into()) }
}

fn make_directory(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)
}

impl CacheDir {
    /// Takes over what an earlier mount has left in `path`.
    pub fn new(path: PathBuf, bound: u64) -> io::Result<CacheDir> {
        let files = Mutex::new(Files {
            kinds: [LruCache::unbounded(), LruCache::unbounded()],
            bytes: 0,
            promised: [0; 2],
            being_written: Vec::new(),
        });
        make_directory(&path)?;
        let cache = CacheDir { device: path.metadata()?.dev(), path, bound, files };
        let known = |entry: std::fs::DirEntry| Some((entry.metadata().ok()?, parse(entry.file_name().to_str()?)?));
        let found = cache.path.read_dir()?.flatten().filter_map(known);
        let mut found: Vec<_> =
            found.map(|(file, name)| ((file.mtime(), file.mtime_nsec()), name, file.blocks() * 512)).collect();
        found.sort_unstable();
        let mut files = cache.files.lock();
        found.into_iter().for_each(|(_, (id, is_metadata), bytes)| cache.note(&mut files, id, is_metadata, bytes));
        while files.bytes > bound && cache.evict(&mut files, true) {}
        drop(files);
        Ok(cache)
    }

    /// After it has been deleted, but not under a bare mountpoint.
    fn make_again(&self) -> io::Result<()> {
        let nearest = self.path.ancestors().find_map(|path| path.metadata().ok());
        nearest.filter(|found| found.dev() == self.device).ok_or(io::ErrorKind::NotFound)?;
        make_directory(&self.path)
    }

    fn path_of(&self, id: SegmentId, is_metadata: bool) -> PathBuf {
        self.path.join(format!("{}.{}", hex::encode(wire::encode(&id)), ENDINGS[usize::from(is_metadata)]))
    }

    fn note(&self, files: &mut Files, id: SegmentId, is_metadata: bool, bytes: u64) {
        let bytes = bytes.max(self.bound / MAX_FILES);
        files.bytes += bytes;
        files.bytes -= files.kinds[usize::from(is_metadata)].put(id, bytes).unwrap_or(0);
    }

    fn delete(&self, files: &mut Files, id: SegmentId, is_metadata: bool) {
        if let Some(bytes) = files.kinds[usize::from(is_metadata)].pop(&id) {
            files.bytes -= bytes;
            // Someone else may have been quicker.
            let _ = std::fs::remove_file(self.path_of(id, is_metadata));
        }
    }

    /// Says whether there was a file that may go.
    fn evict(&self, files: &mut Files, for_metadata: bool) -> bool {
        let oldest =
            |is_metadata: bool| files.kinds[usize::from(is_metadata)].peek_lru().map(|(&id, _)| (id, is_metadata));
        let victim = oldest(false).or_else(|| oldest(true).filter(|_| for_metadata));
        victim.map(|(id, is_metadata)| self.delete(files, id, is_metadata)).is_some()
    }

    /// For when the drive fills before the bound does. Metadata stays, since data that is being written may be the cause.
    fn evict_idle_data(&self) -> bool {
        let files = &mut *self.files.lock();
        let victim = files.kinds[0].iter().rev().map(|(&id, _)| id).find(|id| !files.being_written.contains(id));
        victim.map(|id| self.delete(files, id, false)).is_some()
    }

    pub(super) fn open(&self, id: SegmentId) -> Option<File> {
        let kind = self.files.lock().kinds.iter_mut().position(|files| files.get(&id).is_some())?;
        open(&self.path_of(id, kind == 1), false).ok()
    }

    pub(super) fn remove(&self, id: SegmentId) {
        let files = &mut *self.files.lock();
        [false, true].into_iter().for_each(|is_metadata| self.delete(files, id, is_metadata));
    }

    /// Says whether `needed` more bytes fit the bound, once others have made way.
    fn make_room(&self, files: &mut Files, is_metadata: bool, needed: u64) -> bool {
        while files.bytes + files.promised.iter().sum::<u64>() + needed > self.bound {
            let is_full_without_new_data = files.bytes + files.promised[1] + needed > self.bound;
            if needed > self.bound || !self.evict(files, is_metadata && is_full_without_new_data) {
                return false;
            }
        }
        true
    }

    pub(super) fn write(&self, id: SegmentId, is_metadata: bool, offset: u64, bytes: &[u8]) {
        let (kind, needed, mut files) = (usize::from(is_metadata), bytes.len() as u64 + SLACK, self.files.lock());
        if !self.make_room(&mut files, is_metadata, needed) {
            return;
        }
        files.promised[kind] += needed;
        files.being_written.push(id);
        drop(files);
        let path = self.path_of(id, is_metadata);
        let file = open(&path, true).or_else(|_| self.make_again().and_then(|()| open(&path, true)));
        let written = file.and_then(|file| {
            loop {
                match file.write_all_at(bytes, offset) {
                    Err(error) if !backing::is_full(&error) => return Err(error),
                    Err(_) if self.evict_idle_data() => {}
                    // The part that has fitted is of use too.
                    _ => return file.metadata(),
                }
            }
        });
        let files = &mut *self.files.lock();
        files.promised[kind] -= needed;
        if let Some(at) = files.being_written.iter().position(|&other| other == id) {
            files.being_written.swap_remove(at);
        }
        self.note(files, id, is_metadata, written.as_ref().map_or(0, |file| file.blocks() * 512));
        if written.is_err() {
            self.delete(files, id, is_metadata);
        }
    }
}
