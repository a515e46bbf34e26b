//! Scrub: examines every segment in the order of their ids. Its place is kept in the roster, so it
//! resumes after a restart.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use parking_lot::MutexGuard;

use super::agenda::{Agenda, Scrubbing};
use super::board::Board;
use super::progress::TaskKind;
use super::{ScrubReport, Service};
use crate::backing::{GIVE_UP, SegmentId};
use crate::base::clock;
use crate::base::error::{Error, Result};
use crate::base::names::JsonPath;
use crate::code::Roles;
use crate::pool::{BackingReport, Cursor, Descriptor, Members, Stripe};
use crate::repair;

const SEGMENTS_A_STEP: usize = 64;
const STEP_BYTES: u64 = 192 << 20;
/// Segments that are being read beside the one that is examined.
const MAX_AHEAD: usize = 3;
/// A machine that has started with a wrong clock has set it after this long.
const CLOCK_IS_SET: Duration = Duration::from_secs(600);

/// To step over a part of the ledger that cannot be read.
fn a_little_after(id: SegmentId) -> SegmentId {
    match (id.counter(), u128::from_be_bytes(id.bytes).checked_add(1 << 116)) {
        (Some(counter), _) => SegmentId::first_with(counter + 16),
        (None, Some(next)) => SegmentId::of_format_1(next.to_be_bytes()),
        (None, None) => SegmentId::first_with(0),
    }
}

impl Service {
    /// Examines the next few segments, if a scrub is under way or due. Says whether it did anything.
    pub(super) fn scrub_step(&self, agenda: &mut Agenda) -> bool {
        let (pool, started) = (self.pool(), clock::now());
        let Some(from) = pool.members.roster().chores.scrub_from else {
            self.start_scrub_if_due();
            return false;
        };
        let resumed = agenda.scrubbing.take().filter(|scrubbing| scrubbing.at == from);
        let mut scrubbing = resumed.unwrap_or_else(|| self.begin_scrubbing(from));
        if self.has_to_pause(&mut scrubbing) {
            agenda.scrubbing = Some(scrubbing);
            return false;
        }
        let view = self.fs.store().commit_view();
        let (next, bytes) = match view.segments(from.next, Some(scrubbing.end), SEGMENTS_A_STEP) {
            Ok(batch) if batch.is_empty() => (None, 0),
            Ok(batch) => {
                let (next, bytes) = self.examine_all(agenda, &mut scrubbing, from, batch);
                (Some(next), bytes)
            }
            // What hides the ledger may be an outage that is not known yet.
            Err(_) if self.tries_again(&mut scrubbing, from.next) => (Some(from), 0),
            Err(_) => (Some(Cursor { next: a_little_after(from.next), ..from }), 0),
        };

        let mut board = self.board.lock();
        board.scrub.bytes_checked += bytes;
        let total = view.stored_bytes();
        board.advance_pass(TaskKind::Scrub, from.bytes, next.map_or(total.max(from.bytes), |next| next.bytes), total);
        pool.members.update_chores(|chores, _| {
            // Someone may have started it anew meanwhile.
            if chores.scrub_from != Some(from) {
                return;
            }
            chores.scrub_from = next;
            board.scrub.passes += u64::from(next.is_none());
            chores.scrubbed = if next.is_none() && !scrubbing.is_blind { clock::unix_time() } else { chores.scrubbed };
            agenda.scrubbing = next.map(|at| Scrubbing { at, ..scrubbing });
        });
        drop((board, view));
        if next.is_none() {
            self.board_changed.notify_all();
        }
        self.pace(agenda, started, bytes);
        true
    }

    fn start_scrub_if_due(&self) {
        let (pool, last) = (self.pool(), self.pool().members.roster().chores.scrubbed);
        let (now, uptime) = (clock::unix_time(), clock::since(self.started));
        let is_due = |every: Duration| {
            // Then nothing says when the last one was. But it may be this clock that is wrong, and about to be set.
            let is_from_a_wrong_clock =
                last.saturating_sub(now) > every.min(clock::WRONG_CLOCK).as_secs() && every != Duration::MAX;
            now >= last.saturating_add(every.as_secs().max(1))
                || (is_from_a_wrong_clock && uptime >= every.min(CLOCK_IS_SET))
        };
        if self.options.scrub_every.is_some_and(is_due) && !pool.settings().read_only && !self.is_dark() {
            log::info!("starting a scheduled scrub");
            pool.members.update_chores(|chores, _| chores.scrub_from = Some(Cursor::default()));
        }
    }

    fn begin_scrubbing(&self, from: Cursor) -> Scrubbing {
        let pool = self.pool();
        if from == Cursor::default() {
            let mut board = self.board.lock();
            (board.scrub.bytes_checked, board.progress) = (0, None);
        }
        // What the log holds gets into segments. If that fails, it is checked when it is replayed.
        let _ = self.fs.store().settle();
        let end = SegmentId::first_with(pool.segments.open_counters().end);
        let members = pool.members.worth_waiting_for();
        let is_blind = self.is_dark() && (members & pool.members.roster().holders()).len() < pool.members.params().k();
        Scrubbing { at: from, end, members, is_blind, retried: None }
    }

