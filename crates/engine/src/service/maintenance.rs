//! Maintenance restores redundancy, in rounds. A round [mends](super::mending) what reads have found damaged,
//! [compares](super::comparing) and [rebuilds](super::rebuilding) the folders where something is known to be wrong, goes on
//! with the full comparison, and [sweeps](super::sweeping) up leftovers. With that done, it turns to the chores.
//!
//! Only maintenance moves shards and deletes leftovers, so the one cannot overtake the other.

use std::time::{Duration, Instant};

use super::Service;
use super::agenda::{Agenda, FIRST_RETRY, LAST_RETRY, Round};
use crate::backing::SegmentId;
use crate::base::clock;
use crate::pool::Members;

/// A backing that gives errors for so many tries, about half an hour, is not asked for lost shards again and again.
const MAX_RECHECKS: u32 = 12;
/// Repair yields for this long after the filesystem was used.
const FOREGROUND: Duration = Duration::from_millis(250);

impl Service {
    /// One step. Says whether it did anything. `eager` takes no rest between rounds, and waits for no retry.
    pub fn maintain(&self, eager: bool) -> bool {
        let (agenda, members) = (&mut *self.agenda.lock(), &self.pool().members);
        let (request, is_awaited, is_first, changes) = {
            let board = self.board.lock();
            (board.rounds_wanted, board.rounds_wanted > board.rounds_done, board.rounds == 0, board.census.changes)
        };
        if let Some(from) = agenda.spared_from.take_if(|_| !self.fs.store().commit_view().has_loss()) {
            members.doubt_from(from);
        }
        // A drive that is away between two looks of the watcher misses writes without any change being seen.
        if members.is_any_behind()
            || agenda.wants_recheck
            || (agenda.round.is_concluded && (members.has_doubts() || self.has_undeleted()))
        {
            agenda.retry_soon();
        }
        let has_passed = |time: Instant| eager || time <= clock::now();
        let is_repairing = agenda.round.repairs.is_some() || self.next_urgent(&agenda.round).is_some();
        let is_stale = changes != members.changes() || agenda.wants_round;
        let is_rested = agenda.rest_until.is_none_or(has_passed) || (!is_repairing && is_awaited);
        let is_due = !eager && !is_repairing && agenda.retry_at.is_some_and(has_passed);
        if is_first || request > agenda.request || ((is_stale || is_due) && is_rested) {
            log::debug!("a round of maintenance begins: request {request}, change {}", members.changes());
            let has_news = is_first || request > agenda.request || changes != members.changes();
            agenda.rechecks = if has_news { 0 } else { agenda.rechecks.saturating_add(agenda.wants_recheck.into()) };
            if (std::mem::take(&mut agenda.wants_recheck) && agenda.rechecks <= MAX_RECHECKS) || has_news {
                agenda.recheck_from = Some([0; 16]);
            }
            agenda.retries +=
                u64::from(request > agenda.request || agenda.retry_at.is_some_and(|time| time <= clock::now()));
            agenda.request = request;
            self.begin_round(agenda);
            self.compare_step(agenda);
            return true;
        }
        let has_worked = self.examine_a_suspect(agenda)
            || self.rebuild_step(agenda)
            || (is_repairing && self.compare_step(agenda))
            || self.examine_again(agenda)
            || self.recheck_a_loss(agenda)
            || self.sweep_step(agenda)
            || self.compare_step(agenda)
            || self.conclude_round(agenda)
            || self.do_chores(agenda);
        if has_worked {
            return true;
        }
        if !is_stale {
            self.report_the_end(request);
        }
        let scrubbed = self.scrub_step(agenda);
        self.board.lock().progress.take_if(|_| !scrubbed && !is_stale);
        scrubbed
    }

    fn begin_round(&self, agenda: &mut Agenda) {
        let members = &self.pool().members;
        let changes = members.changes();
        self.take_up_undeleted(agenda);
        let (roster, mut board) = (members.roster(), self.board.lock());
        let (leaving, absent) = (roster.leaving(), roster.holders() - members.readable());
        let is_dark = self.is_dark();
        if board.rounds == 0 {
            let resumes = !self.pool().settings().read_only;
            board.census.resume_comparing(if resumes { roster.chores.compare_from } else { SegmentId::FIRST });
            agenda.leaving = leaving;
        }
        let has_nothing_to_go_by = board.census.compare_from.is_none() && board.census.findings.is_empty();
        if !(leaving - agenda.leaving).is_empty() || (has_nothing_to_go_by && !self.still_named(leaving).is_empty()) {
            board.census.compare_again_from(SegmentId::FIRST);
        }
        let at_risk = members.incomplete_from().filter(|_| !is_dark && !(absent - agenda.absent).is_empty());
        let unswept = agenda.unswept_from.take_if(|_| !board.has_loss() && agenda.leftovers.is_empty());
        for from in [members.take_doubts(), at_risk, unswept].into_iter().flatten() {
            board.census.compare_again_from(from);
        }

        let progressed = std::mem::take(&mut agenda.progressed) || changes != board.census.changes;
        let least = (agenda.round.time_spent * 4).max(FIRST_RETRY);
        agenda.retry_delay = if progressed { FIRST_RETRY } else { (agenda.retry_delay * 2).min(LAST_RETRY).max(least) };
        (agenda.round, agenda.wants_round, agenda.retry_at, agenda.pass.stuck) = (Round::default(), false, None, false);
        (agenda.leaving, agenda.absent) = (leaving, if is_dark { agenda.absent } else { absent });
        (board.census.changes, board.census.is_dark, board.is_looking) = (changes, is_dark, !is_dark);
        board.is_stopped &= !progressed;
        board.rounds += 1;
        drop(board);
        self.note_danger();
        self.board_changed.notify_all();
    }

