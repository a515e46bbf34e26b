//! Works out the state of a pool from what its members and maintenance know.

use super::Service;
use super::board::{Board, Stopped};
use super::compare::Gap;
use super::lost_files::names_of;
use super::report::{Backing, Code, Health, Ignored, Status};
use super::shared_drives::SharedDrives;
use crate::base::error::Error;
use crate::base::names::JsonPath;
use crate::base::text::counted;
use crate::pool::{BackingReport, BackingState, Duty, Members, Roster};
use crate::store::CommitView;

fn note_on(report: &BackingReport) -> String {
    let mut parts: Vec<String> = report.problem.iter().map(ToString::to_string).collect();
    match report.member.duty {
        Duty::Leaving { .. } => parts.push("its shards are being moved".into()),
        Duty::Spare if report.state != BackingState::Spare => parts.push("holds no data".into()),
        _ => {}
    }
    parts.join("; ")
}

impl Service {
    /// The spare shards of the worst segment, or of the key. Negative if it is out of reach.
    fn margin(&self, board: &Board, roster: &Roster, view: &CommitView) -> isize {
        let (pool, census, readable) = (self.pool(), &board.census, self.pool().members.readable());
        let spare = |members: Members, k: usize| members.len() as isize - k as isize;
        // A member may lack something that the census does not know of.
        let sure = readable - pool.members.uncompared().into_keys().collect();
        let is_drained = |member: &_| view.bytes_on(*member) == 0 && census.changes == pool.members.changes();
        let unsure = roster.holders() - roster.leaving().iter().filter(is_drained).collect() - sure;
        let anywhere = Gap { can_lose: roster.tolerance().unwrap_or(0), lacking: Members::EMPTY };
        let gaps = census.findings.values().flat_map(|finding| &finding.gaps).chain([&anywhere]);
        // Uncertainty lowers what we promise, but is no proof of loss.
        let held = gaps.map(|gap| gap.can_lose.saturating_sub((gap.lacking | unsure).len()) as isize);
        let key = spare((readable & roster.holders()) - pool.members.shareless(), roster.sharing.threshold.into());
        let damaged = board.damaged.values().map(|damage| spare(damage.good & readable, damage.k).max(0));
        held.chain(damaged).chain(view.has_loss().then_some(0)).fold(key, isize::min)
    }

    fn stopped(&self, board: &Board, roster: &Roster) -> Option<Stopped> {
        let is_stopped = board.is_stopped && board.census.changes == self.pool().members.changes();
        is_stopped.then(|| Stopped {
            old_code: roster.chores.former_code.filter(|&code| roster.is_reshaping() && code != roster.params),
        })
    }

    fn health(&self, board: &Board, roster: &Roster, backings: &[BackingReport], margin: isize) -> Health {
        let pool = self.pool();
        let holding = || backings.iter().filter(|backing| backing.member.duty != Duty::Spare);
        let is_checking = board.census.changes != pool.members.changes() || board.rounds == 0 || board.is_looking;
        let catches_up =
            holding().any(|backing| matches!(backing.state, BackingState::Stale | BackingState::Rebuilding));
        let has_suspects = self.new_suspect(board).is_some();
        let scrubs_damage = board.scrubs_damage(roster, backings);
        let is_whole = holding().all(|backing| backing.state == BackingState::Ok)
            && board.damaged.is_empty()
            && !board.census.has_loss()
            && !self.fs.store().commit_view().has_loss();
        let has_chores = roster.is_reshaping() || ((roster.chores.rebalance || roster.is_rotating()) && is_whole);
        let moves = !roster.leaving().is_empty() || (has_chores && !roster.awaits_acceptance());
        let is_stopped = self.stopped(board, roster).is_some();
        let is_busy = is_checking || board.progress.is_some();
        let has_work = board.repair.bytes_remaining > 0
            || (catches_up && is_busy)
            || (moves && pool.may_commit() && (is_whole || is_busy));
        let is_at_work = has_suspects || scrubs_damage || (has_work && !is_stopped);
        let commit_failure = self.fs.store().commit_failure();
        if margin < 0 && !pool.members.is_outdated() {
            Health::Unavailable
        } else if !pool.members.has_quorum()
            || self.fs.store().is_blocked()
            || matches!(commit_failure, Some(Error::Full))
        {
            Health::ReadOnly
        } else if !pool.settings().read_only && is_at_work {
            Health::Repairing
        } else if is_whole
            && !has_suspects
            && !scrubs_damage
            && commit_failure.is_none()
            && !board.census.is_partial()
            && (!is_stopped || !pool.may_commit())
        {
            Health::Healthy
        } else {
            Health::Degraded
        }
    }

