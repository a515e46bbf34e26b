//! `snapshot` and its commands.

use std::collections::HashSet;
use std::ffi::{OsStr, OsString};
use std::path::{Component, Path, PathBuf};

use regenfs_engine::base::clock::local_time;
use regenfs_engine::base::error::{Error, Result};
use regenfs_engine::base::names::{quoted, shown};
use regenfs_engine::base::text::{counted, size};
use regenfs_engine::service::{ListedSnapshot, Reply, Request, SnapshotReply, SnapshotRequest};
use regenfs_engine::store::{Schedule, Snapshot};

use super::{diff, watchers};
use crate::cli::access::target::Target;
use crate::cli::arguments::args::{NamedSnapshots, Pool, SnapshotCommand};
use crate::cli::rendering::output::{say, say_json};
use crate::cli::rendering::table::columns;
use crate::cli::system::control::unexpected;
use crate::cli::system::paths;

/// The command that starts the usual schedule.
pub fn usual_schedule(mountpoint: &str) -> String {
    format!("`regenfs snapshot schedule {mountpoint} --keep {}`", Schedule::USUAL)
}

/// The one of `all` that an export is asked for.
pub fn choose<'a>(all: &'a [Snapshot], name: &OsStr) -> Result<&'a Snapshot> {
    all.iter().find(|snapshot| *snapshot.name == *name).ok_or_else(|| {
        Error::Failed(format!(
            "there is no snapshot named {}\n{}",
            shown(name),
            mention(all).unwrap_or("The pool has none.".into())
        ))
    })
}

/// For an export, which takes none unless it is asked to.
pub fn mention(all: &[Snapshot]) -> Option<String> {
    let newest: Vec<String> = all.iter().rev().take(10).map(|snapshot| quoted(&snapshot.name)).collect();
    let count = counted(all.len(), "snapshot");
    (!all.is_empty())
        .then(|| format!("The pool has {count}, and --snapshot exports one. The newest: {}", newest.join(" ")))
}

fn ask(target: &Target, request: SnapshotRequest) -> Result<SnapshotReply> {
    if let Reply::Snapshot(reply) = target.call(&Request::Snapshot(request))? { Ok(reply) } else { Err(unexpected()) }
}

fn text_of(name: &OsStr) -> Result<String> {
    let text = name.to_str().map(str::to_owned);
    text.ok_or_else(|| Error::Usage(format!("{} cannot be the name of a snapshot, since it is not UTF-8", shown(name))))
}

fn ask_about(named: &NamedSnapshots, request: fn(Vec<String>) -> SnapshotRequest) -> Result<SnapshotReply> {
    let mut names: Vec<String> = named.names.iter().map(|name| text_of(name)).collect::<Result<_>>()?;
    let mut seen = HashSet::new();
    names.retain(|name| seen.insert(name.clone()));
    ask(&Target::mounted(&named.mountpoint)?, request(names))
}

fn plan_to_delete(named: &NamedSnapshots, json: bool) -> Result<()> {
    let SnapshotReply::BytesFreed(bytes) = ask_about(named, SnapshotRequest::PlanDelete)? else {
        return Err(unexpected());
    };
    if json {
        return say_json(&serde_json::json!({ "bytes_freed": bytes }));
    }
    let which = if named.names.len() == 1 { "it" } else { "all of them" };
    say(format_args!("Deleting {which} would free {}. Nothing was changed.", size(bytes)))
}

/// With the mount's shared mappings written out, as far as this user may have that done.
fn flushed(mountpoint: &Path) -> Result<Target> {
    let target = Target::mounted(mountpoint)?;
    // A daemon that does not answer would leave this hanging.
    target.call(&Request::CheckWritable)?;
    let _ = std::fs::File::open(mountpoint).map(rustix::fs::syncfs);
    Ok(target)
}

/// A shell completes paths with the mountpoint before them.
fn from_the_top(mountpoint: &Path, path: &OsStr) -> Result<OsString> {
    let top = paths::absolute(mountpoint)?;
    let within = Path::new(path).strip_prefix(&top).unwrap_or(path.as_ref());
    let relative: PathBuf =
        within.components().filter(|part| !matches!(part, Component::RootDir | Component::CurDir)).collect();
    let is_below_the_top = || std::env::current_dir().is_ok_and(|here| here.starts_with(&top) && here != top);
    let means_all = Path::new(path) == top || (Path::new(path) == Path::new(".") && !is_below_the_top());
    if relative.as_os_str().is_empty() && !means_all {
        return Err(Error::Usage(format!(
            "the path {} would restore the whole pool\nGive a path from the pool's top, or none to restore all. Nothing was changed.",
            quoted(path)
        )));
    }
    Ok(relative.into())
}

