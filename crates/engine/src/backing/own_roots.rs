//! Tells our own root writes from another writer's, so that a commit of ours breaks no fence of ours.

use std::collections::VecDeque;

/// A shard's write outlasts fewer commits than this, or is tried again.
const REMEMBERED: usize = 256;

/// Stamps of the roots, oldest first, between which only we have written.
#[derive(Default)]
pub struct OwnRoots(VecDeque<u64>);

impl OwnRoots {
    pub fn note_write(&mut self, before: u64, after: u64) {
        if self.0.back() != Some(&before) {
            self.0 = [before].into();
        }
        if self.0.len() == REMEMBERED {
            self.0.pop_front();
        }
        self.0.push_back(after);
    }

    /// Whether no other writer has changed the roots since they had the stamp `fence`.
    pub fn is_unbroken(&self, fence: u64, now: u64) -> bool {
        fence == now || (self.0.back() == Some(&now) && self.0.contains(&fence))
    }
}

#[cfg(test)]
mod tests {
    use crate::backing::{Backing, Local, Name, SegmentId, ShardDir, is_moved};

    #[test]
    fn a_fence_holds_through_our_own_root_writes_and_through_no_other_writer_s() {
        let top = tempfile::tempdir().unwrap();
        let [ours, theirs] = [(); 2].map(|()| Local::new(top.path()));
        let expected = || ours.probe(ShardDir::default()).unwrap().stamp.as_expected(ShardDir::default());
        ours.make_subdirs(expected()).unwrap();
        // Each is longer than the last, so that the stamps differ however coarse the clock is.
        let write_root =
            |writer: &Local, len: usize| writer.overwrite(expected(), Name::ROOTS[0], 0, &vec![7; len]).unwrap();
        let fenced = expected().fenced(write_root(&ours, 1));
        let shard = Name::Shard(SegmentId::default());
        (2..5).for_each(|len| _ = write_root(&ours, len));
        ours.put(fenced, shard, b"ours").unwrap();
        write_root(&theirs, 5);
        write_root(&ours, 6);
        let writes = [
            ours.put(fenced, shard, b"late"),
            ours.delete(fenced, shard),
            ours.overwrite(fenced, Name::Format1Log, 0, b"late").map(|_| ()),
        ];
        assert!(writes.iter().all(|outcome| outcome.as_ref().is_err_and(is_moved)));
        assert_eq!(std::fs::read(top.path().join("shards-00000000/0").join(shard.file())).unwrap(), b"ours");
        assert_eq!(top.path().join("shards-00000000/0").read_dir().unwrap().count(), 1);
    }
}
