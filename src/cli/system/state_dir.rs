//! Where a user's logs and other state lie.

use std::fs::DirBuilder;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use regenfs_engine::base::error::{Context, Error, Result};
use regenfs_engine::base::names::shown;
use regenfs_engine::pool::Pool;

/// Where root's memory of pools lies.
pub const ROOTS_STATE: &str = "/var/lib";

/// The file for those entries of a pool's history that the pool does not have yet. `None` if this user has no such place.
pub fn unsaved_history(pool: &Pool, mountpoint: Option<&Path>) -> Option<PathBuf> {
    Some(state_dir(ROOTS_STATE, mountpoint).ok()?.join(format!("{}.history", hex::encode(pool.id().0))))
}

/// Makes it if need be. Root's lies in `system`. None lies in `mountpoint`, since the daemon would wait for itself.
pub fn state_dir(system: &str, mountpoint: Option<&Path>) -> Result<PathBuf> {
    let variable = |name: &str| std::env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    let system = rustix::process::geteuid().is_root().then(|| PathBuf::from(system));
    let base = variable("XDG_STATE_HOME").or(system).or_else(|| Some(variable("HOME")?.join(".local/state")));
    let directory = base.ok_or(Error::Failed("HOME is not set".into()))?.join("regenfs");
    if mountpoint.is_some_and(|point| directory.starts_with(point)) {
        return Err(Error::Failed(format!("{} lies in the pool", shown(&directory))));
    }
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(&directory)
        .cannot(format_args!("make {}", shown(&directory)))?;
    Ok(directory)
}
