//! What the owner can ask of an open pool. Each command checks first, and changes nothing if it refuses.

use std::ffi::OsString;
use std::path::Path;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::chores::capacities;
use super::{ScrubReport, Service, Status};
use crate::code::{self, Params};
use crate::error::{Error, Result};
use crate::pool::{Duty, Given, MemberId, Members, fair_shares};
use crate::text::{shown, size};

/// How long `status` waits for a survey that is under way.
const SURVEY_WAIT: Duration = Duration::from_millis(700);

/// Paths are absolute.
#[derive(Clone, Serialize, Deserialize)]
pub enum Request {
    Status,
    Scrub,
    Repair,
    Add {
        path: OsString,
        spare: bool,
    },
    Replace {
        old: OsString,
        new: OsString,
    },
    Remove {
        path: OsString,
    },
    /// Says what `Reshape` would do.
    PlanReshape(code::Request),
    Reshape(code::Request),
    /// Answered twice: when all is durable, and when the mount has ended.
    AwaitExit,
}

#[derive(Serialize, Deserialize)]
pub enum Reply {
    Status(Box<Status>),
    Scrub(ScrubReport),
    Text(String),
}

impl Service {
    /// Waits for the command's end. `open` turns a path into a backing.
    pub fn execute(&self, request: &Request, open: impl Fn(&Path) -> Result<Given>) -> Result<Reply> {
        let pool = self.pool();
        match request {
            Request::Status => return Ok(Reply::Status(Box::new(self.fresh_status()))),
            Request::Scrub => return self.scrub().map(Reply::Scrub),
            Request::PlanReshape(code) => return self.plan_reshape(code).map(|(_, text)| Reply::Text(text)),
            Request::AwaitExit => self.flush().map_err(|error| {
                let says = |advice: &str| {
                    format!("some data is not durable yet: {error}\n{advice} and try again. The pool stays mounted.")
                };
                match error {
                    Error::Full => Error::Failed(says("Make room on the backings")),
                    _ => Error::TooFew(says("Attach the missing backings")),
                }
            })?,
            Request::Repair => {
                pool.recheck();
                pool.engage_spares_now();
                self.wait_for_repair();
            }
            Request::Add { path, spare } => self.add(open(path.as_ref())?, *spare)?,
            Request::Replace { old, new } => {
                let member = self.replace(old.as_ref(), open(new.as_ref())?)?;
                self.wait_until_gone(member, old.as_ref())?;
            }
            Request::Remove { path } => self.wait_until_gone(self.remove(path.as_ref())?, path.as_ref())?,
            Request::Reshape(code) => {
                self.reshape(code)?;
                self.wait_for_keeper();
                self.flush()?;
                if pool.roster().chores.reshape {
                    return Err(unfinished("some segments are still in the old code"));
                }
            }
        }
        Ok(Reply::Status(Box::new(self.status())))
    }

    fn fresh_status(&self) -> Status {
        let pool = self.pool();
        pool.glance();
        let mut board = self.board.lock();
        let is_stale = |board: &mut super::Board| {
            board.surveys == 0 || (board.census.changes != pool.changes() && board.repair.bytes_remaining == 0)
        };
        if is_stale(&mut board) {
            self.bell.notify_all();
            // Without a mount there is time, and no second chance.
            let limit = if self.options.mountpoint.is_some() { SURVEY_WAIT } else { Duration::from_secs(3600) };
            self.bell.wait_while_for(&mut board, is_stale, limit);
        }
        drop(board);
        self.status()
    }

    pub fn add(&self, given: Given, as_spare: bool) -> Result<()> {
        let pool = self.pool();
        if !as_spare {
            pool.check_writable()?;
        }
        let member = pool.enlist(given)?;
        if !as_spare {
            pool.activate(member)?;
        }
        // Without a quorum, a spare is recorded by the commit that `repair` then makes possible.
        if pool.has_quorum() { self.fs.store().commit() } else { Ok(()) }
    }

    /// Starts it, and returns the member that is leaving.
    pub fn replace(&self, old: &Path, new: Given) -> Result<MemberId> {
        let pool = self.pool();
        let member = pool.member_at(old)?;
        let was_spare = pool.roster().members[&member].duty == Duty::Spare;
        let was_active = pool.roster().active().contains(member);
        if !was_active && !was_spare {
            return Err(Error::Failed(format!(
                "{} is being replaced already\n`regenfs repair` waits for that.",
                shown(old)
            )));
        }
        let path = new.path.clone();
        let heir = pool.enlist(new)?;
        if heir == member {
            return Err(Error::Usage(format!("{} cannot replace itself\nGive another, empty directory.", shown(old))));
        }
        let needed = self.fs.store().snapshot().bytes_on(member);
        if let Some(&(_, space)) = pool.spaces(Members::of(heir)).iter().find(|(_, space)| space.free < needed) {
            let (path, free, needed) = (shown(path), size(space.free), size(needed));
            self.fs.store().commit()?;
            return Err(Error::Failed(format!(
                "{path} has {free} free, and {needed} are needed\nIt is now a spare; `regenfs remove` takes it out again."
            )));
        }
        pool.retire(member, Some(heir).filter(|_| was_active))?;
        // With several backings gone, it may take another replacement to make a quorum.
        if pool.has_quorum() { self.fs.store().commit().map(|()| member) } else { Ok(member) }
    }

