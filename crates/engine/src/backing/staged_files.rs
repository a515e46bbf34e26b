//! Holds the files that background work has staged, until they are published. Otherwise the kernel could forget an error in
//! writing one out, or its drive could come back as the same one, and a torn shard would pass for whole.

use std::collections::BTreeMap;
use std::os::fd::OwnedFd;
use std::time::Instant;

use parking_lot::Mutex;

use super::{GIVE_UP, SegmentId};

/// It bounds the descriptors. Further files have to be written out before they are closed.
const MOST: usize = 32;

#[derive(Default)]
pub struct StagedFiles(Mutex<BTreeMap<SegmentId, (OwnedFd, Instant)>>);

impl StagedFiles {
    pub fn has_room(&self) -> bool {
        self.0.lock().len() < MOST
    }

    pub fn hold(&self, id: SegmentId, file: OwnedFd) {
        self.0.lock().insert(id, (file, Instant::now()));
    }

    pub fn release(&self, id: SegmentId) {
        // Closing may wait for the drive, so the lock goes first.
        let held = self.0.lock().remove(&id);
        drop(held);
    }

    /// So that the owner can unmount a drive that has failed before its files were published.
    pub fn release_abandoned(&self) {
        let mut all = self.0.lock();
        let is_abandoned = all.values().all(|(_, since)| since.elapsed() > GIVE_UP);
        let abandoned = is_abandoned.then(|| std::mem::take(&mut *all));
        drop(all);
        drop(abandoned);
    }
}

#[test]
fn staged_files_are_held_up_to_a_limit_until_they_are_published_or_deleted() {
    use super::{Backing, Local, Name, ShardDir};

    let top = tempfile::tempdir().unwrap();
    let (backing, shard_dir) = (Local::new(top.path()), ShardDir::default());
    let expected = || backing.probe(shard_dir).unwrap().stamp.as_expected(shard_dir);
    let held = || {
        let open = std::fs::read_dir("/proc/self/fd").unwrap().filter_map(|entry| entry.ok()?.path().read_link().ok());
        open.filter(|path| path.starts_with(top.path()) && !path.is_dir()).count()
    };
    backing.make_subdirs(expected()).unwrap();
    let ids: Vec<SegmentId> = (1..MOST as u64 + 5).map(SegmentId::first_with).collect();
    ids.iter().for_each(|&id| backing.stage(expected(), id, b"shard").unwrap());
    assert_eq!(held(), MOST);
    backing.delete(expected(), Name::Shard(ids[0])).unwrap();
    backing.publish(expected(), &ids[1..]).unwrap();
    assert_eq!(held(), 0);
}
