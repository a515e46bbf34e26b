//! `unmount`: it succeeds once all is durable and the daemon has gone.

use std::convert::Infallible;
use std::ffi::OsString;
use std::path::Path;
use std::time::Duration;

use regenfs_engine::backing::is_url;
use regenfs_engine::base::clock::poll;
use regenfs_engine::base::error::{Error, Result};
use regenfs_engine::base::mount_table::Mount;
use regenfs_engine::base::names::{quoted, shown};
use regenfs_engine::pool::BackingState;
use regenfs_engine::service::{Backing, Reply, Request, Status};

use crate::cli::rendering::output::say;
use crate::cli::system::control::{self, Connection};
use crate::cli::system::mountpoint::{clear_if_dead, cut_off, detach, mount_at, mounted_at};

/// The exit code of umount(8).
const UMOUNT_FAILURE: u8 = 32;
/// How long the daemon gets to notice that its mount has ended, and later to exit.
const NOTICE: Duration = Duration::from_secs(2);

fn wait_for(condition: impl Fn() -> bool) -> bool {
    poll(NOTICE, Duration::from_millis(2), || Ok::<_, Infallible>(condition())) == Ok(true)
}

fn warn_of_far_backings_that_lag(status: &Status) {
    let lags =
        |backing: &&Backing| backing.state == BackingState::Stale && is_url(&backing.path.0) && !backing.kept_copy;
    for backing in status.backings.iter().filter(lags) {
        log::warn!(
            "warning: {} does not have all its shards yet, and gets them at the next mount or `regenfs repair`",
            shown(&backing.path)
        );
    }
}

pub fn unmount(path: &Path) -> Result<u8> {
    let mount = mounted_at(path)?;
    let Some(mut connection) = Connection::to(&mount, None) else {
        if control::is_stopped(&mount) || !clear_if_dead(&mount)? {
            return Err(Error::Failed(format!(
                "the daemon of {} does not answer, or cannot be reached from here\n`umount -i {}` ends the mount without waiting for it. The pool stays mounted.",
                shown(path),
                quoted(&mount.point)
            )));
        }
        log::warn!("the daemon of this mount had died; the pool is as of its last commit");
        return Ok(0);
    };
    let flushed = connection.call(&Request::AwaitExit)?;
    detach(&mount.point, false)?;
    if let Reply::Status(status) = flushed {
        warn_of_far_backings_that_lag(&status);
    }
    if !await_exit(&mount, connection)? {
        log::warn!("all is durable, but the pool is still mounted elsewhere, so its daemon stays");
    }
    Ok(0)
}

/// After the mount has been detached. Says whether the daemon has ended, which it does not while the pool is in use.
fn await_exit(mount: &Mount, mut connection: Connection) -> Result<bool> {
    if !wait_for(|| Connection::to(mount, Some(connection.pid)).is_none()) {
        return Ok(false);
    }
    connection.reply()?;
    await_end_of(connection.pid);
    Ok(true)
}

/// It has let go of the backings by now; only a hung drive can hold up its end.
fn await_end_of(pid: u32) {
    wait_for(|| std::fs::read_to_string(format!("/proc/{pid}/stat")).map_or(true, |stat| stat.contains(") Z ")));
}

/// Ends the mount in any state, and says what that cost.
pub fn force(path: &Path) -> Result<u8> {
    let mount = mounted_at(path)?;
    let Some(mut connection) = Connection::to(&mount, None) else {
        cut_off(&mount)?;
        say(
            "Unmounted. The daemon did not answer; unless it still runs, the changes since the last commit or fsync are given up.",
        )?;
        return Ok(0);
    };
    connection.call(&Request::Abandon)?;
    let Reply::Text(given_up) = connection.reply()? else { return Err(control::unexpected()) };
    await_end_of(connection.pid);
    if mount_at(&mount.point)?.is_some_and(|left| left.device == mount.device) {
        cut_off(&mount)?;
    }
    match given_up.as_str() {
        "" => say(
            "Unmounted. All that the pool had accepted is durable, and nothing was given up.\nA program that still uses it loses what it has changed in a mapping, and now gets errors.",
        ),
        _ => say(format_args!("Unmounted, giving up {given_up}. All that is older is safe.")),
    }?;
    Ok(0)
}

/// As `umount.fuse.regenfs MOUNTPOINT [FLAGS]`. It does what umount(8) would, and then waits for the
/// last commit, so that a shutdown takes no drive or network away too early.
pub fn as_helper(arguments: &[OsString]) -> u8 {
    let Some((path, flags)) = arguments.split_first() else { return UMOUNT_FAILURE };
    let end = || {
        let mount = mounted_at(path.as_ref())?;
        let mut connection = Connection::to(&mount, None);
        let flushed = connection.as_mut().map(|connection| connection.call(&Request::AwaitExit));
        if let Some(Err(error)) = &flushed {
            log::warn!("{}; the daemon goes on trying", error.to_string().lines().next().unwrap_or_default());
        }
        if connection.is_none() && flags.iter().any(|flag| flag == "-f") {
            return cut_off(&mount);
        }
        detach(&mount.point, flags.iter().any(|flag| flag == "-l"))?;
        match (connection, flushed) {
            (Some(connection), Some(Ok(_))) => await_exit(&mount, connection).map(|_| ()),
            _ => Ok(()),
        }
    };
    end().inspect_err(|error| log::error!("{error}")).map_or(UMOUNT_FAILURE, |()| 0)
}
