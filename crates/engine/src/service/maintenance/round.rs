//! Begins and ends the rounds of maintenance, and gives each worker its turn.

use std::time::{Duration, Instant};

use super::comparer::Comparer;
use super::flapping::{Flapping, Lineup};
use super::mender::Mender;
use super::pacer::Pacer;
use super::plan::{Action, Facts, Phase, next_actions};
use super::rebuilder::{Rebuilder, Repaired};
use super::rewriter::Rewriter;
use super::scrubber::Scrubber;
use super::spreader::Spreader;
use super::sweeper::{Sweeper, has_undeleted};
use super::timetable::Timetable;
use crate::base::clock;
use crate::base::sabotage::{self, Bug};
use crate::base::sync::{Mutex, Rank};
use crate::pool::Members;
use crate::service::context::{Context, TICK};
use crate::service::findings::TaskKind;

/// For which an unmount waits, so that a loss which a read has just met is recorded.
const LAST_LOOK: Duration = Duration::from_secs(2);

pub struct Maintenance(Mutex<Workers>);

#[derive(Default)]
struct Workers {
    phase: Phase,
    /// During the full comparison: when a scrub or a reshape has its next turn.
    next_turn: Option<Instant>,
    timetable: Timetable,
    flapping: Flapping,
    pacer: Pacer,
    comparer: Comparer,
    rebuilder: Rebuilder,
    mender: Mender,
    sweeper: Sweeper,
    rewriter: Rewriter,
    spreader: Spreader,
    scrubber: Scrubber,
}

impl Maintenance {
    pub fn new() -> Maintenance {
        Maintenance(Mutex::ranked(Rank::Maintenance, Workers::default()))
    }

    /// The life of the thread.
    pub fn run(&self, cx: &Context) {
        loop {
            let is_busy = self.step(cx, false);
            let mut findings = cx.findings();
            if findings.is_stopping() {
                break;
            } else if !is_busy && !findings.rounds.is_awaited() {
                cx.news().wait_for(&mut findings, TICK / 2);
            }
        }
    }

    /// Says whether it did anything. `eager` takes no rest between rounds, and waits for no retry.
    pub fn step(&self, cx: &Context, eager: bool) -> bool {
        let findings = sabotage::is_on(Bug::LocksOutOfOrder).then(|| cx.findings());
        let workers = &mut *self.0.lock();
        drop(findings);
        let request = cx.findings().rounds.last_request();
        workers.look_for_work(cx);
        let facts = workers.facts(cx, request, eager);
        let started = clock::now();
        let taken = next_actions(facts).into_iter().find(|&action| workers.take(cx, action, request));
        match taken {
            Some(Action::BeginRound) => workers.next_turn = workers.next_turn.max(Some(clock::now())),
            Some(Action::Reshape | Action::ScrubSegments) => {
                workers.next_turn = Some(clock::now() + clock::since(started))
            }
            Some(Action::Compare) if facts.has_compared_enough => {
                // Neither had work, so `status` shows the comparison.
                [TaskKind::Scrub, TaskKind::Reshape].into_iter().for_each(|kind| cx.findings().work.end(kind));
            }
            _ => {}
        }
        taken.is_some()
    }

    /// Starts a scrub from the first segment, between two steps of any that is under way. Returns how many have ended.
    pub fn restart_scrub(&self, cx: &Context, by_proof: bool) -> u64 {
        self.0.lock().scrubber.restart(cx, by_proof)
    }

    pub fn examine_the_last_suspects(&self, cx: &Context) {
        let (started, has_new) = (clock::now(), cx.findings().new_suspect(cx.pool()).is_some());
        if let Some(mut workers) = has_new.then(|| self.0.try_lock_for(LAST_LOOK)).flatten() {
            let Workers { mender, timetable, pacer, .. } = &mut *workers;
            while clock::since(started) < LAST_LOOK && mender.examine_a_suspect(cx, timetable, pacer) {}
        }
    }
}

/// Those of `members` that some segment of the latest commit names.
fn still_named(cx: &Context, members: Members) -> Members {
    let view = cx.store().commit_view();
    members.iter().filter(|&member| view.bytes_on(member) > 0).collect()
}

