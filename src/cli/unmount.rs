//! `unmount`: it succeeds once all is durable and the daemon has gone.

use std::convert::Infallible;
use std::path::Path;
use std::time::Duration;

use super::control::Connection;
use super::mountpoint::{clear_if_dead, detach, mounted_at};
use crate::error::{Error, Result};
use crate::polling::poll;
use crate::service::Request;
use crate::text::shown;

/// How long the daemon gets to notice that its mount has ended, and later to exit.
const NOTICE: Duration = Duration::from_secs(2);

fn wait_for(condition: impl Fn() -> bool) -> bool {
    poll(NOTICE, Duration::from_millis(2), || Ok::<_, Infallible>(condition())) == Ok(true)
}

pub fn unmount(path: &Path) -> Result<u8> {
    let mount = mounted_at(path)?;
    let Some(mut connection) = Connection::to(&mount, None) else {
        if !clear_if_dead(&mount)? {
            return Err(Error::Failed(format!(
                "the daemon of {0} cannot be reached from here\n`umount {0}` ends the mount without waiting for it. The pool stays mounted.",
                shown(path)
            )));
        }
        log::warn!("the daemon of this mount had died; the pool is as of its last commit");
        return Ok(0);
    };
    connection.call(&Request::AwaitExit)?;
    detach(&mount.point, false)?;
    let pid = connection.pid;
    if !wait_for(|| Connection::to(&mount, Some(pid)).is_none()) {
        log::warn!("all is durable, but the pool is still mounted elsewhere, so its daemon stays");
        return Ok(0);
    }
    connection.reply()?;
    // It has let go of the backings by now; only a hung drive can hold up its end.
    wait_for(|| std::fs::read_to_string(format!("/proc/{pid}/stat")).map_or(true, |stat| stat.contains(") Z ")));
    Ok(0)
}
