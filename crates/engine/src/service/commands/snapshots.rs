//! The owner's commands on snapshots, and following the schedule.

use std::ffi::OsString;
use std::path::PathBuf;

use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use super::refusal::refusal;
use crate::base::error::{Error, Result};
use crate::base::names::{quoted, quoted_list, shown};
use crate::base::text::counted;
use crate::fs;
use crate::fs::{Difference, Ino, Restored};
use crate::service::context::Context;
use crate::service::history::note;
use crate::service::losses::losses;
use crate::service::status::{command, status};
use crate::store::{Naming, Schedule, Snapshot, SnapshotId, Tree};

/// About so many bytes of differences go into one part of a reply.
const PART: usize = 256 << 10;

type SendPart<'a> = &'a mut dyn FnMut(SnapshotReply) -> Result<()>;

#[derive(Clone, Serialize, Deserialize)]
pub enum SnapshotRequest {
    Create(Option<String>),
    List,
    Delete(Vec<String>),
    /// Says what `Delete` would free.
    PlanDelete(Vec<String>),
    /// Holds them, or releases them.
    SetHeld(Vec<String>, bool),
    /// From the inode that the last part of a reply names.
    Diff {
        old: String,
        new: Option<String>,
        from: Option<u64>,
    },
    /// The paths lead from the top.
    Restore {
        name: String,
        paths: Vec<OsString>,
    },
    /// The name of the newest snapshot that a restore has taken, or else an empty text.
    LastBeforeRestore,
    ShowSchedule,
    SetSchedule(Option<Schedule>),
}

/// As `snapshot list --json` prints it. Scripts depend on these names.
#[derive(Serialize, Deserialize)]
pub struct ListedSnapshot {
    pub name: String,
    pub created: u64,
    pub scheduled: bool,
    pub bytes_unique: u64,
    /// From the pool's top.
    pub path: String,
    pub damaged: bool,
    #[serde(default)]
    pub held: bool,
}

#[derive(Serialize, Deserialize)]
pub enum SnapshotReply {
    Text(String),
    /// Oldest first, and the name of their directory.
    List(Vec<ListedSnapshot>, String),
    /// Unless it is the last part, with the inode at which the next begins.
    Differences(Vec<Difference>, Option<u64>),
    Schedule(Option<Schedule>),
    BytesFreed(u64),
}

pub fn execute_on_snapshots(cx: &Context, request: &SnapshotRequest, send_part: SendPart) -> Result<SnapshotReply> {
    answer(cx, request, send_part).map_err(|error| match error {
        Error::ReadOnly(_) | Error::Full => refusal(cx, error),
        Error::NotDurable => Error::TooFew(format!("{error}\n{}", status(cx).summary)),
        Error::Posix(Errno::STALE) => Error::Failed("the snapshot was deleted meanwhile".into()),
        Error::Held(ref name) => {
            let release = command(cx, "snapshot release", &format!("-- {}", quoted(name)));
            Error::Failed(format!("{error}\n{release} lets it go. Nothing was changed."))
        }
        error => error,
    })
}

fn ids_of(cx: &Context, names: &[String]) -> Result<Vec<SnapshotId>> {
    names.iter().map(|name| Ok(snapshot_named(cx, name)?.id)).collect()
}

/// `what` has happened to the snapshots of these names.
fn note_about(cx: &Context, kind: &str, what: &str, names: &[String]) -> SnapshotReply {
    note(cx, kind, &format!("{} {what}: {}", counted(names.len(), "snapshot"), quoted_list(names)));
    SnapshotReply::Text(String::new())
}

fn answer(cx: &Context, request: &SnapshotRequest, send_part: SendPart) -> Result<SnapshotReply> {
    let (fs, store) = (cx.fs(), cx.store());
    match request {
        SnapshotRequest::Create(name) => {
            let name = fs.take_snapshot(name.as_deref().map_or(Naming::ByTime(""), Naming::As))?;
            note_about(cx, "snapshot", "taken", std::slice::from_ref(&name));
            Ok(SnapshotReply::Text(name))
        }
        SnapshotRequest::List => list_snapshots(cx),
        SnapshotRequest::Delete(names) => {
            fs.delete_snapshots(ids_of(cx, names)?).map(|()| note_about(cx, "snapshot", "deleted", names))
        }
        SnapshotRequest::PlanDelete(names) => {
            let ids = ids_of(cx, names)?;
            // What was deleted a moment ago counts only once it is committed. If that fails, the figure is a little low.
            let _ = cx.pool().members.check_writable().and_then(|()| store.commit());
            store.snapshots.bytes_freed_by(&ids).map(SnapshotReply::BytesFreed)
        }
        &SnapshotRequest::SetHeld(ref names, is_held) => {
            store.snapshots.set_held(ids_of(cx, names)?, is_held)?;
            Ok(note_about(cx, "command", if is_held { "held" } else { "released" }, names))
        }
        SnapshotRequest::Diff { old, new, from } => {
            let new = new.as_ref().map(|new| snapshot_named(cx, new)).transpose()?;
            let trees = [snapshot_named(cx, old)?.tree(), new.map_or(Tree::LIVE, |new| new.tree())];
            diff(cx, trees, from.map_or(Ino::ROOT, Ino), send_part)
        }
        SnapshotRequest::LastBeforeRestore => {
            let last =
                store.snapshots.list()?.iter().rfind(|snapshot| snapshot.name.starts_with(fs::BEFORE_RESTORE)).cloned();
            Ok(SnapshotReply::Text(last.map(|snapshot| snapshot.name).unwrap_or_default()))
        }
        SnapshotRequest::Restore { name, paths } => restore(cx, name, paths).map(SnapshotReply::Text),
        SnapshotRequest::ShowSchedule => Ok(SnapshotReply::Schedule(store.commit_view().snapshot_totals().schedule())),
        SnapshotRequest::SetSchedule(schedule) => {
            store.snapshots.set_schedule(*schedule)?;
            let now = schedule.map_or("ended".into(), |schedule| format!("set to {schedule}"));
            note(cx, "command", &format!("The schedule of snapshots was {now}."));
            // It deletes nothing yet, which is left to the background.
            store.snapshots.follow_schedule().map(|_| SnapshotReply::Schedule(*schedule))
        }
    }
}

