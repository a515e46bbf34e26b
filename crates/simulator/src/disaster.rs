//! Shards past n − k that go for a while. Reads then give right bytes or an error, and nothing is destroyed that the
//! shards could still save when they come back.

use std::sync::Arc;

use rand::RngExt;
use rand::seq::IndexedRandom;

use super::disk::Disk;
use super::model;
use super::run::{Emergency, Outcome, Run};
use regenfs_engine::backing::{Name, SegmentId};
use regenfs_engine::pool::{Descriptor, Purpose};
use regenfs_engine::store::CommitView;

/// The shards that are away, each with its disk.
pub struct TakenShards(Vec<(Arc<Disk>, Name, Arc<Vec<u8>>)>);

/// Rots the first block of each segment that holds pages of the ledger, in all of its shards. A head keeps its checkpoint, if that
/// lies further on.
pub fn spoil_the_ledger(disks: &[Arc<Disk>], view: &CommitView) -> Outcome {
    let all = view.segments(SegmentId::FIRST, None, usize::MAX).map_err(|error| error.to_string())?;
    for segment in all.iter().filter(|segment| matches!(segment.purpose, Purpose::Head | Purpose::Ledger)) {
        for disk in disks {
            if let Some(shard) = disk.state.lock().image.files.get_mut(&Name::Shard(segment.id)) {
                segment.rows_in_mut(&mut Arc::make_mut(shard)[..]).for_each(|row| row[0] ^= 1);
            }
        }
    }
    Ok(())
}

impl Run {
    /// More shards than a few segments of those that `may_suffer` can spare, each with its disk.
    pub fn too_many_shards(&mut self, may_suffer: impl Fn(&Descriptor) -> bool) -> Outcome<Vec<(Arc<Disk>, Name)>> {
        let segments = self.service.fs().store().commit_view().segments(SegmentId::FIRST, None, usize::MAX);
        let (mut all, count) = (segments.map_err(|error| error.to_string())?, self.rng.random_range(1..4));
        all.retain(may_suffer);
        let mut segments: Vec<&Descriptor> = all.sample(&mut self.rng, count).collect();
        for chosen in segments.clone() {
            let twin = all.iter().find(|other| other.id == chosen.id.twin() && !segments.contains(other));
            segments.extend(twin.filter(|_| self.rng.random_bool(0.6)));
        }
        let mut shards = Vec::new();
        for descriptor in segments {
            let name = Name::Shard(descriptor.id);
            let holders: Vec<&Arc<Disk>> =
                self.disks.iter().filter(|disk| disk.state.lock().image.files.contains_key(&name)).collect();
            let count = self.rng.random_range(descriptor.params.can_lose() + 1..=descriptor.params.n());
            shards.extend(holders.sample(&mut self.rng, count).map(|&disk| (disk.clone(), name)));
        }
        Ok(shards)
    }

    pub fn take_shards_away(&mut self, may_suffer: impl Fn(&Descriptor) -> bool) -> Outcome<TakenShards> {
        let take = |(disk, name): (Arc<Disk>, Name)| {
            let bytes = disk.state.lock().image.files.remove(&name)?;
            Some((disk, name, bytes))
        };
        let taken: Vec<_> = self.too_many_shards(may_suffer)?.into_iter().filter_map(take).collect();
        self.note(format_args!("{} shards are taken away", taken.len()));
        self.emergency = Some(Emergency::LostSegments);
        Ok(TakenShards(taken))
    }

    /// The segment that holds the first bytes of a file, once they are committed.
    pub fn first_segment_of(&self, path: &str) -> Option<SegmentId> {
        let fs = self.service.fs();
        let places = model::find(fs, path).and_then(|ino| fs.places(ino, 0)).ok()?;
        places.found.first().map(|place| place.descriptor.id)
    }

    pub fn give_shards_back(&mut self, taken: TakenShards) {
        taken.0.into_iter().for_each(|(disk, name, bytes)| _ = disk.state.lock().image.files.insert(name, bytes));
        (self.emergency, self.fragile) = (None, true);
    }

    pub fn lose_segments_for_a_while(&mut self) -> Outcome {
        if self.fragile || !self.impaired.is_empty() {
            return Ok(());
        }
        let taken = self.take_shards_away(|_| true)?;
        // They will come back, so their room is not free meanwhile.
        taken.0.iter().for_each(|(disk, _, bytes)| disk.state.lock().size -= bytes.len() as u64);
        (0..25).try_for_each(|_| self.work())?;
        self.verify()?;
        taken.0.iter().for_each(|(disk, _, bytes)| disk.state.lock().size += bytes.len() as u64);
        self.give_shards_back(taken);
        self.verify()?;
        // As `repair` does.
        self.service.request_comparison();
        self.heal()
    }
}
