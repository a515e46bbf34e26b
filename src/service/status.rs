//! The state of a pool, as `status --json` prints it. Scripts depend on these names.

use serde::{Deserialize, Serialize};

use super::progress::Task;
use super::{Board, Service};
use crate::pool::{BackingReport, BackingState, Duty, Members, Roster};
use crate::text::{counted, unicode};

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
        let is_at_work = board.repair.bytes_remaining > 0
            || has_suspects
            || scrubs_damage
            || (catches_up && (is_checking || board.progress.is_some()));
        if margin < 0 && !pool.is_outdated() {
            Health::Unavailable
        } else if !pool.has_quorum() || self.fs.store().is_blocked() {
            Health::ReadOnly
        } else if !pool.settings().read_only
            && (is_at_work || (moves && (is_whole || is_checking || board.progress.is_some())))
        {
            Health::Repairing
        } else if is_whole && !has_suspects && !scrubs_damage && !board.census.partial {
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
        let is_down = |backing: &&BackingReport| {
            backing.member.duty == Duty::Active
                && matches!(backing.state, BackingState::Missing | BackingState::Failing)
        };
        status.summary = self.summary(&status, backings.iter().filter(is_down).count());
        status
    }

    /// Whether the data is safe, and what to do next.
    fn summary(&self, status: &Status, down: usize) -> String {
        let margin = match status.can_lose {
            0 => "no further backing may be lost".to_owned(),
            count => format!(
                "any {} may be lost",
                counted(count, if status.state == Health::Healthy { "backing" } else { "more backing" })
            ),
        };
        let has_spare = status.backings.iter().any(|backing| backing.state == BackingState::Spare);
        let are_down =
            format!("{} {} missing or failing", counted(down, "backing"), if down == 1 { "is" } else { "are" });
        match status.state {
            _ if self.pool().is_outdated() => {
                "The backings hold later commits than this mount, which can change nothing more; mount the pool again."
                    .into()
            }
            Health::Unavailable => {
                "Too few backings are here to read your data; attach the missing ones, and nothing is lost.".into()
            }
            Health::ReadOnly if self.fs.store().is_blocked() => {
                "Nothing can be changed, since some of the pool's own records cannot be read; attach any missing backings, or copy your files out with `regenfs export`."
                    .into()
            }
            _ if status.data_lost => {
                "Some data cannot be read; attach any missing backings, then run `regenfs scrub` to name the files."
                    .into()
            }
            Health::Healthy => format!("Your data is safe, and {margin}; there is nothing to do."),
            Health::Repairing => {
                format!("Your data is readable, and {margin}; shards are being rebuilt or moved, so just wait.")
            }

            Health::ReadOnly => format!(
                "Your data is readable but cannot be changed, since {are_down}; attach one, or use `regenfs replace`."
            ),
            Health::Degraded if status.pid.is_none() || self.pool().settings().read_only => {
                format!(
                    "Your data is readable, and {margin}; attach what is missing, then mount the pool for writing or run `regenfs repair`."
                )
            }
            Health::Degraded if down > 0 && has_spare => {
                format!(
                    "Your data is readable, and {margin}; {are_down}, and a spare will take over unless it returns (`regenfs repair` does it now)."
                )
            }
            Health::Degraded if down > 0 => {
                format!("Your data is readable, and {margin}; {are_down}, so attach it or use `regenfs replace`.")
            }
            Health::Degraded => format!(
                "Your data is readable, and {margin}; some shards cannot be stored, so check the backings for space and errors."
            ),
        }
    }
}