impl Workers {
    /// Notices work that nothing announces.
    fn look_for_work(&mut self, cx: &Context) {
        let members = &cx.pool().members;
        self.sweeper.look_again_at_spared_shards(cx);
        // A drive that is away between two looks of the watcher misses writes without any change being seen.
        if members.is_any_behind()
            || self.is_mere_flapping(cx)
            || self.mender.wants_recheck()
            || (self.phase == Phase::Concluded && (members.has_doubts() || has_undeleted(cx)))
        {
            self.timetable.retry_soon();
        }
    }

    /// Whether the members have changed, but in a way that can wait for the next retry. The start or end of an outage cannot. Nor
    /// can a change that may put some data out of reach or bring it back, unless that would keep a command or a scrub from its end.
    fn is_mere_flapping(&self, cx: &Context) -> bool {
        let (findings, members) = (cx.findings(), &cx.pool().members);
        if findings.rounds.changes() == members.changes() || !self.flapping.explains(Lineup::of(cx.pool())) {
            return false;
        }
        if cx.lacks_backings() != findings.rounds.lacks_backings() {
            return false;
        }
        let must_end = findings.rounds.is_awaited() || members.roster().chores.scrub_from.is_some();
        must_end || cx.lacks_backings() || (!findings.lacks_shards() && members.incomplete_from().is_none())
    }

    fn facts(&self, cx: &Context, request: u64, eager: bool) -> Facts {
        let is_repairing = self.rebuilder.has_work() || self.comparer.next_urgent(cx).is_some();
        let can_wait = !eager && self.is_mere_flapping(cx);
        let findings = cx.findings();
        let has_changed = findings.rounds.changes() != cx.pool().members.changes() && !can_wait;
        Facts {
            phase: self.phase,
            reason: self.timetable.reason(request, has_changed, eager),
            is_repairing,
            has_rested: eager || self.timetable.has_rested(),
            is_awaited: findings.rounds.is_awaited(),
            has_compared_enough: self.next_turn.is_some_and(|turn| clock::now() > turn)
                && findings.folders.compare_from().is_some()
                && findings.work.repair().bytes_remaining == 0,
        }
    }

    /// Says whether there was work.
    fn take(&mut self, cx: &Context, action: Action, request: u64) -> bool {
        let Workers { timetable, pacer, mender, .. } = self;
        let is_reshaping = || cx.pool().members.roster().is_reshaping();
        match action {
            Action::BeginRound => {
                self.begin_round(cx, request);
                self.compare(cx);
                true
            }
            Action::ExamineASuspect => mender.examine_a_suspect(cx, timetable, pacer),
            Action::Rebuild => self.rebuild(cx),
            Action::Compare => self.compare(cx),
            Action::ExamineAgain => mender.examine_again(cx, timetable, pacer, self.phase == Phase::Open),
            Action::RecheckALoss => mender.recheck_a_loss(cx, timetable, pacer),
            Action::Sweep => self.sweeper.step(cx),
            Action::Reshape => {
                // Only the comparison tells an outage from a loss.
                let is_all_in_reach = cx.pool().members.incomplete_from().is_none();
                is_reshaping() && is_all_in_reach && self.rewriter.step(cx, timetable, pacer)
            }
            Action::Conclude => {
                self.conclude_round(cx);
                true
            }
            Action::Rewrite => self.rewriter.step(cx, timetable, pacer) || self.spreader.step(cx, timetable, pacer),
            Action::ReportTheEnd => {
                report_the_end(cx, request);
                false
            }
            // A reshape moves everything past the end that a scrub has set itself.
            Action::ScrubSegments => !is_reshaping() && self.scrubber.step(cx, timetable, pacer, mender, false),
            Action::Scrub => self.scrubber.step(cx, timetable, pacer, mender, true),
            Action::Idle => {
                cx.findings().work.end_any();
                false
            }
        }
    }

    fn compare(&mut self, cx: &Context) -> bool {
        let Workers { timetable, pacer, comparer, rebuilder, sweeper, .. } = self;
        rebuilder.take_up_metadata(cx) || comparer.step(cx, timetable, pacer, rebuilder, sweeper)
    }

