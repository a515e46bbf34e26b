//! What the comparisons have found, and how far they have got.

use std::collections::BTreeMap;

use super::compare::Finding;
use crate::backing::{Folder, SUBDIRS, SegmentId};

#[derive(Default)]
pub struct Census {
    /// The pool's count of changes when the round began.
    pub changes: u64,
    /// Too few backings are here to compare anything.
    pub is_dark: bool,
    /// For the folders where something is wrong.
    pub findings: BTreeMap<Folder, Finding>,
    /// Where the full comparison goes on, until it has finished.
    pub compare_from: Option<SegmentId>,
    /// Where it was resumed, while the folders before that are still to come.
    resumed_at: Option<SegmentId>,
    /// From here on it has been through all folders already.
    compare_until: Option<SegmentId>,
    /// How many segments of format 1 each subdir holds.
    pub format_1_segments: BTreeMap<Folder, u64>,
}

impl Census {
    pub fn has_loss(&self) -> bool {
        self.is_dark || self.findings.values().any(|finding| finding.has_loss)
    }

    pub fn has_lost_metadata(&self) -> bool {
        self.is_dark || self.findings.values().any(|finding| finding.has_lost_metadata || finding.is_partial)
    }

    pub fn is_partial(&self) -> bool {
        self.findings.values().any(|finding| finding.is_partial)
    }

    pub fn bytes_to_repair(&self) -> u64 {
        self.findings.values().map(|finding| finding.bytes_to_repair).sum()
    }

    pub fn compare_again_from(&mut self, from: SegmentId) {
        self.compare_from = Some(self.compare_from.map_or(from, |known| known.min(from)));
        (self.resumed_at, self.compare_until) = (self.resumed_at.filter(|_| from > SegmentId::FIRST), None);
    }

    /// Goes through all folders: from `from` to the last, and then from the first.
    pub fn resume_comparing(&mut self, from: SegmentId) {
        self.resumed_at = Some(from);
        self.compare_again_from(from);
    }

    /// After a folder of the full comparison.
    pub fn go_on_comparing(&mut self, next: Option<SegmentId>) {
        self.compare_from = next.filter(|&next| self.compare_until.is_none_or(|until| next < until));
        if self.compare_from.is_none() {
            self.compare_until = self.resumed_at.take();
            self.compare_from = self.compare_until.map(|_| SegmentId::FIRST);
        }
    }

    /// `None` until all subdirs have been compared.
    pub fn count_of_format_1(&self) -> Option<u64> {
        (self.format_1_segments.len() == usize::from(SUBDIRS)).then(|| self.format_1_segments.values().sum())
    }
}
