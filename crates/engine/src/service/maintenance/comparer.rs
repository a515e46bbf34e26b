//! Chooses the folder to compare next. It records the result, and hands the work to the rebuilder and the sweeper.

use std::time::Duration;

use super::pacer::Pacer;
use super::rebuilder::Rebuilder;
use super::sweeper::Sweeper;
use super::timetable::Timetable;
use crate::backing::{Folder, SegmentId};
use crate::base::clock;
use crate::pool::{ComparedRange, Members};
use crate::service::comparison::{Comparison, Gap, compare};
use crate::service::context::Context;
use crate::service::findings::{Findings, TaskKind};
use crate::store::CommitView;

/// A step goes on to the next folder for this long, while it finds nothing to do.
const STEP: Duration = Duration::from_millis(250);

#[derive(Default)]
pub struct Comparer {
    /// The last folder that this round has been through. It goes from the lowest id up.
    passed: Option<Folder>,
    /// The members that were leaving, and those that were absent, when the round began.
    leaving: Members,
    absent: Members,
}

impl Comparer {
    /// Works out what has to be compared anew. `has_leavers` says that segments name a member that is leaving.
    pub fn begin_round(&mut self, cx: &Context, findings: &mut Findings, lacks_backings: bool, has_leavers: bool) {
        let (members, roster, folders) = (&cx.pool().members, cx.pool().members.roster(), &mut findings.folders);
        let (leaving, absent) = (roster.leaving(), roster.holders() - members.readable());
        if !findings.rounds.has_begun() {
            let resumes = !cx.pool().settings().read_only;
            folders.resume_comparing(if resumes { roster.chores.compare_from } else { SegmentId::FIRST });
            self.leaving = leaving;
        }
        let has_nothing_to_go_by = folders.compare_from().is_none() && !folders.has_faults();
        if !(leaving - self.leaving).is_empty() || (has_nothing_to_go_by && has_leavers) {
            folders.compare_again_from(SegmentId::FIRST);
        }
        let at_risk = members.incomplete_from().filter(|_| !lacks_backings && !(absent - self.absent).is_empty());
        members.take_doubts().into_iter().chain(at_risk).for_each(|from| folders.compare_again_from(from));
        *self = Comparer { passed: None, leaving, absent: if lacks_backings { self.absent } else { absent } };
    }

    /// Where something is known or suspected to be wrong, and the round has not been yet.
    pub fn next_urgent(&self, cx: &Context) -> Option<SegmentId> {
        let (uncompared, findings) = (cx.pool().members.uncompared(), cx.findings());
        let suspects = findings.folders.faults().map(|finding| finding.from).chain(uncompared.into_values());
        suspects.filter(|from| !findings.rounds.lacks_backings() && Some(from.folder()) > self.passed).min()
    }

    /// Compares folders until one gives work. Says whether there was one to compare.
    pub fn step(
        &mut self,
        cx: &Context,
        timetable: &mut Timetable,
        pacer: &mut Pacer,
        rebuilder: &mut Rebuilder,
        sweeper: &mut Sweeper,
    ) -> bool {
        let (started, mut has_compared) = (clock::now(), false);
        while !rebuilder.has_work() && clock::since(started) < STEP && !cx.lacks_backings() {
            let (urgent, findings) = (self.next_urgent(cx), cx.findings());
            let next = urgent.or(findings.folders.compare_from());
            let Some(from) = next.filter(|_| !findings.rounds.lacks_backings()) else { break };
            drop(findings);
            self.compare_folder(cx, timetable, rebuilder, sweeper, from, None);
            has_compared = true;
        }
        if has_compared && !rebuilder.has_work() {
            pacer.rest(cx, started, 0);
        }
        has_compared
    }

