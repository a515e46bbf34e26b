//! What the owner is told: whether the data is safe, and what to do next.
//!
//! A command in backquotes can be pasted, works in the state that it is named in, and destroys
//! nothing. Only words in capitals are left for the owner to fill in.

use std::path::PathBuf;
use std::time::Duration;

use crate::base::error::Error;
use crate::base::names::{quoted, quoted_list, shown};
use crate::base::text::{counted, size};
use crate::code;
use crate::code::Params;
use crate::pool::{BackingReport, BackingState, Duty, how_to_get_permission, reserve_of};
use crate::service::context::Context;
use crate::service::report::{Health, Status};
use crate::service::space::{code_for, fit};
use crate::store::{AtRisk, Halt};

/// A pool counts as full with less free than this.
pub fn nearly_nothing(status: &Status) -> u64 {
    (status.bytes_used / 1000).max(2 << 20)
}

/// Work that maintenance has left, and cannot do.
#[derive(Clone, Copy)]
pub struct Stopped {
    /// If it is a reshape, the code that it started from.
    pub old_code: Option<Params>,
}

pub fn describe_loss(AtRisk { age, bytes }: AtRisk) -> String {
    let age = humantime::format_duration(Duration::from_secs(age.as_secs() + 1));
    format!("the changes of the last {age}, with {} of data", size(bytes))
}

fn is_down(backing: &&BackingReport) -> bool {
    backing.member.duty == Duty::Active && matches!(backing.state, BackingState::Missing | BackingState::Failing)
}

pub fn paths_of<'a>(backings: impl IntoIterator<Item = &'a BackingReport>) -> String {
    backings.into_iter().map(|backing| shown(&backing.path)).collect::<Vec<_>>().join(", ")
}

/// A command on this pool, in backquotes. `operands` follow the pool.
pub fn command(cx: &Context, verb: &str, operands: &str) -> String {
    let pool = cx.options().mountpoint.as_ref().map_or_else(|| quoted_list(cx.pool().members.paths()), quoted);
    format!("`{}`", format!("regenfs {verb} {pool} {operands}").trim_end())
}

pub fn reshape_command(cx: &Context, params: Params) -> String {
    let mountpoint = cx.options().mountpoint.as_ref().map_or_else(|| "MOUNTPOINT".into(), quoted);
    format!("`regenfs reshape {} {mountpoint}`", code::flags(params, cx.pool().members.roster().active().len()))
}

