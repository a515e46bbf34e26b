//! Holds the files that background work has staged, until they are published. Otherwise the kernel could forget an error in
//! writing one out, or its drive could come back as the same one, and a torn shard would pass for whole.

use std::collections::{BTreeMap, BTreeSet};
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::SegmentId;

/// It bounds the descriptors. Further files have to be written out before they are closed.
const MOST: usize = 32;
/// No step of background work waits so long between two shards, even behind a slow line.
const ABANDONED_AFTER: Duration = Duration::from_secs(3600);

#[derive(Default)]
struct Files {
    /// Those past the limit have no descriptor, and are listed to be given up with the others.
    held: BTreeMap<SegmentId, (Option<OwnedFd>, Instant)>,
    /// These are held no more, and so must not be published.
    given_up: BTreeSet<SegmentId>,
}

/// Closing a file may wait for its drive, so none is closed under the lock.
#[derive(Default)]
pub struct StagedFiles(Mutex<Files>);

impl StagedFiles {
    pub fn has_room(&self) -> bool {
        self.0.lock().held.values().filter(|(file, _)| file.is_some()).count() < MOST
    }

    pub fn hold(&self, id: SegmentId, file: Option<OwnedFd>) {
        self.0.lock().held.insert(id, (file, Instant::now()));
    }

    pub fn release(&self, id: SegmentId) {
        let mut files = self.0.lock();
        files.given_up.remove(&id);
        let held = files.held.remove(&id);
        drop(files);
        drop(held);
    }

    pub fn has_given_up(&self, id: SegmentId) -> bool {
        self.0.lock().given_up.contains(&id)
    }

    /// After each probe, so that the owner can unmount a drive that `has_failed` before its files were published.
    pub fn give_up_what_is_abandoned(&self, has_failed: bool) {
        let mut files = self.0.lock();
        if has_failed || files.held.values().all(|(_, since)| since.elapsed() > ABANDONED_AFTER) {
            let abandoned = std::mem::take(&mut files.held);
            files.given_up.extend(abandoned.keys());
            drop(files);
        }
    }
}
