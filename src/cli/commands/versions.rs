//! `versions`: the different versions of one file, in all snapshots and in the present.

use std::path::{Path, PathBuf};

use regenfs_engine::base::clock::local_time;
use regenfs_engine::base::error::{Error, Result};
use regenfs_engine::base::names::{quoted, shown};
use regenfs_engine::base::text::{counted, size};
use regenfs_engine::service::{ListedVersion, Reply, Request, VersionList};

use crate::cli::access::target::Target;
use crate::cli::rendering::output::{say, say_json};
use crate::cli::rendering::table::columns;
use crate::cli::system::control::unexpected;
use crate::cli::system::mountpoint::{mount_at, mount_lexically_holding};
use crate::cli::system::paths;

/// With the links in its directory followed. If it is a link itself, it is that link's versions that are wanted.
fn resolved(path: &Path) -> Result<PathBuf> {
    let path = paths::absolute(path)?;
    Ok(match (mount_at(&path)?, path.parent().zip(path.file_name())) {
        (Some(mount), _) => mount.point,
        (_, Some((directory, name))) => paths::real(&[directory.to_owned()]).remove(0).join(name),
        _ => path,
    })
}

fn table(all: &[ListedVersion]) -> String {
    let row = |version: &ListedVersion| {
        let modified = u64::try_from(version.modified).map_or("before 1970".into(), local_time);
        vec![version.snapshot.clone().unwrap_or("(now)".into()), modified, size(version.size), shown(&version.path)]
    };
    let heading = ["SNAPSHOT", "MODIFIED", "SIZE", "PATH"].map(str::to_owned).to_vec();
    columns(&[heading].into_iter().chain(all.iter().map(row)).collect::<Vec<_>>(), 4).join("\n")
}

pub fn versions(given: &Path, json: bool) -> Result<u8> {
    let path = resolved(given)?;
    let mount = mount_lexically_holding(&path)?.ok_or_else(|| {
        Error::Failed(format!("{} lies in no mounted pool\n`regenfs status` lists your mounts.", shown(given)))
    })?;
    // A bind mount may show only a part of the pool, and not its snapshots.
    let (is_whole, point) = (mount.root == Path::new("/"), mount.point.clone());
    let within: PathBuf = mount.root.iter().skip(1).chain(path.strip_prefix(&point).unwrap_or(&path)).collect();
    let target = Target::Mounted(mount);
    let top = if is_whole { point } else { target.status()?.mountpoint.unwrap_or_default().0 };
    let Reply::Versions(VersionList { mut all, unreadable }) = target.call(&Request::Versions(within.into()))? else {
        return Err(unexpected());
    };
    all.iter_mut().for_each(|version| version.path.0 = top.join(&version.path).components().collect());
    match json {
        true => say_json(&all),
        false if all.is_empty() && unreadable.is_empty() => {
            say(format_args!("Neither a snapshot nor the present has {}.", shown(given)))
        }
        false => say(table(&all)),
    }?;
    let Some(first) = unreadable.first() else { return Ok(0) };
    Err(Error::TooFew(format!(
        "there may be more, since {} cannot be read there, {} among them\n`regenfs status {}` says what to do.",
        counted(unreadable.len(), "tree"),
        first.as_ref().map_or("the present".into(), quoted),
        quoted(top)
    )))
}