/// `stopped` says that maintenance has work left which it cannot do. More `backings_can_go` than `status` says if
/// some share a drive.
pub fn summary(
    cx: &Context,
    status: &Status,
    backings: &[BackingReport],
    stopped: Option<Stopped>,
    has_lost_metadata: bool,
    backings_can_go: usize,
) -> String {
    let unit = if backings_can_go > status.can_lose { "drive" } else { "backing" };
    let margin = match status.can_lose {
        0 => format!("no further {unit} may be lost"),
        count if status.state == Health::Healthy => format!("any {} may be lost", counted(count, unit)),
        count => format!("any {} may be lost", counted(count, &format!("more {unit}"))),
    };
    let denied: Vec<PathBuf> = backings
        .iter()
        .filter(|backing| is_down(backing) && backing.is_denied())
        .map(|backing| backing.path.clone())
        .collect();
    let gone = cx.pool().members.gone();
    let can_take_in = |backing: &&BackingReport| backing.is_unlisted() && !gone.contains(backing.id);
    let unlisted: Vec<&BackingReport> = backings.iter().filter(is_down).filter(can_take_in).collect();
    let is_full = status.bytes_free < nearly_nothing(status);
    let halt = cx.store().committer.halt();
    let summary = match status.state {
        _ if cx.pool().members.is_outdated() => after_takeover(cx),
        _ if !denied.is_empty() => format!(
"Permission is denied for files in {}, which is no damage; {}, and then {}.",
counted(denied.len(), "backing"),
how_to_get_permission(&denied),
command(cx, "repair", "")
),
Health::Unavailable if unlisted.is_empty() => {
            "Too few backings are here to read your data; attach the missing ones, and nothing is lost.".into()
        }
        Health::Unavailable => format!("Too few backings are here to read your data; {}.", take_in(cx, &unlisted)),
        Health::ReadOnly if matches!(halt, Some(Halt::WrongBooks(_))) && cx.pool().members.has_quorum() => {
            let what = if let Some(Halt::WrongBooks(what)) = &halt { what } else { "" };
            format!(
                "Nothing can be changed, since the pool's own records do not add up: {what}. That is a fault of regenfs, and not of a drive. Nothing has been freed for it, and {} mends the records.",
                command(cx, "repair", "")
            )
        }
        Health::ReadOnly if halt == Some(Halt::UnreadablePage) => format!(
            "Nothing can be changed, since some of the pool's own records cannot be read; attach any missing backings. If none is missing, copy the files that you changed last out of the mount. Then, {}.",
            salvage_commands(cx, "unmount --force")
        ),
        Health::ReadOnly if matches!(cx.store().committer.lasting_failure(), Some(Error::Full)) && cx.pool().members.has_quorum() => {
            "The last changes cannot be saved, since the backings have no room even for that; delete other programs' files on them, or make them larger. Keep the pool mounted: it then goes on by itself.".into()
        }
        _ if status.data_lost && !unlisted.is_empty() => {
            format!("Some data cannot be read; {}.", take_in(cx, &unlisted))
        }
        _ if status.data_lost && !cx.pool().keys().is_full() => format!(
            "Some data cannot be read; attach any missing backings. If none is missing, {} with the passphrase names the files.",
            command(cx, "scrub", "")
        ),
        _ if status.data_lost && has_lost_metadata => format!(
            "Some data cannot be read, and neither can some of the pool's own records; attach any missing backings. If none is missing, {}.",
            salvage_commands(cx, "unmount")
        ),
        _ if !status.lost_files.is_empty() => format!(
            "Some data cannot be read, in {}{}; attach any missing backings. If none is missing, delete what is lost, or restore it from elsewhere. All other files are readable as far as is known.",
            if status.lost_files.len() < 1000 { "" } else { "at least " },
            counted(status.lost_files.len(), "file")
        ),
        _ if status.data_lost => format!(
            "Some data cannot be read; attach any missing backings, then run {} to name the files.",
            command(cx, "scrub", "")
        ),
        Health::Healthy if status.audit_failed => format!("Your data is readable, and {margin}."),
        Health::Healthy if is_full && status.snapshots > 0 => {
            format!("Your data is safe, and {margin}; but the pool is full.")
        }
        Health::Healthy if is_full => {
            format!(
                "Your data is safe, and {margin}; but the pool is full, so delete files, the largest first, or add or replace backings."
            )
        }
        Health::Healthy if status.comparing => format!(
            "Your data is safe, and {margin}, as far as is known; comparing the backings with what they should hold has not finished."
        ),
        Health::Healthy if !status.warnings.is_empty() => format!("Your data is safe, and {margin}."),
Health::Healthy => format!("Your data is safe, and {margin}; there is nothing to do."),
Health::Repairing if !backings.iter().any(|backing| is_down(&backing)) => {
            format!("Your data is readable, and {margin}; shards are being rebuilt or moved, so just wait.")
        }
        Health::ReadOnly if cx.pool().members.is_conversion_blocked() => format!(
            "Your data is readable, but changing it takes the conversion to format 2, for which too many backings are missing; {}. If they are dead and not in use elsewhere, {} converts it without them.",
            if unlisted.is_empty() {
                format!("attach {}", paths_of(backings.iter().filter(is_down)))
            } else {
                take_in(cx, &unlisted)
            },
            repair_for_writing(cx)
        ),
        Health::ReadOnly => {
            format!("Your data is readable but cannot be changed; {}.", way_out(cx, backings, &unlisted, None))
        }
        Health::Repairing => format!(
"Your data is readable, and {margin}; shards are being rebuilt or moved, but {}.",
way_out(cx, backings, &unlisted, stopped)
),
Health::Degraded => {
            format!("Your data is readable, and {margin}; {}.", way_out(cx, backings, &unlisted, stopped))
        }
    };
    summary + &about_snapshots(cx, status, is_full)
}

