//! The parts of a local backing: directories that are made for their first shard, and go with their last.

use std::io;
use std::num::NonZeroUsize;
use std::os::fd::OwnedFd;

use lru::LruCache;
use parking_lot::Mutex;
use rustix::fs::{self, Mode, OFlags};
use rustix::io::Errno;

use super::Folder;
use super::local_files::{SAFE, Version, identity, make_directory, stat, sync_directory, version};

/// A probe looks at this many, so that it costs the same in a pool of any size.
const WATCHED: NonZeroUsize = NonZeroUsize::new(16).unwrap();

struct Watched {
    versions: LruCache<Folder, Version>,
    changes: u64,
}

pub struct PartDirs {
    /// The directories whose own entry is known to be durable, by their identity.
    durable: Mutex<LruCache<u64, ()>>,
    watched: Mutex<Watched>,
}

/// A part that is not there is `NotFound`, like the shards that would be in it.
pub fn open_part(subdir: &OwnedFd, name: &str) -> io::Result<OwnedFd> {
    match fs::openat(subdir, name, SAFE | OFlags::DIRECTORY, Mode::empty()) {
        Err(Errno::NOTDIR | Errno::LOOP) => Err(Errno::NOENT.into()),
        opened => Ok(opened?),
    }
}

impl PartDirs {
    pub fn new() -> PartDirs {
        let watched = Watched { versions: LruCache::new(WATCHED), changes: 0 };
        PartDirs { durable: Mutex::new(LruCache::new(WATCHED)), watched: Mutex::new(watched) }
    }

    /// Opens a part that outlasts a power cut.
    pub fn make(&self, subdir: &OwnedFd, name: &str) -> io::Result<OwnedFd> {
        let (part, was_there) = match open_part(subdir, name) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                // The new directory may get the inode of an old one.
                self.durable.lock().clear();
                make_directory(subdir, name)?;
                (open_part(subdir, name)?, false)
            }
            opened => (opened?, true),
        };
        let found = identity(&stat(&part, "")?.ok_or(Errno::NOENT)?);
        if !was_there || self.durable.lock().get(&found).is_none() {
            sync_directory(subdir)?;
            self.durable.lock().put(found, ());
        }
        Ok(part)
    }

    /// From now on, a change of its names shows in [`Self::changes`].
    pub fn watch(&self, folder: Folder, part: &OwnedFd) {
        if self.watched.lock().versions.get(&folder).is_none()
            && let Ok(found) = stat(part, "")
        {
            self.watched.lock().versions.put(folder, version(&found));
        }
    }

    /// Counts the times that a watched part was found changed.
    pub fn changes(&self, shard_dir: &OwnedFd) -> io::Result<u64> {
        let folders: Vec<Folder> = self.watched.lock().versions.iter().map(|(&folder, _)| folder).collect();
        for folder in folders {
            let now = version(&stat(shard_dir, &folder.path())?);
            let watched = &mut *self.watched.lock();
            if let Some(known) = watched.versions.peek_mut(&folder) {
                watched.changes += u64::from(std::mem::replace(known, now) != now);
            }
        }
        Ok(self.watched.lock().changes)
    }
}