pub fn snapshot(command: SnapshotCommand) -> Result<u8> {
    let tell = |reply: SnapshotReply| if let SnapshotReply::Text(text) = reply { say(text) } else { Err(unexpected()) };
    match command {
        SnapshotCommand::Create { mountpoint, name } => {
            let name = name.as_deref().map(text_of).transpose()?;
            tell(ask(&flushed(&mountpoint)?, SnapshotRequest::Create(name))?)?
        }
        SnapshotCommand::List { json, pool } => list(&pool, json)?,
        SnapshotCommand::Delete { dry_run: true, json, named } => plan_to_delete(&named, json)?,
        SnapshotCommand::Delete { named, .. } => _ = ask_about(&named, SnapshotRequest::Delete)?,
        SnapshotCommand::Hold(named) => _ = ask_about(&named, |names| SnapshotRequest::SetHeld(names, true))?,
        SnapshotCommand::Release(named) => _ = ask_about(&named, |names| SnapshotRequest::SetHeld(names, false))?,
        SnapshotCommand::Diff { json, mountpoint, old, new } => {
            let new = new.as_deref().map(text_of).transpose()?;
            diff::diff(&Target::mounted(&mountpoint)?, &text_of(&old)?, new.as_deref(), json)?
        }
        SnapshotCommand::Restore { mountpoint, name, paths } => {
            let mut paths: Vec<OsString> =
                paths.iter().map(|path| from_the_top(&mountpoint, path)).collect::<Result<_>>()?;
            paths.resize(paths.len().max(1), OsString::new());
            tell(restore(&mountpoint, SnapshotRequest::Restore { name: text_of(&name)?, paths })?)?
        }
        SnapshotCommand::Schedule { mountpoint, keep, off } => {
            let request =
                if off || keep.is_some() { SnapshotRequest::SetSchedule(keep) } else { SnapshotRequest::ShowSchedule };
            say(match ask(&Target::mounted(&mountpoint)?, request)? {
                SnapshotReply::Schedule(Some(schedule)) => {
                    format!("The pool takes snapshots by itself, and keeps {schedule}.")
                }
                SnapshotReply::Schedule(None) => {
                    format!("The schedule is off. {} starts it.", usual_schedule(&quoted(&mountpoint)))
                }
                _ => return Err(unexpected()),
            })?
        }
    }
    Ok(0)
}

fn list(pool: &Pool, json: bool) -> Result<()> {
    let target = Target::open(&pool.paths, &pool.key, true)?;
    let SnapshotReply::List(all, directory) = ask(&target, SnapshotRequest::List)? else { return Err(unexpected()) };
    if json {
        return say_json(&all);
    } else if all.is_empty() {
        return say("The pool has no snapshots.");
    }
    let row = |snapshot: &ListedSnapshot| {
        let marks = [
            (!snapshot.scheduled, "by hand"),
            (snapshot.scheduled, "scheduled"),
            (snapshot.held, "held"),
            (snapshot.damaged, "damaged"),
        ];
        let marks: Vec<&str> = marks.into_iter().filter(|(applies, _)| *applies).map(|(_, mark)| mark).collect();
        vec![snapshot.name.clone(), local_time(snapshot.created), marks.join(", "), size(snapshot.bytes_unique)]
    };
    let heading = ["NAME", "CREATED", "TAKEN", "FREES"].map(str::to_owned).to_vec();
    say(columns(&[heading].into_iter().chain(all.iter().map(row)).collect::<Vec<_>>(), 3).join("\n"))?;
    say(format_args!("\nTheir files are in {directory}, in the pool's top."))?;
    if all.len() > 1 {
        say(
            "FREES is for deleting that one alone. `regenfs snapshot delete --dry-run MOUNTPOINT NAME...` says it for several.",
        )?;
    }
    Ok(())
}

/// Programs that watch the files are told of what it has changed, also if it stops short of its end.
fn restore(mountpoint: &Path, request: SnapshotRequest) -> Result<SnapshotReply> {
    let target = flushed(mountpoint)?;
    let last_undo = || match ask(&target, SnapshotRequest::LastBeforeRestore) {
        Ok(SnapshotReply::Text(name)) => Some(name),
        _ => None,
    };
    let (earlier, outcome) = (last_undo(), ask(&target, request));
    if let Some(undo) = last_undo().filter(|undo| Some(undo) != earlier.as_ref()) {
        watchers::tell_of_changes(&target, mountpoint, &undo).unwrap_or_else(|error| {
            log::warn!("warning: programs that watch these files may miss the change: {error}")
        });
    }
    outcome
}
