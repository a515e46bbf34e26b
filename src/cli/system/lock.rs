//! Keeps two processes on this machine from opening the same backings.
//!
//! A lock is an abstract socket named after a backing's directory. It holds nothing open on the
//! drive, and goes with its process. Between machines the roots' terms do this job.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};

use regenfs_engine::base::error::{Context, Error, Result};
use regenfs_engine::crypto::PoolId;

use super::control::Connection;
use super::mountpoint::regenfs_mounts;

/// How long to wait for a daemon that is finishing, or for another command.
const WAIT: Duration = Duration::from_secs(120);

pub struct Locks {
    _sockets: Vec<UnixListener>,
}

pub enum Locked {
    Ours(Locks),
    MountedOn(PathBuf),
}

fn holder_of(name: &str) -> Option<u32> {
    let socket =
        net::socket_with(AddressFamily::UNIX, SocketType::STREAM, SocketFlags::NONBLOCK | SocketFlags::CLOEXEC, None)
            .ok()?;
    net::connect(&socket, &SocketAddrUnix::new_abstract_name(name.as_bytes()).ok()?).ok()?;
    super::control::peer(&socket).map(|(pid, _)| pid)
}

fn mount_of(pid: u32) -> Result<Option<PathBuf>> {
    let is_theirs = |mount: &regenfs_engine::base::mount_table::Mount| Connection::to(mount, Some(pid)).is_some();
    Ok(regenfs_mounts()?.into_iter().find(is_theirs).map(|mount| mount.point))
}

pub fn acquire(pools: &BTreeMap<PoolId, Vec<u64>>) -> Result<Locked> {
    let name = |pool: &PoolId, directory: &u64| format!("regenfs/lock/{}-{directory:016x}", pool.short());
    let mut names: Vec<String> = pools
        .iter()
        .flat_map(|(pool, directories)| directories.iter().map(|directory| name(pool, directory)))
        .collect();
    names.sort();
    names.dedup();
    let (started, mut has_said) = (Instant::now(), false);
    loop {
        let bind = |name: &String| {
            SocketAddr::from_abstract_name(name)
                .and_then(|at| UnixListener::bind_addr(&at))
                .map_err(|error| (name.clone(), error))
        };
        let holder = match names.iter().map(bind).collect() {
            Ok(sockets) => return Ok(Locked::Ours(Locks { _sockets: sockets })),
            Err((name, error)) if error.kind() == ErrorKind::AddrInUse => holder_of(&name),
            Err((_, error)) => return Err(error).cannot("lock the backings"),
        };
        if let Some(mountpoint) = holder.map(mount_of).transpose()?.flatten() {
            return Ok(Locked::MountedOn(mountpoint));
        }
        let who = holder.map_or("another process".to_owned(), |pid| format!("process {pid}"));
        if started.elapsed() > WAIT {
            return Err(Error::Failed(format!(
                "{who} is still using these backings\nTry again when it has ended. If it is the daemon of an earlier mount, it is waiting to store its last changes: attach the missing backings. Nothing was changed."
            )));
        } else if started.elapsed() > Duration::from_secs(2) && !std::mem::replace(&mut has_said, true) {
            log::warn!("waiting for {who}, which is still using these backings");
        }
        std::thread::sleep((started.elapsed() / 10).clamp(Duration::from_millis(10), Duration::from_millis(500)));
    }
}
