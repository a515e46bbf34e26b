//! What the owner can ask of an open pool. Each command checks first, and changes nothing if it refuses.

use std::ffi::OsString;
use std::path::Path;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::advice::describe_loss;
use super::keys::{KeyReply, KeyRequest};
use super::snapshots::{SnapshotReply, SnapshotRequest};
use super::{ReshapePlan, ScrubReport, Service, Status};
use crate::base::clock;
use crate::base::error::{Error, Result};
use crate::code;
use crate::pool::{Compression, Given};

/// How long `status` waits for a comparison that is under way: on a mount, and where there is no second chance.
const COMPARISON_WAIT: [Duration; 2] = [Duration::from_millis(700), Duration::from_secs(20)];

/// Paths are absolute.
#[derive(Clone, Serialize, Deserialize)]
pub enum Request {
    Status,
    Scrub,
    Repair,
    /// Lets go of what a salvage in place has kept, and then repairs.
    AcceptSalvage,
    /// Forgets the errors of these backings, or else of all.
    Clear {
        paths: Vec<OsString>,
    },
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
    /// Also without a quorum, on the owner's word.
    ForceReshape(code::Request),
    Compress {
        compression: Compression,
        existing: bool,
    },
    Snapshot(SnapshotRequest),
    Keys(KeyRequest),
    AwaitRotation,
    /// Fails if the pool was opened read-only.
    CheckWritable,
    /// Answered when all is durable.
    Flush,
    /// Answered twice: when all is durable, and when the mount has ended.
    AwaitExit,
    /// Ends the mount whatever that costs. Answered twice: at once, and with what was given up.
    Abandon,
}

#[derive(Serialize, Deserialize)]
pub enum Reply {
    Status(Box<Status>),
    Scrub(ScrubReport),
    Plan(ReshapePlan),
    Snapshot(SnapshotReply),
    Keys(KeyReply),
    Text(String),
}

/// Takes the parts of a long reply, but for the last.
pub type SendPart<'a> = &'a mut dyn FnMut(Reply) -> Result<()>;

impl Service {
    /// Waits for the command's end. `open` turns a path into a backing.
    pub fn execute(
        &self,
        request: &Request,
        open: impl Fn(&Path) -> Result<Given>,
        send_part: SendPart,
    ) -> Result<Reply> {
        let pool = self.pool();
        match request {
            Request::Status => return Ok(Reply::Status(Box::new(self.fresh_status()))),
            Request::Scrub => return self.scrub().map(Reply::Scrub),
            Request::Snapshot(request) => {
                return self
                    .execute_on_snapshots(request, &mut |part| send_part(Reply::Snapshot(part)))
                    .map(Reply::Snapshot);
            }
            Request::Keys(request) => return self.execute_on_keys(request).map(Reply::Keys),
            Request::AwaitRotation => self.wait_for_rotation()?,
            Request::PlanReshape(code) => return self.plan_reshape(code).map(Reply::Plan),
            Request::Flush | Request::AwaitExit => self.flush_for_unmount()?,
            Request::CheckWritable if pool.settings().read_only => pool.members.check_writable()?,
            Request::CheckWritable | Request::Abandon => return Ok(Reply::Text(String::new())),
            Request::Repair => self.repair()?,
            Request::AcceptSalvage => self.accept_salvage().and_then(|()| self.repair())?,
            Request::Clear { paths } => self.clear(paths)?,
            Request::Add { path, spare } => self.add(open(path.as_ref())?, *spare)?,
            Request::Replace { old, new } => {
                let member = self.replace(old.as_ref(), open(new.as_ref())?)?;
                self.wait_until_gone(member, old.as_ref())?;
            }
            Request::Remove { path } => self.wait_until_gone(self.remove(path.as_ref())?, path.as_ref())?,
            Request::Compress { compression, existing } => {
                self.compress(*compression, *existing)?;
                if *existing {
                    self.wait_for_reshape()?;
                }
            }
            Request::Reshape(code) => self.reshape(code).and_then(|()| self.wait_for_reshape())?,
            Request::ForceReshape(code) => self.reshape_by_force(code).and_then(|()| self.wait_for_reshape())?,
        }
        Ok(Reply::Status(Box::new(self.status())))
    }

    fn repair(&self) -> Result<()> {
        let pool = self.pool();
        self.recheck_once_still();
        self.look_for_unlisted();
        pool.members.permit_conversion();
        pool.members.engage_spares_now();
        pool.commits.mend_log();
        self.wait_for_repair()?;
        self.name_lost_files();
        Ok(())
    }

    fn fresh_status(&self) -> Status {
        let pool = self.pool();
        pool.members.glance();
        let mut board = self.board.lock();
        let is_mounted = self.options.mountpoint.is_some();
        let is_stale = |board: &mut super::board::Board| {
            let has_news = board.rounds == 0 || board.is_looking || board.census.changes != pool.members.changes();
            // Long work shows as a task, and is not waited for.
            let is_at_work = board.repair.bytes_remaining > 0 && board.census.bytes_to_repair() > 0;
            let has_a_suspect = self.new_suspect(board).is_some() && !board.census.is_dark;
            let is_comparing = has_news && !is_at_work && !(is_mounted && board.progress.is_some());
            !board.stopping && (is_comparing || has_a_suspect || self.has_files_to_name(board))
        };
        if is_stale(&mut board) && !clock::is_virtual() {
            self.board_changed.notify_all();
            self.board_changed.wait_while_for(&mut board, is_stale, COMPARISON_WAIT[usize::from(!is_mounted)]);
        }
        drop(board);
        self.status()
    }

    /// For work that has stopped short of its end.
    pub(super) fn unfinished(&self, what: &str) -> Error {
        Error::Failed(format!("{what}\n{}", self.status().summary))
    }

    fn flush_for_unmount(&self) -> Result<()> {
        let Err(error) = self.flush() else { return Ok(()) };
        let step = match &error {
            _ if self.pool().members.is_outdated() => {
                "Another mount has taken the pool over, so copy what you need out of this one"
            }
            Error::Full => "Make room on the backings and try again",
            _ => "Attach the missing backings and try again",
        };
        let text = format!(
            "some data is not durable yet: {error}\n{step}. The pool stays mounted.\nAs a last resort, {} gives up {}.",
            self.command("unmount --force", ""),
            self.fs.store().at_risk().map_or("nothing".into(), describe_loss),
        );
        Err(if matches!(error, Error::Full) { Error::Failed(text) } else { Error::TooFew(text) })
    }
}