    /// A backing that drops out is waited for a while. With too few left to read from, that lasts until they return.
    fn has_to_pause(&self, scrubbing: &mut Scrubbing) -> bool {
        let (members, is_dark) = (&self.pool().members, self.is_dark());
        let (holders, readable, mut board) = (members.roster().holders(), members.readable(), self.board.lock());
        let has_waited = board.scrub.paused_since.is_some_and(|since| clock::since(since) > GIVE_UP);
        let awaited = if has_waited && !is_dark { Members::EMPTY } else { scrubbing.members };
        scrubbing.members = (awaited | readable) & holders;
        let pauses = !(scrubbing.members - readable).is_empty() || (is_dark && !scrubbing.is_blind);
        board.scrub.paused_since = pauses.then(|| board.scrub.paused_since.unwrap_or_else(clock::now));
        pauses
    }

    /// After a read that some backing did not answer: once more in any case, and again after each pause.
    fn tries_again(&self, scrubbing: &mut Scrubbing, id: SegmentId) -> bool {
        self.pool().members.glance_if_unsure();
        self.has_to_pause(scrubbing) || scrubbing.retried.replace(id) != Some(id)
    }

    /// Returns where to go on, and the bytes read.
    fn examine_all(
        &self,
        agenda: &mut Agenda,
        scrubbing: &mut Scrubbing,
        mut at: Cursor,
        batch: Vec<Descriptor>,
    ) -> (Cursor, u64) {
        let (pool, size, mut bytes) = (self.pool(), self.step_size(agenda, STEP_BYTES), 0);
        let fits = |descriptor: &Descriptor| {
            let before = bytes;
            bytes += descriptor.stored();
            before == 0 || before < size
        };
        let stripes: Vec<Stripe> =
            batch.into_iter().take_while(fits).map(|descriptor| pool.segments.stripe(descriptor)).collect();
        // In a wide pool it takes several segments to give every drive work.
        let ahead = scrubbing.members.len().div_ceil(pool.members.params().n()).clamp(1, MAX_AHEAD);
        let (mut unread, mut reading, mut bytes_read) = (stripes.iter(), VecDeque::new(), 0);
        for stripe in &stripes {
            reading.extend(
                unread.by_ref().take(ahead + 1 - reading.len()).map(|next| repair::begin_reading(pool, next, GIVE_UP)),
            );
            let Some(gather) = reading.pop_front() else { break };
            let (descriptor, found) =
                (&stripe.descriptor, repair::examine(pool, stripe, gather, Roles::EMPTY, GIVE_UP));
            let silent = (descriptor.members() & scrubbing.members) - descriptor.members_of(found.answered);
            if !silent.is_empty() && self.tries_again(scrubbing, descriptor.id) {
                break;
            }
            (at, bytes_read) = (at.after(descriptor.id, descriptor.stored()), bytes_read + found.bytes_read);
            self.mend(agenda, descriptor, found);
        }
        (at, bytes_read)
    }

    /// Waits until the scrub that is under way has ended.
    fn wait_for_scrub(&self, board: &mut MutexGuard<Board>) -> Result<()> {
        let passes = board.scrub.passes;
        while board.scrub.passes == passes && !board.stopping {
            if board.scrub.paused_since.is_some_and(|since| clock::since(since) > 2 * GIVE_UP) {
                return Err(Error::TooFew("the scrub is paused, since too few backings are here\nAttach them. On a mount it then goes on by itself; otherwise run this again.".into()));
            }
            self.board_changed.wait_for(board, Duration::from_secs(1));
        }
        Ok(())
    }

    /// Waits until maintenance has compared everything and done all that it can, with the scrub that any damage has started.
    pub(super) fn wait_for_repair(&self) -> Result<()> {
        self.request_comparison();
        self.wait_for_maintenance();
        let (pool, mut board) = (self.pool(), self.board.lock());
        if board.scrubs_damage(&pool.members.roster(), &pool.members.backings()) {
            self.wait_for_scrub(&mut board)?;
            drop(board);
            self.wait_for_maintenance();
        }
        Ok(())
    }

    /// Verifies everything, mends what it can, and waits. The report also covers what was found and
    /// mended in the background since the last one.
    pub(super) fn scrub(&self) -> Result<ScrubReport> {
        let pool = self.pool();
        self.recheck_once_still();
        pool.commits.mend_log();
        self.request_comparison();
        self.wait_for_maintenance();
        let mut agenda = self.agenda.lock();
        let mut board = self.board.lock();
        pool.members.update_chores(|chores, _| chores.scrub_from = Some(Cursor::default()));
        (agenda.scrubbing, board.scrub.paused_since) = (None, None);
        drop(agenda);
        self.board_changed.notify_all();
        self.wait_for_scrub(&mut board)?;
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
        let corrupt: BTreeMap<_, _> =
            corrupt.into_iter().map(|backing| (backing.id, JsonPath(backing.path.clone()))).collect();
        let (bytes_checked, repaired) = (board.scrub.bytes_checked, std::mem::take(&mut board.scrub.repaired));
        drop(board);
        // Only now, or a scheduled scrub that has begun meanwhile would count the damage as still to be checked.
        let status = self.status();
        let lost_files = if status.data_lost && pool.keys().is_full() { self.all_lost_files()? } else { Vec::new() };
        Ok(ScrubReport {
            bytes_checked,
            repaired,
            corrupt_backings: corrupt.into_values().collect(),
            lost_files,
            state: status.state,
            data_lost: status.data_lost,
        })
    }
}