    pub fn status(&self) -> Status {
        let (pool, store) = (self.pool(), self.fs.store());
        let (view, bytes_used, bytes_free) = (store.commit_view(), store.used_bytes(), self.fs.free_bytes());
        let board = self.board.lock();
        let (roster, backings) = (pool.members.roster(), pool.members.backings());
        let margin = self.margin(&board, &roster, &view);
        let (shared, can_lose) = (SharedDrives::among(&backings, &self.system_disks), margin.max(0) as usize);
        let backing = |report: &BackingReport| Backing {
            path: JsonPath(report.path.clone()),
            state: report.state,
            corrupt_found: report.corrupt_found,
            corrupt_total: report.member.corrupt,
            io_errors_total: report.member.io_errors,
            bytes_used: view.bytes_on(report.id),
            bytes_free: report.space.free,
            note: note_on(report),
            conditional_writes: report.conditional_writes,
            kept_copy: report.is_a_kept_copy(),
        };
        let (params, data_lost) = (roster.params, self.has_loss(&board));
        let mut status = Status {
            state: self.health(&board, &roster, &backings, margin),
            pid: self.options.mountpoint.as_ref().map(|_| std::process::id()),
            code: Code {
                name: params.family.name().into(),
                n: params.n(),
                k: params.k(),
                d: params.d(),
                t: params.t(),
                secrecy: [params.l, params.m],
            },
            // In a trial, a figure that is always 0 would hide every change.
            can_lose: if shared.is_a_trial { can_lose } else { shared.can_lose(can_lose) },
            can_lose_drives: Some(shared.can_lose(can_lose)),
            detects_rollback: Some(self.options.recognition.forgetful.get().is_none()),
            salvage_unaccepted: roster.awaits_acceptance(),
            warnings: self.warnings(&roster, &backings, &shared),
            backings: backings.iter().map(backing).collect(),
            repair: board.repair,
            summary: String::new(),
            data_lost,
            lost_files: if data_lost { names_of(&board.lost_files.files) } else { Vec::new() },
            task: board.progress.as_ref().map(|progress| progress.task.clone()),
            ignored: pool
                .members
                .ignored_paths()
                .into_iter()
                .map(|ignored| Ignored { path: JsonPath(ignored.path), reason: ignored.problem.to_string() })
                .collect(),
            pool: pool.id().short(),
            mountpoint: self.options.mountpoint.clone().map(JsonPath),
            log: self.options.log.clone(),
            bytes_used,
            bytes_free,
            last_scrub: roster.chores.scrubbed,
            format: if pool.members.is_format_1() { 1 } else { 2 },
            format_1_segments: if roster.chores.has_format_1 { board.census.count_of_format_1() } else { Some(0) },
            snapshots: view.snapshot_totals().count,
            bytes_logical: bytes_used.saturating_add(view.saved_bytes()),
            compression: roster.compression.to_string(),
            bytes_snapshots: view.snapshot_totals().held,
            rolled_back: self.options.recognition.is_rolled_back,
            key_epoch: roster.sharing.epoch().0,
            rotating: roster.is_rotating(),
            comparing: board.rounds == 0 || board.census.compare_from.is_some() || self.pool().members.has_doubts(),
        };
        let (stopped, is_scrub_paused) = (self.stopped(&board, &roster), board.scrub.paused_since.is_some());
        let has_lost_metadata = view.has_lost_metadata()
            || (board.has_lost_metadata() && !board.census.has_loss())
            || board.census.is_partial();
        drop(board);
        status.summary = self.summary(&status, &backings, stopped, has_lost_metadata, can_lose);
        status.warnings.iter().for_each(|warning| status.summary += &format!(" {warning}"));
        if let Some(group) = shared.groups.first().filter(|_| shared.is_a_trial) {
            status.summary += &format!(
                " {} share one drive, which is fine only for trying things out.",
                counted(group.len(), "backing")
            );
        }
        if is_scrub_paused {
            status.summary += " A scrub is paused, and goes on by itself.";
        }
        status
    }
}
