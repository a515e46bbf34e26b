//! Scrub: examines every segment in the order of their ids. Its place is kept in the roster, so it
//! resumes after a restart.

use std::collections::BTreeMap;
use std::ops::Range;

use super::agenda::Agenda;
use super::progress::TaskKind;
use super::{ScrubReport, Service};
use crate::backing::SegmentId;
use crate::base::clock;
use crate::base::error::{Error, Result};
use crate::base::text::unicode;
use crate::fs::{Ino, Kind, Visit};
use crate::pool::{BackingReport, Members};
use crate::store::Located;

/// A report names at most this many files.
const MAX_LOST_FILES: usize = 100_000;

impl Service {
    /// Examines the next segment, if a scrub is under way or due. Says whether it did anything.
    pub(super) fn scrub_step(&self, agenda: &mut Agenda) -> bool {
        let (pool, started) = (self.pool(), clock::now());
        let chores = pool.members.roster().chores;
        let Some(from) = chores.scrub_from else {
            let is_due = self
                .options
                .scrub_every
                .is_some_and(|every| clock::unix_time() >= chores.scrubbed.saturating_add(every.as_secs().max(1)));
            if is_due && !pool.settings().read_only {
                log::info!("starting a scheduled scrub");
                pool.members.update_chores(|chores, _| chores.scrub_from = Some(SegmentId::default()));
            }
            return false;
        };
        if from == SegmentId::default() {
            let mut board = self.board.lock();
            (board.scrub.bytes_checked, board.progress) = (0, None);
        }
        let (next, bytes) = match self.fs.store().commit_view().segments(from, 1).map(|mut found| found.pop()) {
            Ok(Some(descriptor)) => (descriptor.id.next(), self.mend(agenda, descriptor.id)),
            Ok(None) => (None, 0),
            // Step over the unreadable part of the ledger.
            Err(_) => (u128::from_be_bytes(from.0).checked_add(1 << 116).map(|next| SegmentId(next.to_be_bytes())), 0),
        };
        let mut board = self.board.lock();
        board.scrub.bytes_checked += bytes;
        let so_far = board
            .progress
            .as_ref()
            .filter(|progress| progress.task.name == TaskKind::Scrub)
            .map(|progress| progress.task.bytes_done);
        let step =
            bytes + if so_far.is_none() && from != SegmentId::default() { board.census.bytes_scrubbed } else { 0 };
        let remaining = board.census.bytes_stored.saturating_sub(so_far.unwrap_or(0) + step);
        board.advance(TaskKind::Scrub, step, remaining);
        pool.members.update_chores(|chores, _| {
            // Otherwise someone has started it anew meanwhile.
            if chores.scrub_from == Some(from) {
                chores.scrub_from = next;
                board.scrub.passes += u64::from(next.is_none());
                chores.scrubbed = if next.is_none() { clock::unix_time() } else { chores.scrubbed };
            }
        });
        drop(board);
        if next.is_none() {
            self.board_changed.notify_all();
        }
        self.pace(agenda, started, bytes);
        true
    }

    /// Waits until maintenance has done all that it can, with the scrub that any damage has started.
    pub(super) fn wait_for_repair(&self) {
        self.wait_for_maintenance();
        let (pool, mut board) = (self.pool(), self.board.lock());
        let passes = board.scrub.passes;
        if board.scrubs_damage(&pool.members.roster(), &pool.members.backings()) {
            self.board_changed.wait_while(&mut board, |board| board.scrub.passes == passes && !board.stopping);
            drop(board);
            self.wait_for_maintenance();
        }
    }

    /// Verifies everything, mends what it can, and waits. The report also covers what was found and
    /// mended in the background since the last one.
    pub(super) fn scrub(&self) -> Result<ScrubReport> {
        let pool = self.pool();
        pool.recheck();
        self.wait_for_maintenance();
        let agenda = self.agenda.lock();
        let mut board = self.board.lock();
        let passes = board.scrub.passes;
        pool.members.update_chores(|chores, _| chores.scrub_from = Some(SegmentId::default()));
        drop(agenda);
        self.board_changed.notify_all();
        self.board_changed.wait_while(&mut board, |board| board.scrub.passes == passes && !board.stopping);
        drop(board);
        self.wait_for_maintenance();

        let backings = pool.members.backings();
        let mut board = self.board.lock();
        if board.stopping {
            return Err(Error::Failed("the pool was unmounted; the scrub goes on at the next mount".into()));
        }
        let is_named = |backing: &&BackingReport| {
            board.reported.insert(backing.id, backing.corrupt_found).unwrap_or(0) < backing.corrupt_found
        };
        let mut corrupt: Vec<_> = backings.iter().filter(is_named).collect();
        let blamed = pool.segments.suspects().into_values().fold(Members::EMPTY, |all, blamed| all | blamed);
        corrupt.extend(backings.iter().filter(|backing| blamed.contains(backing.id)));
        let corrupt: BTreeMap<_, _> = corrupt.into_iter().map(|backing| (backing.id, unicode(&backing.path))).collect();
        let lost: BTreeMap<SegmentId, Vec<Range<u64>>> =
            board.damaged.iter().map(|(&id, damage)| (id, damage.lost.clone())).collect();
        let (bytes_checked, repaired) = (board.scrub.bytes_checked, std::mem::take(&mut board.scrub.repaired));
        drop(board);
        // Only now, or a scheduled scrub that has begun meanwhile would count the damage as still to be checked.
        let status = self.status();
        let lost_files = if status.data_lost { self.files_hit(&lost)? } else { Vec::new() };
        Ok(ScrubReport {
            bytes_checked,
            repaired,
            corrupt_backings: corrupt.into_values().collect(),
            lost_files,
            state: status.state,
            data_lost: status.data_lost,
        })
    }

    fn files_hit(&self, lost: &BTreeMap<SegmentId, Vec<Range<u64>>>) -> Result<Vec<String>> {
        let is_lost = |place: &Located| {
            let overlaps =
                |range: &Range<u64>| range.start < place.offset + u64::from(place.span.len) && place.offset < range.end;
            lost.get(&place.descriptor.id).is_some_and(|ranges| ranges.iter().any(overlaps))
        };
        let is_hit = |ino: Ino| {
            let mut next = Some(0);
            while let Some(offset) = next {
                let places = self.fs.places(ino, offset)?;
                if places.found.iter().any(is_lost) {
                    return Ok(true);
                }
                next = places.next;
            }
            Ok::<bool, Error>(false)
        };
        let mut files = Vec::new();
        self.fs.walk(Ino::ROOT, |path, visit| {
            let hit = match visit {
                Visit::Node(ino, inode) if inode.kind() == Kind::RegularFile => {
                    is_hit(ino).unwrap_or_else(|error| !matches!(error, Error::Posix(_)))
                }
                Visit::Unreadable => true,
                _ => false,
            };
            files.extend(
                (hit && files.len() < MAX_LOST_FILES)
                    .then(|| if path.as_os_str().is_empty() { ".".to_owned() } else { unicode(path) }),
            );
            Ok(true)
        })?;
        files.sort();
        Ok(files)
    }
}
