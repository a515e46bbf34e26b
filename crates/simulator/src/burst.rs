//! A writer that runs far ahead of the background work.

use std::time::Duration;

use rand::RngExt;
use regenfs_engine::backing::LONGEST_STALL;

use super::model::Op;
use super::run::{Outcome, Run};
use super::scheduler;
use regenfs_engine::backing::SegmentId;
use regenfs_engine::service::{Sweep, compare, delete_leftovers};

const PATH: &str = "/burst";
const CHUNK: usize = 300_000;
const MORE_THAN_MEMORY: usize = 30 << 20;
/// On the virtual clock. The pool tries a write for so long, and its last try takes less than the rest.
const LONGEST_WRITE: Duration = LONGEST_STALL.saturating_add(Duration::from_secs(120));

impl Run {
    /// Writes more than the smallest disks hold, of which a little stays alive in each segment. With commits in
    /// between, the space has to be reclaimed on demand. Without, a comparison that began
    /// before the writes meets shards that no commit names yet.
    pub fn burst(&mut self) -> Outcome {
        self.open_a_file_for_a_burst()?;
        if !self.model.is_a_file(PATH) {
            return Ok(());
        }
        let commits = self.rng.random_bool(0.5);
        let may_sweep = self.emergency.is_none() && self.service.fs().store().compactor.settle().is_ok();
        for round in 0..if commits { 12 } else { 32 } {
            let (len, seed) = (CHUNK - 100 * round, self.rng.random());
            self.apply(&Op::Write(PATH.into(), 0, len, seed))?;
            if commits {
                self.commit()?;
            }
        }
        let (store, first) =
            (self.service.fs().store(), SegmentId::first_with(self.pool().segments.open_counters().start));
        let found = compare(store, first);
        if may_sweep && !found.finding.has_loss {
            delete_leftovers(store, found.leftovers, Sweep::All);
        }
        self.commit()?;
        self.verify()?;
        self.apply(&Op::Remove(PATH.into(), false))
    }

    /// It also brings the pages into the cache that [`Self::write_until_refused`] needs.
    pub fn open_a_file_for_a_burst(&mut self) -> Outcome {
        self.apply(&Op::Create(PATH.into(), libc::S_IFREG | 0o644))
    }

    /// Writes more than a mount keeps in memory, unless it is stopped.
    pub fn write_until_refused(&mut self) -> Outcome {
        for _ in 0..MORE_THAN_MEMORY / CHUNK {
            let write = Op::Write(PATH.into(), 0, CHUNK, self.rng.random());
            if !self.model.is_a_file(PATH) || !scheduler::within(LONGEST_WRITE, || self.has_applied(&write))? {
                break;
            }
        }
        self.apply(&Op::Remove(PATH.into(), false))
    }
}