    /// After a repair that has `tried` so many bytes there, the rest is only taken up if it is less.
    pub fn compare_folder(
        &mut self,
        cx: &Context,
        timetable: &mut Timetable,
        rebuilder: &mut Rebuilder,
        sweeper: &mut Sweeper,
        from: SegmentId,
        tried: Option<u64>,
    ) {
        let (pool, store, from) = (cx.pool(), cx.store(), start_of(cx, from));
        let range = pool.begin_comparing(from);
        let is_settled = settle_for(cx, range);
        let started = clock::now();
        let mut found = compare(store, from);
        if self.passed.is_none() {
            timetable.note_first_comparison(clock::since(started));
        }
        found.other_codes.iter().for_each(|&(id, code)| pool.members.see_to_the_code_of(id, code));
        let (roster, view) = (pool.members.roster(), store.commit_view());
        let is_behind = |member: &_| roster.members.get(member).is_some_and(|entry| entry.behind_from.is_some());
        let behind: Members = found.answered.iter().filter(is_behind).collect();
        if (found.finding.is_partial || !is_settled) && !behind.is_empty() {
            // They may lack segments that the comparison did not get to see.
            found.finding.gaps.insert(Gap { can_lose: roster.params.can_lose(), lacking: behind });
        }

        // Under the lock of the findings, so that `status` never sees the one without the other.
        let mut findings = cx.findings();
        pool.members.end_comparing(range, found.answered, found.finding.lacking() & roster.active());
        let is_routine = record(cx, &mut findings, range, &found, &view);
        drop(findings);
        cx.spare_shards_if_metadata_is_lost();
        cx.announce();

        let silent = roster.with_duty(|_| true) - found.answered;
        silent.iter().filter(|_| is_routine).for_each(|member| pool.segments.undeleted.note_unknown(member, from));
        // That is the work which a retry would repeat.
        if !is_routine || !(silent & pool.members.readable()).is_empty() {
            timetable.note_time_spent(clock::since(started));
        }
        self.passed = self.passed.max(Some(from.folder()));
        if !found.finding.is_partial {
            sweeper.forget_leftovers(from, found.answered);
        }
        sweeper.note_leftovers(cx, found.leftovers);

        let (bytes_wanted, findings) = (found.finding.bytes_to_repair, cx.findings());
        // Once is enough: what an examination cannot settle, it remembers itself.
        found.to_examine.retain(|&id| tried.is_none() && findings.damaged.get(id).is_none());
        if (1..tried.unwrap_or(u64::MAX)).contains(&bytes_wanted) || !found.to_examine.is_empty() {
            rebuilder.take_up_folder(from, found.jobs, found.to_examine, bytes_wanted);
        }
    }
}

/// The lowest id in the folder of `from` at which there is a reason to start.
fn start_of(cx: &Context, from: SegmentId) -> SegmentId {
    let (uncompared, findings) = (cx.pool().members.uncompared(), cx.findings());
    let known = findings.folders.faults().map(|finding| finding.from);
    let reasons = uncompared.into_values().chain(known).chain(findings.folders.compare_from());
    reasons.filter(|id| id.folder() == from.folder()).fold(from, SegmentId::min)
}

/// Commits, if that matters for `range`. Says whether the latest commit then has all of its segments.
fn settle_for(cx: &Context, range: ComparedRange) -> bool {
    let (pool, store) = (cx.pool(), cx.store());
    let open = SegmentId::first_with(pool.segments.open_counters().start);
    if range.next.is_some_and(|next| next <= open) && !store.transactions.has_edits() {
        return true;
    }
    (!pool.settings().read_only && store.compactor.settle().is_ok()) || !store.transactions.has_changes()
}

/// Says whether that was a step of the full comparison.
fn record(cx: &Context, findings: &mut Findings, range: ComparedRange, found: &Comparison, view: &CommitView) -> bool {
    let Findings { folders, work, lost_files, .. } = findings;
    if folders.record(found) {
        lost_files.note_a_change_of_losses();
    }
    let is_routine = folders.compare_from().is_some_and(|from| from.folder() == range.from.folder());
    if is_routine {
        folders.go_on_comparing(range.next);
        // A pool with one part is compared in one go, and that is worth no commit.
        let resume = folders.compare_from().filter(|next| next.folder() > Folder::Part(0)).unwrap_or(SegmentId::FIRST);
        cx.pool().members.update_chores(|chores, _| chores.compare_from = resume);
    }
    let to_repair = estimate_repairs(cx, folders.bytes_to_repair(), folders.compare_from().is_some(), view);
    work.set_bytes_to_repair(to_repair);
    // A scrub or a reshape that takes turns with the comparison is what the owner waits for.
    let shows_a_pass = work.task().is_some_and(|task| matches!(task.name, TaskKind::Scrub | TaskKind::Reshape));
    match folders.compare_from() {
        Some(rest) if is_routine && to_repair == 0 && found.segments > 0 && !shows_a_pass => {
            work.advance(TaskKind::Compare, found.bytes_stored, part_from(cx, rest, view.stored_bytes()));
        }
        Some(_) => {}
        None => work.end(TaskKind::Compare),
    }
    is_routine
}

/// About how many of `bytes` lie in segments from `from` on.
fn part_from(cx: &Context, from: SegmentId, bytes: u64) -> u64 {
    let (passed, all) = (from.counter().unwrap_or(0), cx.pool().segments.open_counters().end.max(1));
    (u128::from(bytes) * u128::from(all.saturating_sub(passed)) / u128::from(all)) as u64
}

/// Exact for the folders that have been compared, in which so many bytes were `found` to be missing. Beyond those, a member
/// that is behind is taken to lack all.
fn estimate_repairs(cx: &Context, found: u64, is_comparing: bool, view: &CommitView) -> u64 {
    let members = &cx.pool().members;
    let (roster, writable) = (members.roster(), members.writable());
    let uncompared =
        members.uncompared().into_iter().filter(|(member, _)| (writable & roster.active()).contains(*member));
    let missed: u64 = uncompared.map(|(member, from)| part_from(cx, from, view.bytes_on(member))).sum();
    let to_move: u64 = roster.leaving().iter().map(|member| view.bytes_on(member)).sum();
    missed + found.max(if is_comparing && !writable.is_empty() { to_move } else { 0 })
}
