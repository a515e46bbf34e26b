//! The findings together, and the questions that take several of them.

use super::damage::DamagedSegments;
use super::folders::ComparedFolders;
use super::lost_files::LostFiles;
use super::repair_run::LastRepair;
use super::rounds::Rounds;
use super::scrub::ScrubTally;
use super::work::Work;
use crate::backing::SegmentId;
use crate::pool::Pool;

#[derive(Clone, Copy, Default, PartialEq)]
enum Stage {
    /// The paths of members that the mount was not given have not been looked at yet.
    #[default]
    Starting,
    Running,
    Stopping,
}

#[derive(Default)]
pub struct Findings {
    pub rounds: Rounds,
    pub folders: ComparedFolders,
    pub damaged: DamagedSegments,
    pub lost_files: LostFiles,
    pub work: Work,
    pub last_repair: LastRepair,
    pub scrub: ScrubTally,
    stage: Stage,
    /// The last audit has found a fault that `repair` cannot mend.
    needs_salvage: bool,
}

impl Findings {
    pub fn is_starting(&self) -> bool {
        self.stage == Stage::Starting
    }

    pub fn end_starting(&mut self) {
        if self.is_starting() {
            self.stage = Stage::Running;
        }
    }

    pub fn is_stopping(&self) -> bool {
        self.stage == Stage::Stopping
    }

    pub fn begin_stopping(&mut self) {
        self.stage = Stage::Stopping;
    }

    pub fn needs_salvage(&self) -> bool {
        self.needs_salvage
    }

    pub fn set_needs_salvage(&mut self, needs_salvage: bool) {
        self.needs_salvage = needs_salvage;
    }

    /// Whether some segment has too few shards on the backings that are here.
    pub fn lacks_shards(&self) -> bool {
        self.rounds.lacks_backings() || self.folders.has_loss()
    }

    /// Whether anything cannot be read, besides what the ledger records as lost.
    pub fn has_loss(&self) -> bool {
        self.lacks_shards() || self.has_found_a_loss()
    }

    /// As [`Self::has_loss`], but only where the backings were enough to look, and waiting for one would not help.
    pub fn has_found_a_loss(&self) -> bool {
        self.folders.has_lasting_loss() || self.folders.is_partial() || self.damaged.has_loss()
    }

    pub fn has_lost_metadata(&self) -> bool {
        self.rounds.lacks_backings() || self.folders.has_lost_metadata() || self.damaged.has_lost_metadata()
    }

    /// Of the segments that reads have found damaged, the first that has not been examined.
    pub fn new_suspect(&self, pool: &Pool) -> Option<SegmentId> {
        pool.segments.suspects().into_keys().find(|&id| self.damaged.get(id).is_none())
    }
}
