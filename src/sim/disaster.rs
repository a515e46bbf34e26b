//! Damage past n − k. Reads then give right bytes or an error, the loss is reported, and nothing is
//! destroyed that shards which come back could still save.

use std::sync::Arc;

use rand::RngExt;
use rand::seq::IndexedRandom;

use super::disk::Disk;
use super::recovery::LONG_ENOUGH;
use super::rig;
use super::run::{Emergency, Outcome, Run, ensure};
use crate::backing::{Name, SegmentId};

impl Run {
    /// More shards than a few segments can spare, each with its disk.
    fn too_many_shards(&mut self) -> Outcome<Vec<(Arc<Disk>, Name)>> {
        let segments = self.service.fs().store().commit_view().segments(SegmentId::FIRST, None, usize::MAX);
        let (segments, count) = (segments.map_err(|error| error.to_string())?, self.rng.random_range(1..4));
        let mut shards = Vec::new();
        for descriptor in segments.sample(&mut self.rng, count).collect::<Vec<_>>() {
            let name = Name::Shard(descriptor.id);
            let holders: Vec<&Arc<Disk>> =
                self.disks.iter().filter(|disk| disk.state.lock().image.files.contains_key(&name)).collect();
            let count = self.rng.random_range(descriptor.params.can_lose() + 1..=descriptor.params.n());
            shards.extend(holders.sample(&mut self.rng, count).map(|&disk| (disk.clone(), name)));
        }
        Ok(shards)
    }

    pub fn lose_segments_for_a_while(&mut self) -> Outcome {
        if self.fragile || !self.impaired.is_empty() {
            return Ok(());
        }
        let take = |(disk, name): (Arc<Disk>, Name)| {
            let bytes = disk.state.lock().image.files.remove(&name);
            (disk, name, bytes)
        };
        let taken: Vec<_> = self.too_many_shards()?.into_iter().map(take).collect();
        self.note(format_args!("{} shards are taken away", taken.len()));
        self.emergency = Some(Emergency::LostSegments);
        (0..25).try_for_each(|_| self.work())?;
        self.verify()?;
        for (disk, name, bytes) in taken {
            disk.state.lock().image.files.extend(bytes.map(|bytes| (name, bytes)));
        }
        (self.emergency, self.fragile) = (None, true);
        self.verify()?;
        // As `repair` does.
        self.service.request_comparison();
        self.heal()
    }

    pub fn end_in_ruins(&mut self) -> Outcome {
        self.heal()?;
        if self.fragile || !self.impaired.is_empty() || self.service.fs().store().has_changes() {
            return Ok(());
        }
        for (disk, name) in self.too_many_shards()? {
            let mut state = disk.state.lock();
            let Some(shard) = state.image.files.get_mut(&name).map(Arc::make_mut) else { continue };
            let from = if self.rng.random() { 0 } else { self.rng.random_range(0..shard.len()) };
            self.entropy.fill(&mut shard[from..]);
        }
        self.emergency = Some(Emergency::LostSegments);
        self.verify()?;
        self.start_a_scrub();
        rig::run_until(&self.service, LONG_ENOUGH / 10, || self.pool().members.roster().chores.scrub_from.is_none());
        let is_whole = self.verify()?;
        ensure(is_whole || self.service.status().data_lost, || {
            "files cannot be read, and status reports no loss".into()
        })?;
        match rig::open(&self.disks, self.settings, &self.entropy) {
            Ok(service) => {
                self.service = service;
                self.verify().map(|_| ())
            }
            Err(error) => {
                ensure(error.exit_code() == 4, || format!("the pool is refused as if for another reason: {error}"))
            }
        }
    }
}
