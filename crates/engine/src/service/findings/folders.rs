//! What the comparisons of folders have found, and how far the full comparison has got.

use std::collections::BTreeMap;

use crate::backing::{Folder, SUBDIRS, SegmentId};
use crate::service::comparison::{Comparison, Finding};

#[derive(Default)]
pub struct ComparedFolders {
    /// For the folders where something is wrong.
    faulty: BTreeMap<Folder, Finding>,
    /// Where the full comparison goes on, until it has finished.
    compare_from: Option<SegmentId>,
    /// Where it was resumed, while the folders before that are still to come.
    resumed_at: Option<SegmentId>,
    /// From here on it has been through all folders already.
    compare_until: Option<SegmentId>,
    /// How many segments with unordered ids each subdir holds.
    unordered: BTreeMap<Folder, u64>,
}

impl ComparedFolders {
    /// One for each folder where something is wrong.
    pub fn faults(&self) -> impl Iterator<Item = &Finding> {
        self.faulty.values()
    }

    pub fn has_faults(&self) -> bool {
        !self.faulty.is_empty()
    }

    pub fn has_loss(&self) -> bool {
        self.faults().any(|finding| finding.has_loss)
    }

    /// Whether some loss is more than drives that had stalled.
    pub fn has_lasting_loss(&self) -> bool {
        self.faults().any(|finding| finding.has_lasting_loss)
    }

    pub fn has_lost_metadata(&self) -> bool {
        self.faults().any(|finding| finding.has_lost_metadata || finding.is_partial)
    }

    /// Whether a part of the ledger could not be read.
    pub fn is_partial(&self) -> bool {
        self.faults().any(|finding| finding.is_partial)
    }

    pub fn bytes_to_repair(&self) -> u64 {
        self.faults().map(|finding| finding.bytes_to_repair).sum()
    }

    /// Takes in a comparison. Says whether a loss has come or gone in its folder.
    pub fn record(&mut self, Comparison { finding, segments, .. }: &Comparison) -> bool {
        let (folder, shows_loss) = (finding.from.folder(), |finding: &Finding| {
            (finding.has_loss, finding.has_lasting_loss, finding.is_partial)
        });
        let had_loss = self.faulty.remove(&folder).as_ref().map(shows_loss).unwrap_or_default();
        if finding.is_open() {
            self.faulty.insert(folder, finding.clone());
        }
        if matches!(folder, Folder::Subdir(_)) && finding.from == folder.first_id() && !finding.is_partial {
            self.unordered.insert(folder, *segments);
        }
        had_loss != shows_loss(finding)
    }

    pub fn note_repaired(&mut self, folder: Folder, bytes: u64) {
        if let Some(finding) = self.faulty.get_mut(&folder) {
            finding.bytes_to_repair = finding.bytes_to_repair.saturating_sub(bytes);
        }
    }

    /// Where the full comparison goes on. `None` once it has finished.
    pub fn compare_from(&self) -> Option<SegmentId> {
        self.compare_from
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

    pub fn note_rewritten(&mut self, id: SegmentId) {
        self.unordered.entry(id.folder()).and_modify(|count| *count = count.saturating_sub(1));
    }

    /// `None` until all subdirs have been compared.
    pub fn count_of_unordered(&self) -> Option<u64> {
        (self.unordered.len() == usize::from(SUBDIRS)).then(|| self.unordered.values().sum())
    }
}
