//! The state of a pool, as `status --json` prints it. Scripts depend on these names.

use serde::{Deserialize, Serialize};

use super::advice::Stopped;
use super::progress::Task;
use super::{Board, Service};
use crate::backing::ConditionalWrites;
use crate::pool::{BackingReport, BackingState, Duty, Members, Roster};
use crate::text::unicode;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Health {
    Healthy,
    Degraded,
    Repairing,
    ReadOnly,
    Unavailable,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Code {
    pub name: String,
    pub n: usize,
    pub k: usize,
    pub d: usize,
    pub t: usize,
    pub secrecy: [u8; 2],
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Backing {
    pub path: String,
    pub state: BackingState,
    pub corrupt_found: u64,
    /// These two outlast a remount.
    pub corrupt_total: u64,
    pub io_errors_total: u64,
    pub bytes_used: u64,
    pub bytes_free: u64,
    pub note: String,
    /// Of a bucket that this mount has written to.
    #[serde(default)]
    pub conditional_writes: Option<ConditionalWrites>,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Repair {
    pub bytes_rebuilt: u64,
    pub bytes_remaining: u64,
    pub bytes_read: u64,
    pub bytes_transferred: u64,
    /// What Reed–Solomon would have read for the same.
    pub bytes_reed_solomon: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Ignored {
    pub path: String,
    pub reason: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    pub state: Health,
    /// Of the daemon. None if the pool is not mounted.
    pub pid: Option<u32>,
    pub code: Code,
    pub can_lose: usize,
    pub backings: Vec<Backing>,
    pub repair: Repair,
    pub summary: String,
    pub data_lost: bool,
    pub task: Option<Task>,
    /// Given paths that are left alone.
    pub ignored: Vec<Ignored>,
    pub pool: String,
    pub mountpoint: Option<String>,
    pub log: Option<String>,
    pub bytes_used: u64,
    pub bytes_free: u64,
    /// Seconds since 1970.
    pub last_scrub: u64,
}

impl Status {
    pub fn exit_code(&self) -> u8 {
        exit_code(self.state, self.data_lost)
    }
}

pub fn exit_code(state: Health, data_lost: bool) -> u8 {
    match state {
        _ if data_lost => 4,
        Health::Unavailable => 4,
        Health::Healthy => 0,
        _ => 3,
    }
}

impl super::ScrubReport {
    pub fn exit_code(&self) -> u8 {
        exit_code(self.state, self.data_lost)
    }
}

impl Service {
    /// The spare shards of the worst segment, or of the key. Negative if it is out of reach.
    fn margin(&self, board: &Board, roster: &Roster) -> isize {
        let (pool, census) = (self.pool(), &board.census);
        let (readable, misses) = (pool.readable(), pool.misses());
        let spare = |members: Members, k: usize| members.len() as isize - k as isize;
        // Those that may lack something that the census does not know of.
        let has_news =
            |member: &_| !census.surveyed.contains(*member) || census.misses.get(member) != misses.get(member);
        let doubtful: Members = readable
            .iter()
            .filter(|member| roster.members.get(member).is_some_and(|entry| entry.behind) && has_news(member))
            .collect();
        let sure = readable - doubtful;
        let unseen = readable - census.surveyed;
        let held = |&(k, holders, members): &(usize, Members, Members)| spare((holders | (members & unseen)) & sure, k);
        let placed = if census.changes == pool.changes() { roster.active() } else { roster.holders() };
        let newest = roster.params.can_lose() as isize - (placed - sure).len() as isize;
        let key = spare((readable & roster.holders()) - pool.shareless(), roster.sharing.threshold.into());
        let wounds = board.wounds.values().map(|wound| spare(wound.good & readable, wound.k).max(0));
        // A doubt lowers what we promise, but is no proof of loss.
        census
            .holdings
            .iter()
            .map(held)
            .chain([newest])
            .map(|margin| margin.max(0))
            .chain(wounds)
            .chain([key])
            .min()
            .unwrap_or(key)
    }

    fn stopped(&self, board: &Board, roster: &Roster) -> Option<Stopped> {
        let is_stopped = board.is_stopped && board.census.changes == self.pool().changes();
        is_stopped.then(|| Stopped { old_code: board.census.old_code.filter(|_| roster.chores.reshape) })
    }

    fn health(&self, board: &Board, roster: &Roster, backings: &[BackingReport], margin: isize) -> Health {
        let pool = self.pool();
        let holding = || backings.iter().filter(|backing| backing.member.duty != Duty::Spare);
        let is_checking = board.census.changes != pool.changes() || board.surveys == 0;
        let catches_up =
            holding().any(|backing| matches!(backing.state, BackingState::Stale | BackingState::Rebuilding));
        let has_suspects = pool.suspects().keys().any(|id| !board.wounds.contains_key(id));
        let scrubs_damage = board.scrubs_damage(roster, backings);
        let is_whole = holding().all(|backing| backing.state == BackingState::Ok)
            && board.wounds.is_empty()
            && board.census.lost == 0;
        let moves = roster.chores.reshape || !roster.leaving().is_empty() || (roster.chores.rebalance && is_whole);
        let is_stopped = self.stopped(board, roster).is_some();
        let is_busy = is_checking || board.progress.is_some();
        let has_work = board.repair.bytes_remaining > 0 || (catches_up && is_busy) || (moves && (is_whole || is_busy));
        let is_at_work = has_suspects || scrubs_damage || (has_work && !is_stopped);
        if margin < 0 && !pool.is_outdated() {
            Health::Unavailable
        } else if !pool.has_quorum() || self.fs.store().is_blocked() {
            Health::ReadOnly
        } else if !pool.settings().read_only && is_at_work {
            Health::Repairing
        } else if is_whole
            && !has_suspects
            && !scrubs_damage
            && !board.census.partial
            && (!is_stopped || pool.settings().read_only)
        {
            Health::Healthy
        } else {
            Health::Degraded
        }
    }

    pub fn status(&self) -> Status {
        let (pool, store) = (self.pool(), self.fs.store());
        let (snapshot, bytes_used, bytes_free) = (store.snapshot(), store.used_bytes(), self.fs.free_bytes());
        let board = self.board.lock();
        let (roster, backings) = (pool.roster(), pool.backings());
        let margin = self.margin(&board, &roster);
        let backing = |report: &BackingReport| Backing {
            path: unicode(&report.path),
            state: report.state,
            corrupt_found: report.corrupt_found,
            corrupt_total: report.member.corrupt,
            io_errors_total: report.member.io_errors,
            bytes_used: snapshot.bytes_on(report.id),
            bytes_free: report.space.free,
            note: report.note.clone(),
            conditional_writes: report.conditional_writes,
        };
        let params = roster.params;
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
            can_lose: margin.max(0) as usize,
            backings: backings.iter().map(backing).collect(),
            repair: board.repair,
            summary: String::new(),
            data_lost: board.has_loss() && !pool.is_outdated(),
            task: board.progress.as_ref().map(|progress| progress.task.clone()),
            ignored: pool
                .strangers()
                .into_iter()
                .map(|(path, reason)| Ignored { path: unicode(&path), reason })
                .collect(),
            pool: pool.id().short(),
            mountpoint: self.options.mountpoint.as_deref().map(unicode),
            log: self.options.log.clone(),
            bytes_used,
            bytes_free,
            last_scrub: roster.chores.scrubbed,
        };
        let stopped = self.stopped(&board, &roster);
        drop(board);
        status.summary = self.summary(&status, &backings, stopped);
        status
    }
}
