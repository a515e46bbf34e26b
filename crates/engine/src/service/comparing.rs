//! Which folder to compare next, and what to make of the result.

use std::time::Duration;

use super::Service;
use super::agenda::{Agenda, Repairs, Round};
use super::board::Board;
use super::compare::{Comparison, Gap, compare};
use super::progress::TaskKind;
use crate::backing::{Folder, SegmentId};
use crate::base::clock;
use crate::pool::{Members, Stretch};
use crate::store::CommitView;

/// A step goes on to the next folder for this long, while it finds nothing to do.
const STEP: Duration = Duration::from_millis(250);

impl Service {
    /// Where something is known or suspected to be wrong, and the round has not been yet.
    pub(super) fn next_urgent(&self, round: &Round) -> Option<SegmentId> {
        let (uncompared, board) = (self.pool().members.uncompared(), self.board.lock());
        let suspects = board.census.findings.values().map(|finding| finding.from).chain(uncompared.into_values());
        suspects.filter(|from| !board.census.is_dark && Some(from.folder()) > round.passed).min()
    }

    /// Compares folders until one gives work. Says whether there was one to compare.
    pub(super) fn compare_step(&self, agenda: &mut Agenda) -> bool {
        let (started, mut has_compared) = (clock::now(), false);
        if self.take_up_metadata(agenda) {
            return true;
        }
        while agenda.round.repairs.is_none() && clock::since(started) < STEP && !self.is_dark() {
            let (urgent, board) = (self.next_urgent(&agenda.round), self.board.lock());
            let Some(from) = urgent.or(board.census.compare_from).filter(|_| !board.census.is_dark) else { break };
            drop(board);
            self.compare_folder(agenda, from, u64::MAX);
            has_compared = true;
        }
        if has_compared && agenda.round.repairs.is_none() {
            self.pace(agenda, started, 0);
        }
        has_compared
    }

    /// The lowest id in the folder of `from` at which there is a reason to start.
    fn start_of(&self, from: SegmentId) -> SegmentId {
        let (uncompared, board) = (self.pool().members.uncompared(), self.board.lock());
        let known = board.census.findings.get(&from.folder()).map(|finding| finding.from);
        let reasons = uncompared.into_values().chain(known).chain(board.census.compare_from);
        reasons.filter(|id| id.folder() == from.folder()).fold(from, SegmentId::min)
    }

    /// Commits, if that matters for `stretch`. Says whether the latest commit then has all of its segments.
    fn settle_for(&self, stretch: Stretch) -> bool {
        let (pool, store) = (self.pool(), self.fs.store());
        let open = SegmentId::first_with(pool.segments.open_counters().start);
        if stretch.next.is_some_and(|next| next <= open) && !store.has_edits() {
            return true;
        }
        (!pool.settings().read_only && store.settle().is_ok()) || !store.has_changes()
    }

    /// What is to be repaired there is taken up, if it is less than `tried` bytes.
    pub(super) fn compare_folder(&self, agenda: &mut Agenda, from: SegmentId, tried: u64) {
        let (pool, store, from) = (self.pool(), self.fs.store(), self.start_of(from));
        let stretch = pool.begin_comparing(from);
        let is_settled = self.settle_for(stretch);
        let started = clock::now();
        let mut found = compare(store, from);
        if agenda.round.passed.is_none() {
            agenda.rest_until = Some(clock::now() + clock::since(started) * 4);
        }

        let (roster, view) = (pool.members.roster(), store.commit_view());
        let is_behind = |member: &_| roster.members.get(member).is_some_and(|entry| entry.behind_from.is_some());
        let behind: Members = found.answered.iter().filter(is_behind).collect();
        if (found.finding.is_partial || !is_settled) && !behind.is_empty() {
            // They may lack segments that the comparison did not get to see.
            found.finding.gaps.insert(Gap { can_lose: roster.params.can_lose(), lacking: behind });
        }
        // Under one lock with the census, so that `status` never sees the one without the other.
        let mut board = self.board.lock();
        pool.members.end_comparing(stretch, found.answered, found.finding.lacking() & roster.active());
        let is_routine = self.record(&mut board, stretch, &found, &view);
        drop(board);
        self.note_danger();
        self.board_changed.notify_all();

        let silent = roster.with_duty(|_| true) - found.answered;
        silent.iter().filter(|_| is_routine).for_each(|member| pool.segments.undeleted.note_unknown(member, from));
        // That is the work which a retry would repeat.
        if !is_routine || !(silent & pool.members.readable()).is_empty() {
            agenda.round.time_spent += clock::since(started);
        }
        agenda.round.passed = agenda.round.passed.max(Some(from.folder()));
        if !found.finding.is_partial {
            Self::forget_leftovers(agenda, from, found.answered);
        }
        self.note_leftovers(agenda, found.leftovers);
        let bytes_wanted = found.finding.bytes_to_repair;
        // Once is enough: what an examination cannot settle, it remembers itself.
        let board = self.board.lock();
        let is_new = |id: &SegmentId| tried == u64::MAX && !board.damaged.contains_key(id);
        let to_examine: Vec<SegmentId> = found.to_examine.into_iter().filter(is_new).collect();
        if (1..tried).contains(&bytes_wanted) || !to_examine.is_empty() {
            found.jobs.sort_by_key(|job| !job.is_metadata);

            agenda.round.repairs = Some(Repairs {
                from: Some(from),
                jobs: found.jobs.into(),
                to_examine,
                bytes_wanted,
                has_stored: false,
            });
        }
    }