fn about_snapshots(cx: &Context, status: &Status, is_full: bool) -> String {
    match status.snapshots {
        0 => String::new(),
        _ if status.data_lost && status.state != Health::Unavailable => {
            " A loss that snapshots share lasts until they are deleted too.".into()
        }
        _ if is_full => format!(
            " Snapshots hold {} of the space, and keep what is deleted; {} says what deleting each would free.",
            size(status.bytes_snapshots),
            command(cx, "snapshot list", "")
        ),
        _ => String::new(),
    }
}

pub fn salvage_commands(cx: &Context, unmount: &str) -> String {
    let first = cx.options().mountpoint.as_ref().map(|_| format!("after {}, ", command(cx, unmount, "")));
    let backings = quoted_list(cx.pool().members.paths());
    format!(
        "{}`regenfs export --salvage --to DIRECTORY {backings}` saves all that is left, and `regenfs repair --salvage {backings}` mends the pool in place",
        first.unwrap_or_default()
    )
}

/// A read-only mount has to end first.
pub fn repair_for_writing(cx: &Context) -> String {
    if cx.options().mountpoint.is_some() && cx.pool().settings().read_only {
        return format!(
            "after {}, `regenfs repair {}`",
            command(cx, "unmount", ""),
            quoted_list(cx.pool().members.paths())
        );
    }
    command(cx, "repair", "")
}

fn after_takeover(cx: &Context) -> String {
    let state = "The backings hold later commits than this mount, which can change nothing more";
    match (&cx.options().mountpoint, cx.store().transactions.at_risk()) {
        (None, _) => format!("{state}; the pool is in use on another machine."),
        (Some(_), None) => format!(
            "{state}; run {}, and mount the pool again unless another machine uses it.",
            command(cx, "unmount", "")
        ),
        (Some(_), Some(_)) => format!(
            "{state}; copy the files that you changed last out of it, and then run {}.",
            command(cx, "unmount --force", "")
        ),
    }
}

fn take_in(cx: &Context, unlisted: &[&BackingReport]) -> String {
    let names = paths_of(unlisted.iter().copied());
    if cx.options().mountpoint.is_none() {
        let all = quoted_list(unlisted.iter().map(|backing| &backing.path));
        return format!("the list leaves out {names}, so run {}", command(cx, "status", &all));
    }
    let first = command(cx, "add", &quoted(&unlisted[0].path));
    format!("the mount was not told of {names}, so run {first}, and mend the list that you mount with")
}

fn way_out(cx: &Context, backings: &[BackingReport], unlisted: &[&BackingReport], stopped: Option<Stopped>) -> String {
    let down: Vec<&BackingReport> = backings.iter().filter(is_down).collect();
    let spares =
        backings.iter().filter(|backing| backing.state == BackingState::Spare && !backing.is_a_kept_copy()).count();
    let (is_mounted, repair) = (cx.options().mountpoint.is_some(), command(cx, "repair", ""));
    let are_down =
        format!("{} {} missing or failing", counted(down.len(), "backing"), if down.len() == 1 { "is" } else { "are" });
    let attach = if down.len() == 1 { "attach it" } else { "attach them" };
    if !unlisted.is_empty() {
        take_in(cx, unlisted)
    } else if is_mounted && cx.pool().settings().read_only {
        format!(
            "attach what is missing; a read-only mount repairs nothing, so run {} and mount it for writing",
            command(cx, "unmount", "")
        )
    } else if down.is_empty() && cx.pool().settings().read_only {
        format!("{repair} brings the backings up to date")
    } else if !cx.pool().keys().is_full() {
        let first = if down.is_empty() {
            String::new()
        } else {
            format!("{are_down}, so {attach}, or put an empty drive in the same place and repair again; ")
        };
        format!("{first}to move shards to other backings, {repair} needs the passphrase")
    } else if down.is_empty() {
        what_has_stopped(cx, backings, stopped)
    } else if down.iter().all(|backing| backing.is_changing()) {
        format!(
            "something else is changing the files in {}; once that has ended, what is missing there is rebuilt, and {repair} waits for it",
            paths_of(down)
        )
    } else if (1..down.len()).contains(&spares) && is_mounted {
        format!(
            "{are_down}, and the pool has only {}, so {attach}, or run {repair} to use what it has, and give it more with {}",
            counted(spares, "spare"),
            command(cx, "add --spare", "NEW_DIRECTORY")
        )
    } else if spares > 0 && is_mounted && cx.pool().members.has_quorum() {
        format!("{are_down}, and a spare will take over unless it returns ({repair} does it now)")
    } else if spares > 0 {
        format!("{are_down}, so {attach}, or let a spare take over with {repair}")
    } else if is_mounted {
        let replace = command(cx, "replace", &format!("{} NEW_DIRECTORY", quoted(&down[0].path)));
        let without =
            way_to_do_without(cx, down[0]).map(|step| format!(". If it is dead and no drive can be had, {step}"));
        let mut steps = format!("{attach}, or put in a new drive with {replace}{}", without.unwrap_or_default());
        if down[0].is_unlisted() {
            steps += &format!(". Once it is attached, {} takes it in", command(cx, "add", "ITS_DIRECTORY"));
        }
        format!("{are_down}, so {steps}")
    } else {
        format!(
            "{are_down}, so {attach}, or mount the pool with {} to replace or remove what is dead",
            command(cx, "mount", "MOUNTPOINT")
        )
    }
}

