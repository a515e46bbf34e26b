//! What maintenance has found and done, for others to read.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::PathBuf;
use std::time::Instant;

use super::census::Census;
use super::progress::{Progress, TaskKind};
use super::report::Repair;
use crate::backing::SegmentId;
use crate::code::Params;
use crate::fs::Ino;
use crate::pool::{BackingReport, Duty, MemberId, Members, Roster};

/// Work that maintenance has left, and cannot do.
#[derive(Clone, Copy)]
pub struct Stopped {
    /// If it is a reshape, the code that it started from.
    pub old_code: Option<Params>,
}

#[derive(Default)]
pub struct Tally {
    /// In the pass under way, or else the last.
    pub bytes_checked: u64,
    pub passes: u64,
    /// Shards written since the last report.
    pub repaired: u64,
    /// Since when it has been waiting for backings.
    pub paused_since: Option<Instant>,
}

/// A segment that an examination could neither make whole, nor replace, nor record as lost.
#[derive(Clone)]
pub struct Damage {
    /// The copy that the trees name.
    pub named_as: SegmentId,
    pub k: usize,
    pub good: Members,
    /// The parts of its payload that no copy has, if something live lies there.
    pub lost: Vec<Range<u64>>,
    pub is_metadata: bool,
    /// The retry in which it was examined, and who could be read and written at some time in that.
    pub retry: u64,
    pub readable: Members,
    pub writable: Members,
}

#[derive(Clone)]
pub struct LostFile {
    pub path: PathBuf,
    /// `None` where it is not known which inode the path leads to, or where it is a directory.
    pub ino: Option<Ino>,
}

#[derive(Default)]
pub struct LostFiles {
    /// The first few.
    pub files: Vec<LostFile>,
    pub has_more: bool,
    /// As they were when the search began: the version of the losses, and the time of the last change.
    pub as_of: Option<(u64, Instant)>,
    /// Searching takes at most a fifth of the time.
    pub rest_until: Option<Instant>,
}

#[derive(Default)]
pub struct Board {
    pub census: Census,
    /// How many rounds maintenance has begun.
    pub rounds: u64,
    /// The last of them has more to compare or repair.
    pub is_looking: bool,
    pub damaged: BTreeMap<SegmentId, Damage>,
    /// Counts the times that what is lost may have changed, other than by a deletion.
    pub losses_met: u64,
    pub lost_files: LostFiles,
    pub repair: Repair,
    pub progress: Option<Progress>,
    pub scrub: Tally,
    /// Each member's `corrupt_found` when the last scrub was reported.
    pub reported: BTreeMap<MemberId, u64>,
    /// Someone who waits for maintenance raises the first, and it catches up when it has nothing left to do.
    pub rounds_wanted: u64,
    pub rounds_done: u64,
    /// Shards are still to be rebuilt, moved or re-encoded, and the last try got nowhere.
    pub is_stopped: bool,
    pub has_looked_for_unlisted: bool,
    pub stopping: bool,
}

impl Board {
    /// Besides what the ledger records.
    pub fn has_loss(&self) -> bool {
        self.census.has_loss()
            || self.census.is_partial()
            || self.damaged.values().any(|damage| !damage.lost.is_empty())
    }

    pub fn has_lost_metadata(&self) -> bool {
        self.census.has_lost_metadata()
            || self.damaged.values().any(|damage| damage.is_metadata && !damage.lost.is_empty())
    }

    pub fn advance(&mut self, kind: TaskKind, bytes: u64, remaining: u64) {
        self.progress.take_if(|progress| progress.task.name != kind);
        self.progress.get_or_insert_with(|| Progress::new(kind, bytes)).advance(bytes, remaining);
    }

    /// For a pass over `total` bytes that has got `from` one place `to` another. It may have begun before this mount.
    pub fn advance_pass(&mut self, kind: TaskKind, from: u64, to: u64, total: u64) {
        self.progress.take_if(|progress| progress.task.name != kind || progress.task.bytes_done != from);
        let done = if self.progress.is_some() { to - from } else { to };
        self.advance(kind, done, total.saturating_sub(to));
    }

    /// Whether a scrub is under way on a pool that has shown damage since the last report.
    pub fn scrubs_damage(&self, roster: &Roster, backings: &[BackingReport]) -> bool {
        let is_unreported = |backing: &BackingReport| {
            backing.member.duty != Duty::Spare
                && backing.corrupt_found > self.reported.get(&backing.id).copied().unwrap_or(0)
        };
        roster.chores.scrub_from.is_some() && backings.iter().any(is_unreported)
    }
}