    fn rebuild(&mut self, cx: &Context) -> bool {
        let Workers { timetable, pacer, comparer, rebuilder, sweeper, mender, .. } = self;
        let has_work = rebuilder.has_work();
        // The lists show what has come of a folder's repairs.
        if let Some(Repaired { from, bytes_wanted }) = rebuilder.step(cx, timetable, pacer, mender) {
            comparer.compare_folder(cx, timetable, rebuilder, sweeper, from, Some(bytes_wanted));
        }
        has_work
    }

    fn begin_round(&mut self, cx: &Context, request: u64) {
        let (members, is_first) = (&cx.pool().members, self.phase == Phase::BeforeTheFirstRound);
        let changes = members.changes();
        log::debug!("a round of maintenance begins: request {request}, change {changes}");
        let has_changed = changes != cx.findings().rounds.changes();
        self.mender.begin_round(is_first || has_changed || request > self.timetable.request());
        let is_mere_flapping = self.is_mere_flapping(cx);
        if self.timetable.has_made_headway() || request > self.timetable.request() {
            self.flapping = Flapping::default();
        } else if has_changed {
            self.flapping.note_round(Lineup::of(cx.pool()));
        }
        let has_news = self.timetable.begin_round(request, has_changed && !is_mere_flapping);
        self.sweeper.begin_round(cx);
        self.rebuilder.begin_round();
        self.rewriter.try_again();
        self.pacer.begin_round();
        self.phase = Phase::Open;

        let mut findings = cx.findings();
        let (lacks_backings, has_leavers) =
            (cx.lacks_backings(), !still_named(cx, members.roster().leaving()).is_empty());
        self.comparer.begin_round(cx, &mut findings, lacks_backings, has_leavers);
        if let Some(from) = (!findings.has_loss()).then(|| self.sweeper.take_forgotten()).flatten() {
            findings.folders.compare_again_from(from);
        }
        findings.rounds.begin(changes, lacks_backings);
        if has_news {
            findings.rounds.note_headway();
        }
        drop(findings);
        cx.spare_shards_if_metadata_is_lost();
        cx.announce();
    }

    /// Lets go of the members that are no longer needed, and sets a time for what is left.
    fn conclude_round(&mut self, cx: &Context) {
        self.phase = Phase::Concluded;
        // What has held up a reshape during the comparison may have been repaired or swept away since.
        self.rewriter.try_again();
        let (pool, roster) = (cx.pool(), cx.pool().members.roster());
        let is_writable = !pool.settings().read_only;
        // Doubted books do not prove that a member holds nothing.
        if is_writable
            && !roster.doubts_the_books
            && !roster.leaving().is_empty()
            && cx.store().compactor.settle().is_ok()
        {
            let drained = roster.leaving() - still_named(cx, roster.leaving());
            let findings = cx.findings();
            let is_current = !findings.folders.is_partial() && findings.rounds.changes() == pool.members.changes();
            drop(findings);
            if is_current {
                pool.release(drained);
            }
        }
        let mut findings = cx.findings();
        let has_chores = roster.is_reshaping() || roster.is_rotating() || !pool.members.roster().leaving().is_empty();
        let has_faults = findings.has_loss() || findings.folders.has_faults() || !findings.damaged.is_empty();
        if has_chores || has_faults || has_undeleted(cx) || (is_writable && self.sweeper.has_leftovers()) {
            self.timetable.retry_later();
        }
        findings.rounds.conclude();
        cx.announce();
    }
}

/// All that can be done has been done. What is still open is therefore stuck.
fn report_the_end(cx: &Context, request: u64) {
    let roster = cx.pool().members.roster();
    let has_leavers = !still_named(cx, roster.leaving()).is_empty();
    let mut findings = cx.findings();
    let rewrites = (roster.is_reshaping() || roster.is_rotating()) && !roster.frees_nothing();
    let is_open = findings.folders.bytes_to_repair() > 0 || rewrites || has_leavers;
    let is_stuck = is_open && findings.rounds.changes() == cx.pool().members.changes();
    if findings.rounds.fulfil(request, is_stuck) {
        cx.announce();
    }
}
