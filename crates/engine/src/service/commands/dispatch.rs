//! What the owner can ask of an open pool. Each command checks first, and changes nothing if it refuses.

use std::ffi::OsString;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::books::check;
use super::event_test::{HookTest, test_the_hook};
use super::fresh_status::fresh_status;
use super::keys::{KeyReply, KeyRequest, execute_on_keys};
use super::membership::{add, clear, remove, replace, wait_until_gone};
use super::records::{Records, history, records};
use super::refusal::allow_for_liars;
use super::repair::{accept_salvage, repair};
use super::reshape::{ReshapePlan, compress, plan_reshape, reshape, reshape_by_force, wait_for_reshape};
use super::rotation::wait_for_rotation;
use super::scrub::{scrub, stop_the_scrub};
use super::sites::put_on_a_site;
use super::snapshots::{SnapshotReply, SnapshotRequest, execute_on_snapshots};
use super::unmount::flush_for_unmount;
use super::versions::{VersionList, versions};
use crate::base::error::Result;
use crate::base::names::{quoted_list, shown};
use crate::code;
use crate::pool::{Compression, Given};
use crate::service::context::Context;
use crate::service::history::{HistoryEntry, note};
use crate::service::maintenance::Maintenance;
use crate::service::report::{CheckReport, ScrubReport, Status};
use crate::service::status::status;

/// Paths are absolute.
#[derive(Clone, Serialize, Deserialize)]
pub enum Request {
    Status,
    Scrub,
    /// It stands apart so that an earlier daemon refuses it.
    ScrubWith {
        by_proof: bool,
        liars: usize,
    },
    StopScrub,
    History,
    /// The snapshots and the history, unless they are still those of this revision.
    Records(Option<u64>),
    TestHook,
    /// The path leads from the pool's top.
    Versions(OsString),
    Check,
    Repair,
    RepairWith {
        liars: usize,
    },
    /// Lets go of what a salvage in place has kept, and then repairs.
    AcceptSalvage,
    /// Forgets the errors of these backings, or else of all.
    Clear {
        paths: Vec<OsString>,
    },
    Add {
        path: OsString,
        spare: bool,
        #[serde(default)]
        site: Option<String>,
    },
    /// An empty name puts them back on their own sites.
    Site {
        name: String,
        paths: Vec<OsString>,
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
    Check(CheckReport),
    Plan(ReshapePlan),
    Snapshot(SnapshotReply),
    Keys(KeyReply),
    History(Vec<HistoryEntry>),
    Records(Option<Records>),
    HookTest(HookTest),
    Versions(VersionList),
    Text(String),
}

/// Takes the parts of a long reply, but for the last.
pub type SendPart<'a> = &'a mut dyn FnMut(Reply) -> Result<()>;

/// Waits for the command's end. `open` turns a path into a backing.
pub fn execute(
    cx: &Context,
    maintenance: &Maintenance,
    request: &Request,
    open: impl Fn(&Path) -> Result<Given>,
    send_part: SendPart,
) -> Result<Reply> {
    let (pool, done) = (cx.pool(), |message: String| note(cx, "command", &message));
    match request {
        Request::Status => return Ok(Reply::Status(Box::new(fresh_status(cx)))),
        Request::Scrub => return scrub(cx, maintenance, false, 0).map(Reply::Scrub),
        &Request::ScrubWith { by_proof, liars } => return scrub(cx, maintenance, by_proof, liars).map(Reply::Scrub),
        Request::StopScrub => return stop_the_scrub(cx).map(Reply::Text),
        Request::History => return history(cx).map(Reply::History),
        Request::Records(known) => return records(cx, *known).map(Reply::Records),
        Request::TestHook => return test_the_hook(cx).map(Reply::HookTest),
        Request::Versions(path) => return versions(cx, path.as_ref()).map(Reply::Versions),
        Request::Check => return check(cx).map(Reply::Check),
        Request::Snapshot(request) => {
            return execute_on_snapshots(cx, request, &mut |part| send_part(Reply::Snapshot(part)))
                .map(Reply::Snapshot);
        }
        Request::Keys(request) => return execute_on_keys(cx, request).map(Reply::Keys),
        Request::AwaitRotation => wait_for_rotation(cx)?,
        Request::PlanReshape(code) => return plan_reshape(cx, code).map(Reply::Plan),
        Request::Flush | Request::AwaitExit => flush_for_unmount(cx, maintenance)?,
        Request::CheckWritable if pool.settings().read_only => pool.members.check_writable()?,
        Request::CheckWritable | Request::Abandon => return Ok(Reply::Text(String::new())),
        Request::Repair | Request::RepairWith { .. } => {
            let _wariness = allow_for_liars(cx, if let Request::RepairWith { liars } = request { *liars } else { 0 })?;
            done("A repair was asked for.".into());
            repair(cx)?;
        }
        Request::AcceptSalvage => accept_salvage(cx).and_then(|()| repair(cx))?,
        Request::Clear { paths } => {
            clear(cx, paths)?;
            let whose = if paths.is_empty() { "all backings".into() } else { quoted_list(paths) };
            done(format!("The errors of {whose} were cleared."));
        }
        Request::Site { name, paths } => {
            put_on_a_site(cx, name, paths)?;
            let site = if name.is_empty() { "no named site".into() } else { format!("the site {name}") };
            done(format!("Put on {site}: {}", quoted_list(paths)));
        }
        Request::Add { path, spare, site } => {
            add(cx, open(path.as_ref())?, *spare, site.as_deref())?;
            done(format!("{} was added{}.", shown(path), if *spare { " as a spare" } else { "" }));
        }
        Request::Replace { old, new } => {
            let member = replace(cx, old.as_ref(), open(new.as_ref())?)?;
            done(format!("{} is to replace {}.", shown(new), shown(old)));
            wait_until_gone(cx, maintenance, member, old.as_ref())?;
            done(format!("{} has replaced {}.", shown(new), shown(old)));
        }
        Request::Remove { path } => {
            let member = remove(cx, path.as_ref())?;
            done(format!("{} is to be removed.", shown(path)));
            wait_until_gone(cx, maintenance, member, path.as_ref())?;
            done(format!("{} has been removed.", shown(path)));
        }
        Request::Compress { compression, existing } => {
            compress(cx, *compression, *existing)?;
            done(format!(
                "Compression was set to {compression}{}.",
                if *existing { ", also for what is stored" } else { "" }
            ));
            if *existing {
                wait_for_reshape(cx, maintenance)?;
            }
        }
        Request::Reshape(code) | Request::ForceReshape(code) => {
            if matches!(request, Request::Reshape(_)) { reshape(cx, code) } else { reshape_by_force(cx, code) }?;
            let params = pool.members.params();
            done(format!("A reshape to {}, any {} of {}, was begun.", params.family.name(), params.k(), params.n()));
            wait_for_reshape(cx, maintenance)?;
            done("The reshape has ended.".into());
        }
    }
    Ok(Reply::Status(Box::new(status(cx))))
}