    /// Starts it, and returns the member that is leaving.
    pub fn remove(&self, path: &Path) -> Result<MemberId> {
        let (pool, roster) = (self.pool(), self.pool().roster());
        let member = pool.member_at(path)?;
        pool.check_writable()?;
        let rest = roster.active() - Members::of(member);
        if roster.active().contains(member) {
            let advice = self.advice_for(rest);
            if roster.chores.reshape {
                return Err(Error::Failed(
                    "a reshape is under way\nTry again when it has ended. Nothing was changed.".into(),
                ));
            } else if rest.len() < roster.params.n() {
                let (n, left) = (roster.params.n(), rest.len());
                return Err(Error::Usage(format!(
                    "the pool's stripes need {n} backings, and only {left} would be left\n{advice} Nothing was changed."
                )));
            } else if let (needed, available) = self.space_for(roster.params, rest)
                && needed > available
            {
                let (needed, available) = (size(needed), size(available));
                return Err(Error::Failed(format!(
                    "the other backings can hold {available} of shards, and {needed} are needed\n{advice} Nothing was changed."
                )));
            }
        }
        pool.retire(member, None)?;
        self.fs.store().commit().map(|()| member)
    }

    /// The reshape that lets the pool do with `rest`, and gives up the least tolerance.
    fn advice_for(&self, rest: Members) -> String {
        let (now, active) = (self.pool().params(), self.pool().roster().active());
        let fits = |params: &Params| {
            [rest, active]
                .iter()
                .map(|&members| self.space_for(*params, members))
                .all(|(needed, available)| needed <= available)
        };
        let plain = |params: &Params| params.d == params.n - 1 && (params.l, params.m) == (now.l, now.m);
        let mut options: Vec<Params> = (Params::MIN_N..=rest.len()).flat_map(Params::all).filter(plain).collect();
        options.sort_by_key(|params| {
            (
                params.can_lose().abs_diff(now.can_lose()),
                params.family != now.family,
                (params.overhead() * 100.0) as u64,
            )
        });
        match options.into_iter().find(fits) {
            Some(params) => format!("First run `regenfs reshape {} MOUNTPOINT`.", params.flags(active.len())),
            None => "No reshape would help: add a backing or delete files first.".into(),
        }
    }

    /// The shard bytes that the live data takes in a code, and what `members` can hold of such stripes.
    fn space_for(&self, params: Params, members: Members) -> (u64, u64) {
        let store = self.fs.store();
        let sizes: Vec<u64> =
            capacities(self.pool(), &store.snapshot(), members).into_iter().map(|(_, size)| size).collect();
        let width = params.n().min(sizes.len());
        let available = fair_shares(&sizes, width).iter().map(|&share| share as f64).sum::<f64>() * params.n() as f64
            / width.max(1) as f64;
        ((store.used_bytes() as f64 * params.overhead() * 1.01) as u64, available as u64)
    }

    fn wait_until_gone(&self, member: MemberId, path: &Path) -> Result<()> {
        self.wait_for_keeper();
        if self.pool().roster().leaving().contains(member) {
            // Its last shards may have waited for a commit.
            self.flush()?;
            self.wait_for_keeper();
        }
        self.flush()?;
        if self.pool().roster().leaving().contains(member) {
            Err(unfinished(&format!("some shards of {} could not be moved", shown(path))))
        } else {
            Ok(())
        }
    }

    fn plan_reshape(&self, request: &code::Request) -> Result<(Params, String)> {
        let (pool, roster) = (self.pool(), self.pool().roster());
        let params =
            request.resolve(roster.active().len()).map_err(|impossible| Error::Usage(impossible.to_string()))?;
        pool.check_writable()?;
        if !(roster.active() - pool.writable()).is_empty() {
            return Err(Error::Failed(
                "a reshape needs every backing\nAttach, replace or remove the missing ones first. Nothing was changed."
                    .into(),
            ));
        }
        let ((needed, available), (now, _)) =
            (self.space_for(params, roster.active()), self.space_for(roster.params, roster.active()));
        let text = format!(
            "In {params} the data needs {} on the backings; it takes {} now, and they can hold {}.",
            size(needed),
            size(now),
            size(available)
        );
        if needed > available.max(now) {
            Err(Error::Failed(format!("{text}\nAdd a backing or delete files first. Nothing was changed.")))
        } else {
            Ok((params, text))
        }
    }

    /// Starts it.
    pub fn reshape(&self, request: &code::Request) -> Result<()> {
        let (params, _) = self.plan_reshape(request)?;
        if params == self.pool().params() {
            Ok(())
        } else {
            self.fs.store().after_commit(|| self.pool().set_params(params))
        }
    }
}

fn unfinished(what: &str) -> Error {
    Error::Failed(format!("{what}\nThe pool goes on trying; `regenfs status` shows what is in the way."))
}