    /// Says whether that was a step of the full comparison.
    fn record(&self, board: &mut Board, stretch: Stretch, found: &Comparison, view: &CommitView) -> bool {
        let (folder, census, members) = (stretch.from.folder(), &mut board.census, &self.pool().members);
        let had_loss = census.findings.get(&folder).is_some_and(|finding| finding.has_loss || finding.is_partial);
        board.losses_met += u64::from(had_loss != (found.finding.has_loss || found.finding.is_partial));
        if found.finding.is_open() {
            census.findings.insert(folder, found.finding.clone());
        } else {
            census.findings.remove(&folder);
        }
        if matches!(folder, Folder::Subdir(_)) && stretch.from == folder.first_id() && !found.finding.is_partial {
            census.format_1_segments.insert(folder, found.segments);
        }
        let is_routine = census.compare_from.is_some_and(|from| from.folder() == folder);
        if is_routine {
            census.go_on_comparing(stretch.next);
            // A pool with one part is compared in one go, and that is worth no commit.
            let resume = census.compare_from.filter(|next| next.folder() > Folder::Part(0)).unwrap_or(SegmentId::FIRST);
            members.update_chores(|chores, _| chores.compare_from = resume);
        }
        let rest = census.compare_from;
        board.repair.bytes_remaining = self.estimate_repairs(board, view);
        match rest {
            Some(rest) if is_routine && board.repair.bytes_remaining == 0 && found.segments > 0 => {
                board.advance(TaskKind::Compare, found.bytes_stored, self.part_from(rest, view.stored_bytes()));
            }
            Some(_) => {}
            None => _ = board.progress.take_if(|progress| progress.task.name == TaskKind::Compare),
        }
        is_routine
    }

    /// About how many of `bytes` lie in segments from `from` on.
    fn part_from(&self, from: SegmentId, bytes: u64) -> u64 {
        let (passed, all) = (from.counter().unwrap_or(0), self.pool().segments.open_counters().end.max(1));
        (u128::from(bytes) * u128::from(all.saturating_sub(passed)) / u128::from(all)) as u64
    }

    /// Exact for the folders that have been compared. Beyond those, a member that is behind is taken to lack all.
    fn estimate_repairs(&self, board: &Board, view: &CommitView) -> u64 {
        let (members, found) = (&self.pool().members, board.census.bytes_to_repair());
        let (roster, writable) = (members.roster(), members.writable());
        let uncompared =
            members.uncompared().into_iter().filter(|(member, _)| (writable & roster.active()).contains(*member));
        let missed: u64 = uncompared.map(|(member, from)| self.part_from(from, view.bytes_on(member))).sum();
        let to_move: u64 = roster.leaving().iter().map(|member| view.bytes_on(member)).sum();
        let is_moving = board.census.compare_from.is_some() && !writable.is_empty();
        missed + found.max(if is_moving { to_move } else { 0 })
    }
}
