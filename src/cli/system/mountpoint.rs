//! Finding our mounts in the kernel's table, and detaching them.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use rustix::io::Errno;
use rustix::mount::UnmountFlags;

use regenfs_engine::backing::is_url;
use regenfs_engine::base::clock::poll;
use regenfs_engine::base::error::{Context, Error, Result};
use regenfs_engine::base::mount_table::{self, Mount};
use regenfs_engine::base::names::{quoted, shown};

use super::control::{self, Connection};
use super::paths::{absolute, real};

/// A `df`, an indexer or a process that is just ending holds a mount for less than this.
const PASSING_USE: Duration = Duration::from_secs(3);

/// A killed daemon has let go of its mount after this long.
const DYING: Duration = Duration::from_secs(2);

fn is_ours(mount: &Mount) -> bool {
    mount.kind.strip_prefix("fuse.") == Some(crate::fuse::SUBTYPE)
}

pub fn regenfs_mounts() -> Result<Vec<Mount>> {
    Ok(mount_table::all().cannot("read the table of mounts")?.into_iter().filter(is_ours).collect())
}

/// The regenfs mount at `path`. The mount itself is not touched, since it may be dead.
pub fn mount_at(path: &Path) -> Result<Option<Mount>> {
    let (path, mut mounts) = (absolute(path)?, regenfs_mounts()?);
    let known = |path: &Path| mounts.iter().rposition(|mount| mount.point == path);
    let found = known(&path).or_else(|| known(&real(&[path]).remove(0)));
    Ok(found.map(|i| mounts.swap_remove(i)))
}

/// The regenfs mount that `path` is, or lies within.
pub fn mount_holding(path: &Path) -> Result<Option<Mount>> {
    if is_url(path) {
        return Ok(None);
    }
    mount_lexically_holding(&real(&[absolute(path)?])[0])
}

/// As [`mount_holding`], for an absolute path in which no link is to be followed.
pub fn mount_lexically_holding(path: &Path) -> Result<Option<Mount>> {
    Ok(mount_table::holding(path).cannot("read the table of mounts")?.filter(is_ours))
}

pub fn mounted_at(path: &Path) -> Result<Mount> {
    if let Some(mount) = mount_at(path)? {
        return Ok(mount);
    }
    Err(Error::Failed(match mount_holding(path)? {
        Some(mount) => format!(
            "{} lies inside the pool that is mounted on {1}\nGive {1} in its place. Nothing was changed.",
            shown(path),
            shown(&mount.point)
        ),
        None => format!("no pool is mounted on {}\n`regenfs status` lists your mounts.", shown(path)),
    }))
}

/// Ends the kernel's connection to the daemon, so that nothing waits for it any more, and detaches the mount.
pub fn cut_off(mount: &Mount) -> Result<()> {
    // Its owner may do that through sysfs, where that is mounted, and root by force.
    let number = mount.device.trim_start_matches("0:");
    let _ = std::fs::write(format!("/sys/fs/fuse/connections/{number}/abort"), "1");
    let flags = UnmountFlags::NOFOLLOW | UnmountFlags::FORCE | UnmountFlags::DETACH;
    rustix::mount::unmount(&mount.point, flags).or_else(|_| detach(&mount.point, true))
}

/// Detaches it if its daemon has died, and says whether it did.
pub fn clear_if_dead(mount: &Mount) -> Result<bool> {
    if control::is_stuck(mount) {
        return cut_off(mount).map(|()| true);
    }
    // A daemon that has just been killed takes a moment to go, and a request that it has taken along is aborted.
    let is_dead = || matches!(rustix::fs::statfs(&mount.point), Err(Errno::NOTCONN | Errno::CONNABORTED));
    let is_alive = Connection::to(mount, None).is_some() || control::is_stopped(mount);
    if is_alive || !poll(DYING, Duration::from_millis(20), || Ok::<_, Error>(is_dead()))? {
        return Ok(false);
    }
    detach(&mount.point, true).map(|()| true)
}

pub fn detach(mountpoint: &Path, lazily: bool) -> Result<()> {
    if poll(PASSING_USE, Duration::from_millis(50), || detach_unless_busy(mountpoint, lazily))? {
        return Ok(());
    }
    Err(Error::Failed(format!(
        "{} is in use\nClose what uses it (`fuser -vm {}` lists that) and try again.",
        shown(mountpoint),
        quoted(mountpoint)
    )))
}

fn detach_unless_busy(mountpoint: &Path, lazily: bool) -> Result<bool> {
    match rustix::mount::unmount(
        mountpoint,
        UnmountFlags::NOFOLLOW | if lazily { UnmountFlags::DETACH } else { UnmountFlags::empty() },
    ) {
        Err(Errno::PERM) => {}
        Err(Errno::BUSY) => return Ok(false),
        done => return done.cannot(format_args!("unmount {}", shown(mountpoint))).map(|()| true),
    }
    let run = |helper: &str| {
        Command::new(helper)
            .arg(if lazily { "-uz" } else { "-u" })
            .arg("--")
            .arg(mountpoint)
            .env("LC_ALL", "C")
            .output()
    };
    let output = run("fusermount3").or_else(|_| run("fusermount")).cannot("run fusermount3, from the fuse3 package")?;
    match String::from_utf8_lossy(&output.stderr).trim() {
        _ if output.status.success() => Ok(true),
        complaint if complaint.contains("busy") => Ok(false),
        complaint => Err(Error::Failed(complaint.to_owned())),
    }
}
