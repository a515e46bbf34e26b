//! `serve` and `retained`: what runs at the far end of an ssh backing.

use std::path::{Path, PathBuf};
use std::time::SystemTime;

use serde::Serialize;

use regenfs_engine::backing::retention::{self, Interval, Restored, Store};
use regenfs_engine::backing::{FarEnd, unescape};
use regenfs_engine::base::clock::local_time;
use regenfs_engine::base::error::{Context, Error, Result};
use regenfs_engine::base::names::shown;
use regenfs_engine::base::text::{counted, size};

use crate::cli::arguments::args::{RetainedCommand, Serve};
use crate::cli::rendering::output::{say, say_json};
use crate::cli::rendering::table::columns;
use crate::cli::system::{destination, paths};

pub fn serve(args: Serve) -> Result<u8> {
    let wrong = Error::Usage("the path is not escaped as --escaped says".into());
    let directory = args.dir.map(|dir| if args.escaped { unescape(&dir).ok_or(wrong) } else { Ok(dir) }).transpose()?;
    let far_end = FarEnd::new(directory.map(PathBuf::from).as_deref(), args.root.as_deref(), args.retain)?;
    far_end.serve().cannot("serve").map(|()| 0)
}

pub fn retained(command: RetainedCommand) -> Result<u8> {
    match command {
        RetainedCommand::List { json, dir } => list(&dir, json),
        RetainedCommand::Restore { as_of, to, dir } => restore(&dir, as_of, &to),
    }
}

/// Times are in seconds since 1970. Scripts depend on these names.
#[derive(Serialize)]
struct Kept {
    /// The files were deleted or overwritten shortly before this.
    time: u64,
    kept_until: u64,
    files: u64,
    bytes: u64,
}

#[derive(Serialize)]
struct Listing {
    /// The earliest time that can be restored.
    since: u64,
    kept: Vec<Kept>,
}

fn list(backing: &Path, json: bool) -> Result<u8> {
    let (store, reading) = (Store::of(backing), format!("read {}", shown(backing)));
    let (since, mut kept) = (store.since_or_refuse()?, Vec::new());
    for interval in store.intervals().cannot(&reading)? {
        let (files, bytes) = match interval.count() {
            // It has just expired.
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => continue,
            counted => counted.cannot(&reading)?,
        };
        let Interval { end: time, kept_until, .. } = interval;
        kept.extend((files > 0).then_some(Kept { time, kept_until, files, bytes }));
    }
    if json {
        return say_json(&Listing { since, kept }).map(|()| 0);
    }
    let heading = ["DELETED OR OVERWRITTEN BY", "KEPT UNTIL", "FILES", "SIZE"].map(str::to_owned).to_vec();
    let row =
        |one: &Kept| vec![local_time(one.time), local_time(one.kept_until), one.files.to_string(), size(one.bytes)];
    if !kept.is_empty() {
        say(columns(&[heading].into_iter().chain(kept.iter().map(row)).collect::<Vec<_>>(), 2).join("\n") + "\n")?;
    }
    let total = size(kept.iter().map(|one| one.bytes).sum());
    say(format_args!("{total} is kept. The backing can be restored as of any time from {} on.", local_time(since)))
        .map(|()| 0)
}

fn restore(backing: &Path, as_of: SystemTime, to: &Path) -> Result<u8> {
    let to = destination::check(to, &[paths::absolute(backing)?])?;
    let Restored { shards, unreadable } = retention::restore(backing, as_of, &to)?;
    say(format_args!(
        "{} is now the backing as it was, with {}.\nRestore other backings as of the same time, and mount any k of them. That is a rollback, and the mount says so.",
        shown(&to),
        counted(shards as usize, "shard")
    ))?;
    if unreadable > 0 {
        log::warn!("{} could not be read, so restore more than k backings", counted(unreadable as usize, "file"));
    }
    Ok(if unreadable > 0 { 3 } else { 0 })
}