fn way_to_do_without(cx: &Context, dead: &BackingReport) -> Option<String> {
    let (pool, roster) = (cx.pool(), cx.pool().members.roster());
    let usable = (roster.active() & pool.members.writable()) - crate::pool::Members::of(dead.id);
    if pool.members.has_quorum() && usable.len() >= roster.params.n() && fit(cx, roster.params, usable).fits() {
        return Some(format!("{} takes it out", command(cx, "remove", &quoted(&dead.path))));
    }
    let params = code_for(cx, usable).filter(|_| usable.len() >= roster.params.k())?;
    let asks = if pool.members.has_quorum() { "" } else { ", after asking; a script has to add --yes" };
    Some(format!("{} shrinks the pool onto the others{asks}", reshape_command(cx, params)))
}

fn what_has_stopped(cx: &Context, backings: &[BackingReport], stopped: Option<Stopped>) -> String {
    let roster = cx.pool().members.roster();
    if roster.doubts_the_books || (roster.awaits_acceptance() && roster.is_reshaping()) {
        return "moving and rewriting data waits for what follows".into();
    }
    let repair = command(cx, "repair", "");
    let leaving: Vec<&BackingReport> =
        backings.iter().filter(|backing| matches!(backing.member.duty, Duty::Leaving { .. })).collect();
    let is_full = |backing: &&BackingReport| {
        backing.member.duty == Duty::Active && backing.space.free < reserve_of(backing.space.size)
    };
    let full: Vec<&BackingReport> = backings.iter().filter(is_full).collect();
    let cause = match full.is_empty() {
        true => "for lack of room or because of errors".to_owned(),
        false => format!("for lack of room on {}", paths_of(full)),
    };
    let cure = format!("{cause}; delete files or add a backing, and then run {repair}");
    let active = cx.pool().members.roster().active().len();
    match (stopped, leaving.iter().find(|backing| backing.state == BackingState::Ok)) {
        (Some(Stopped { old_code: Some(old) }), _) if old.n() <= active => {
            format!("the reshape has stopped, {cure}. {} calls it off", reshape_command(cx, old))
        }
        (Some(Stopped { old_code: Some(_) }), _) => format!("the reshape has stopped, {cure}"),
        (Some(_), Some(living)) => format!(
            "moving the shards of {} has stopped, {cure}. {} calls it off",
            shown(&living.path),
            command(cx, "add", &quoted(&living.path))
        ),
        (Some(_), None) if !leaving.is_empty() => format!("rebuilding {} has stopped, {cure}", paths_of(leaving)),
        (Some(_), None) if cx.pool().members.roster().is_rotating() => {
            format!("the rotation of the master key has stopped, {cure}")
        }
        _ => format!("some shards cannot be stored, so check the backings for space and errors, and then run {repair}"),
    }
}

/// What the owner has to do, as a sentence.
pub fn how_to_accept(cx: &Context) -> String {
    format!(
        "Read report.txt in the pool's lost+found, and if you have all that you can get back, run {}.",
        command(cx, "repair --accept-salvage", "")
    )
}
