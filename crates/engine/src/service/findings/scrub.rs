//! What scrubs have checked and mended, and what of that the owner has been told.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::base::clock;
use crate::pool::{BackingReport, Duty, MemberId, Roster};

#[derive(Default)]
pub struct ScrubTally {
    /// In the pass under way, or else the last.
    bytes_checked: u64,
    passes_ended: u64,
    /// Shards written since the last report.
    repaired: u64,
    /// Since when the scrub has been waiting for backings.
    paused_since: Option<Instant>,
    /// Each member's `corrupt_found` at the last report.
    reported: BTreeMap<MemberId, u64>,
    /// What the last pass has found, if that was damage and no event has said so yet.
    bad_news: Option<String>,
}

impl ScrubTally {
    pub fn begin_a_pass(&mut self) {
        self.bytes_checked = 0;
    }

    pub fn count_checked(&mut self, bytes: u64) {
        self.bytes_checked += bytes;
    }

    pub fn count_repaired(&mut self, shards: u64) {
        self.repaired += shards;
    }

    pub fn end_a_pass(&mut self, bad_news: Option<String>) {
        self.passes_ended += 1;
        self.bad_news = bad_news.or(self.bad_news.take());
    }

    pub fn take_bad_news(&mut self) -> Option<String> {
        self.bad_news.take()
    }

    pub fn passes_ended(&self) -> u64 {
        self.passes_ended
    }

    pub fn bytes_checked(&self) -> u64 {
        self.bytes_checked
    }

    pub fn set_paused(&mut self, is_paused: bool) {
        self.paused_since = is_paused.then(|| self.paused_since.unwrap_or_else(clock::now));
    }

    pub fn is_paused(&self) -> bool {
        self.paused_since.is_some()
    }

    pub fn has_paused_for(&self, time: Duration) -> bool {
        self.paused_since.is_some_and(|since| clock::since(since) > time)
    }

    /// Whether it has shown damage since the last report.
    pub fn has_news_of(&self, backing: &BackingReport) -> bool {
        backing.corrupt_found > self.reported.get(&backing.id).copied().unwrap_or(0)
    }

    /// Whether a scrub is under way on a pool that has shown damage since the last report.
    pub fn is_checking_damage(&self, roster: &Roster, backings: &[BackingReport]) -> bool {
        let is_damaged = |backing: &BackingReport| backing.member.duty != Duty::Spare && self.has_news_of(backing);
        roster.chores.scrub_from.is_some() && backings.iter().any(is_damaged)
    }

    /// Returns how many shards have been written since the report before.
    pub fn note_reported(&mut self, backings: &[BackingReport]) -> u64 {
        self.reported.extend(backings.iter().map(|backing| (backing.id, backing.corrupt_found)));
        std::mem::take(&mut self.repaired)
    }
}