/// Returns the last part.
fn diff(cx: &Context, trees: [Tree; 2], from: Ino, send_part: SendPart) -> Result<SnapshotReply> {
    let (mut part, mut bytes) = (Vec::new(), 0);
    cx.fs().diff(trees, from, &mut |ino, difference| {
        if bytes >= PART {
            send_part(SnapshotReply::Differences(std::mem::take(&mut part), Some(ino.0)))?;
            bytes = 0;
        }
        bytes += difference.weight();
        part.push(difference);
        Ok(())
    })?;
    Ok(SnapshotReply::Differences(part, None))
}

fn snapshot_named(cx: &Context, name: &str) -> Result<Snapshot> {
    let found = cx.store().snapshots.list()?.iter().find(|snapshot| snapshot.name == name).cloned();
    found.ok_or_else(|| {
        Error::Failed(format!(
            "there is no snapshot named {}\n{} names them. Nothing was changed.",
            shown(name),
            command(cx, "snapshot list", "")
        ))
    })
}

fn directory_of_snapshots(cx: &Context) -> String {
    cx.fs().name_of_snapshots().unwrap_or_else(|_| fs::SNAPSHOTS.into())
}

fn listed(directory: &str, snapshot: Snapshot, bytes_unique: u64) -> ListedSnapshot {
    ListedSnapshot {
        path: format!("{directory}/{}", snapshot.name),
        name: snapshot.name,
        created: snapshot.created,
        scheduled: snapshot.is_scheduled,
        bytes_unique,
        damaged: snapshot.is_damaged,
        held: snapshot.is_held,
    }
}

fn list_snapshots(cx: &Context) -> Result<SnapshotReply> {
    let (directory, all) = (directory_of_snapshots(cx), cx.store().snapshots.list_with_sizes()?);
    let all = all.into_iter().map(|(snapshot, bytes)| listed(&directory, snapshot, bytes)).collect();
    Ok(SnapshotReply::List(all, directory))
}

/// Each has 0 for its size.
pub fn list_without_sizes(cx: &Context) -> Result<Vec<ListedSnapshot>> {
    let directory = directory_of_snapshots(cx);
    Ok(cx.store().snapshots.list()?.iter().map(|snapshot| listed(&directory, snapshot.clone(), 0)).collect())
}

fn restore(cx: &Context, name: &str, paths: &[OsString]) -> Result<String> {
    let is_hit = |ino: Ino| losses(cx).hit_file(cx.fs(), ino);
    let other_losses = cx.findings().has_loss().then_some(&is_hit as &dyn Fn(Ino) -> bool);
    let Restored { undo, failures, stopped } = cx.fs().restore(
        &snapshot_named(cx, name)?,
        &paths.iter().map(PathBuf::from).collect::<Vec<_>>(),
        other_losses,
    )?;
    let outcome = if stopped.is_none() && failures.is_empty() { "has ended" } else { "has not restored all" };
    let what = if paths.iter().all(|path| path.is_empty()) { "all files".into() } else { quoted_list(paths) };
    note(
        cx,
        "command",
        &format!("A restore from {} {outcome}; {undo} has what was there. It was of {what}.", quoted(name)),
    );
    let top = cx.options().mountpoint.clone().unwrap_or_default();
    let way_back = format!("What was there before is in {}.", quoted(top.join(directory_of_snapshots(cx)).join(&undo)));
    if let Some(error) = stopped {
        let text = format!(
            "the restore has stopped part of the way: {error}\n{}\nThe same command finishes it. {way_back}",
            status(cx).summary
        );
        return Err(Error::with_exit_code(error.exit_code(), text));
    }
    let Some(code) = failures.iter().map(|(_, error)| error.exit_code()).max() else {
        let takes_it_back = paths
            .iter()
            .all(|path| path.is_empty())
            .then(|| format!("\n{} undoes this.", command(cx, "snapshot restore", &undo)));
        return Ok(format!("Restored from {name}. {way_back}{}", takes_it_back.unwrap_or_default()));
    };
    let lines: String =
        failures.iter().map(|(path, error)| format!("\n  {}: {error}", shown(top.join(path)))).collect();
    let step = if code == 4 { "Attach any missing backings" } else { "Stop the programs that change them" };
    Err(Error::with_exit_code(
        code,
        format!(
            "some paths could not be restored, these among them:{lines}\nSo files that the snapshot lacks may still be there; a run without a failure removes them. {step}, and run the same command again. {way_back}"
        ),
    ))
}