    /// Whether too few backings are here to read anything.
    pub(super) fn is_dark(&self) -> bool {
        let (members, roster) = (&self.pool().members, self.pool().members.roster());
        let k = roster.chores.former_code.map_or(roster.params.k(), |former| former.k().min(roster.params.k()));
        (members.readable() & roster.holders()).len() < k
    }

    /// Those of `members` that some segment of the latest commit names.
    fn still_named(&self, members: Members) -> Members {
        let view = self.fs.store().commit_view();
        members.iter().filter(|&member| view.bytes_on(member) > 0).collect()
    }

    /// Lets go of what is no longer needed, once in a round. Says whether it did that now.
    fn conclude_round(&self, agenda: &mut Agenda) -> bool {
        if std::mem::replace(&mut agenda.round.is_concluded, true) {
            return false;
        }
        let (pool, roster) = (self.pool(), self.pool().members.roster());
        let is_writable = !pool.settings().read_only;
        if is_writable && !roster.leaving().is_empty() && self.fs.store().settle().is_ok() {
            let drained = roster.leaving() - self.still_named(roster.leaving());
            let board = self.board.lock();
            let is_current = !board.census.is_partial() && board.census.changes == pool.members.changes();
            drop(board);
            if is_current {
                pool.release(drained);
            }
        }
        let mut board = self.board.lock();
        let is_tidy = agenda.leftovers.is_empty() && agenda.unswept_from.is_none();
        let has_chores = roster.is_reshaping() || roster.is_rotating() || !pool.members.roster().leaving().is_empty();
        let has_findings = board.has_loss() || !board.census.findings.is_empty() || !board.damaged.is_empty();
        if has_chores || has_findings || self.has_undeleted() || (is_writable && !is_tidy) {
            agenda.retry_at = Some(clock::now() + agenda.retry_delay.max(agenda.round.time_spent * 4));
        }
        board.is_looking = false;
        self.board_changed.notify_all();
        true
    }

    /// All that can be done has been done. What is still open has therefore stopped.
    fn report_the_end(&self, request: u64) {
        let roster = self.pool().members.roster();
        let has_leavers = !self.still_named(roster.leaving()).is_empty();
        let mut board = self.board.lock();
        let rewrites = (roster.is_reshaping() || roster.is_rotating()) && !roster.awaits_acceptance();
        let is_open = board.census.bytes_to_repair() > 0 || rewrites || has_leavers;
        board.is_stopped = is_open && board.census.changes == self.pool().members.changes();
        if std::mem::replace(&mut board.rounds_done, request) != request {
            self.board_changed.notify_all();
        }
    }

    fn request_round(&self) -> u64 {
        let mut board = self.board.lock();
        board.rounds_wanted += 1;
        self.board_changed.notify_all();
        board.rounds_wanted
    }

    /// Has maintenance compare everything anew.
    pub fn request_comparison(&self) {
        self.pool().members.doubt_from(SegmentId::FIRST);
        self.request_round();
    }

    /// Waits until maintenance has done all that it can.
    pub(super) fn wait_for_maintenance(&self) {
        let request = self.request_round();
        let mut board = self.board.lock();
        self.board_changed.wait_while(&mut board, |board| board.rounds_done < request && !board.stopping);
    }

    pub(super) fn note_danger(&self) {
        let endangered = self.board.lock().has_lost_metadata() || self.fs.store().commit_view().has_lost_metadata();
        self.fs.store().set_endangered(endangered);
    }

    pub(super) fn foreground_is_busy(&self, agenda: &mut Agenda) -> bool {
        let (count, seen) = &mut agenda.activity;
        if std::mem::replace(count, self.fs.store().activity()) != *count {
            *seen = Some(clock::now());
        }
        seen.is_some_and(|seen| clock::since(seen) < FOREGROUND)
    }

    /// Keeps background work within `--repair-limit`, and to half the time while programs are busy.
    pub(super) fn pace(&self, agenda: &mut Agenda, started: Instant, bytes: u64) {
        let took = clock::since(started);
        let allowed = self
            .options
            .repair_limit
            .map_or(Duration::ZERO, |rate| Duration::from_secs_f64(bytes as f64 / rate.max(1) as f64));
        let yields = self.foreground_is_busy(agenda) && self.options.mountpoint.is_some();
        let rest =
            allowed.saturating_sub(took).max(if yields { took.min(Duration::from_secs(1)) } else { Duration::ZERO });
        if !rest.is_zero() {
            self.pause(rest);
        }
    }

    /// How many bytes one step may read or store, if it has all the time to itself.
    pub(super) fn step_size(&self, agenda: &mut Agenda, most: u64) -> u64 {
        let most = if self.foreground_is_busy(agenda) { most / 8 } else { most };
        self.options.repair_limit.map_or(most, |rate| most.min(rate / 8))
    }
}
