//! What a member may lack. All below its lowest id here is known to be on it.

use std::collections::BTreeMap;

use crate::backing::{Folder, SegmentId};

/// The ids of one folder from `from` on, which maintenance compares at once.
#[derive(Clone, Copy)]
pub struct ComparedRange {
    pub from: SegmentId,
    /// Where the next range starts, unless no segment can lie beyond this one.
    pub next: Option<SegmentId>,
}

#[derive(Default)]
pub struct Lag {
    /// It has missed something from here on, and has not been compared there since.
    uncompared: Option<SegmentId>,
    /// What the comparison that is under way has taken off `uncompared`. A miss meanwhile is thus not forgotten.
    being_compared: Option<SegmentId>,
    /// Where it was found to lack shards.
    lacking: BTreeMap<Folder, SegmentId>,
}

impl Lag {
    pub fn behind_from(&self) -> Option<SegmentId> {
        [self.uncompared, self.being_compared, self.lacking.values().next().copied()].into_iter().flatten().min()
    }

    pub fn uncompared(&self) -> Option<SegmentId> {
        self.uncompared.into_iter().chain(self.being_compared).min()
    }

    pub fn note_miss(&mut self, from: SegmentId) {
        self.uncompared = Some(self.uncompared.map_or(from, |known| known.min(from)));
    }

    pub fn begin_comparing(&mut self, ComparedRange { from, next }: ComparedRange) {
        if self.uncompared.is_some_and(|id| from <= id && next.is_none_or(|next| id < next)) {
            self.being_compared = std::mem::replace(&mut self.uncompared, next);
        }
    }

    /// It gave no list for `folder`. The census then forgets what it lacks there, so that has to be found again.
    pub fn give_up_comparing(&mut self, folder: Folder) {
        for from in self.being_compared.take().into_iter().chain(self.lacking.remove(&folder)) {
            self.note_miss(from);
        }
    }

    pub fn end_comparing(&mut self, from: SegmentId, lacks: bool) {
        self.being_compared = None;
        if lacks {
            self.lacking.insert(from.folder(), from);
        } else {
            self.lacking.remove(&from.folder());
        }
    }
}
