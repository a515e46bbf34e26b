//! `versions`: the different versions of one file.

use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::base::error::Result;
use crate::base::names::JsonPath;
use crate::fs::{Version, Versions};
use crate::service::context::Context;

/// As `versions --json` prints it. Scripts depend on these names.
#[derive(Serialize, Deserialize)]
pub struct ListedVersion {
    /// `None` for the present.
    pub snapshot: Option<String>,
    /// Where it can be read.
    pub path: JsonPath,
    pub size: u64,
    /// Seconds since 1970.
    pub modified: i64,
}

#[derive(Serialize, Deserialize)]
pub struct VersionList {
    /// Oldest first.
    pub all: Vec<ListedVersion>,
    /// See [`Versions::unreadable`].
    pub unreadable: Vec<Option<String>>,
}

/// `path` leads from the pool's top, and may lead into a snapshot. So do the paths that it returns.
pub fn versions(cx: &Context, path: &Path) -> Result<VersionList> {
    let directory = cx.fs().name_of_snapshots()?;
    let path = path.strip_prefix(&directory).map_or(path.to_owned(), |within| within.iter().skip(1).collect());
    let Versions { all, unreadable } = cx.fs().versions(&path)?;
    let listed = |Version { snapshot, node }| ListedVersion {
        path: JsonPath(snapshot.as_ref().map_or(path.clone(), |name| Path::new(&directory).join(name).join(&path))),
        snapshot,
        size: node.inode.size,
        modified: node.inode.mtime.seconds,
    };
    Ok(VersionList { all: all.into_iter().map(listed).collect(), unreadable })
}
