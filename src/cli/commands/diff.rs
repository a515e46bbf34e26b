//! `snapshot diff`. The daemon sends the differences in parts, in no useful order.

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::Path;

use serde::Serialize;

use regenfs_engine::base::error::Result;
use regenfs_engine::base::names::{JsonPath, shown};
use regenfs_engine::fs::{Change, Difference};
use regenfs_engine::service::{Reply, Request, SnapshotReply, SnapshotRequest};

use crate::cli::access::target::Target;
use crate::cli::rendering::output::stream;
use crate::cli::rendering::sorted_differences::Sorter;
use crate::cli::system::control::unexpected;

/// As `snapshot diff --json` prints it. Scripts depend on these names.
#[derive(Serialize)]
struct ListedChange {
    path: JsonPath,
    change: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    from: Option<JsonPath>,
}

impl From<Difference> for ListedChange {
    fn from(Difference { path, change, .. }: Difference) -> ListedChange {
        let in_the_pool = |path: OsString| JsonPath::in_the_pool(Path::new(&path));
        let (change, from) = match change {
            Change::Added => ("added", None),
            Change::Removed => ("removed", None),
            Change::Modified => ("modified", None),
            Change::Renamed(from) => ("renamed", Some(in_the_pool(from))),
        };
        ListedChange { path: in_the_pool(path), change, from }
    }
}

/// Visits what differs from the snapshot `old` to `new`, or else to the present.
pub fn each_difference(
    target: &Target,
    old: &str,
    new: Option<&str>,
    mut visit: impl FnMut(Difference) -> Result<()>,
) -> Result<()> {
    let mut from = None;
    loop {
        let request = SnapshotRequest::Diff { old: old.into(), new: new.map(Into::into), from };
        let mut connection = target.connect()?;
        let mut reply = Some(connection.call(&Request::Snapshot(request))?);
        // The daemon of an earlier release sends one part, and has to be asked for the next.
        while let Some(part) = reply {
            let Reply::Snapshot(SnapshotReply::Differences(found, next)) = part else { return Err(unexpected()) };
            found.into_iter().try_for_each(&mut visit)?;
            if next.is_none() {
                return Ok(());
            }
            (from, reply) = (next, connection.further_reply().transpose()?);
        }
    }
}

fn write_line(out: &mut dyn Write, ListedChange { path, change, from }: ListedChange) -> io::Result<()> {
    let Some(from) = from else { return writeln!(out, "{change:8}  {}", shown(path)) };
    let [from, to] = [from, path].map(|path| shown(path).replace("->", "-\\x3e"));
    writeln!(out, "{change:8}  {from} -> {to}")
}

/// As a list that is printed at once would look.
fn write_json(out: &mut dyn Write, sorter: Sorter) -> io::Result<()> {
    let mut is_empty = true;
    sorter.each(|difference| {
        let entry = serde_json::to_string_pretty(&ListedChange::from(difference))?.replace('\n', "\n  ");
        write!(out, "{}\n  {entry}", if std::mem::take(&mut is_empty) { '[' } else { ',' })
    })?;
    writeln!(out, "{}]", if is_empty { '[' } else { '\n' })
}

pub fn diff(target: &Target, old: &str, new: Option<&str>, json: bool) -> Result<()> {
    let mut sorter = Sorter::default();
    each_difference(target, old, new, |difference| sorter.add(difference))?;
    stream(
        |out| if json { write_json(out, sorter) } else { sorter.each(|difference| write_line(out, difference.into())) },
    )
}
