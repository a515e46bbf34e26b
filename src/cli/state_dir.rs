//! Where a user's logs and other state lie.

use std::fs::DirBuilder;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

/// Makes it if need be. Root's lies in `system`. None lies in `mountpoint`, since the daemon would wait for itself.
pub fn state_dir(system: &str, mountpoint: Option<&Path>) -> Option<PathBuf> {
    let variable = |name: &str| std::env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    let system = rustix::process::geteuid().is_root().then(|| PathBuf::from(system));
    let base = variable("XDG_STATE_HOME").or(system).or_else(|| Some(variable("HOME")?.join(".local/state")))?;
    let directory =
        Some(base.join("regenfs")).filter(|directory| mountpoint.is_none_or(|point| !directory.starts_with(point)))?;
    DirBuilder::new().recursive(true).mode(0o700).create(&directory).ok().map(|()| directory)
}
