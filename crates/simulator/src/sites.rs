//! The owner names sites, and `status` must never say that more of them may be lost than may.

use rand::RngExt;
use rand::seq::IteratorRandom;
use regenfs_engine::backing::SegmentId;

use super::run::{Outcome, Run, ensure};

impl Run {
    pub fn name_a_site(&mut self) -> Outcome {
        let members = &self.service.fs().pool().members;
        let count = self.rng.random_range(1..=members.roster().members.len());
        for member in members.roster().members.into_keys().sample(&mut self.rng, count) {
            members.set_site(member, ["a", "b", "c", "d"][self.rng.random_range(0..4)]);
        }
        self.check_the_sites()
    }

    pub fn check_the_sites(&self) -> Outcome {
        let Some(promised) = self.service.status().can_lose_sites.filter(|&count| count > 0) else { return Ok(()) };
        let (sites, here) = (self.pool().members.sites(), self.pool().members.readable());
        // What an outage hides cannot be checked.
        let all = self.service.fs().store().commit_view().segments(SegmentId::FIRST, None, usize::MAX);
        all.unwrap_or_default().iter().try_for_each(|descriptor| {
            let held = descriptor.members() & here;
            let can_lose = sites.spread(held).can_lose(held.len().saturating_sub(descriptor.params.k()));
            ensure(can_lose >= promised, || format!("{promised} sites may go, but not for {descriptor:?}"))
        })
    }
}
