//! From a list of backings and a key to an open filesystem.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::args::Key;
use super::control::Connection;
use super::lock::{self, Locked, Locks};
use super::mountpoint::mount_holding;
use super::paths;
use crate::base::error::{Error, Result};
use crate::base::text::{quoted, quoted_list, shown};
use crate::crypto::Entropy;
use crate::fs::{DEFAULT_CACHE, Fs};
use crate::pool::{Discovery, NO_POOL, Settings};
use crate::service::{Reply, Request, check_complete};

#[derive(Clone, Copy)]
pub struct How {
    pub settings: Settings,
    pub cache: usize,
    /// Refuse a commit with data that only absent backings could give.
    pub whole: bool,
    /// Become the pool's writer at once, and open it anew if another gets a change in first.
    pub takes_over: bool,
}

impl How {
    /// For commands that make the best of what is there.
    pub fn offline(read_only: bool) -> How {
        How {
            settings: Settings {
                read_only,
                patient: true,
                spare_after: std::time::Duration::MAX,
                ..Settings::default()
            },
            cache: DEFAULT_CACHE,
            whole: false,
            takes_over: !read_only,
        }
    }
}

pub enum Opened {
    Here(Arc<Fs>, Locks),
    MountedOn(PathBuf),
}

impl Opened {
    pub fn unmounted(self) -> Result<(Arc<Fs>, Locks)> {
        match self {
            Opened::Here(fs, locks) => Ok((fs, locks)),
            Opened::MountedOn(mountpoint) => Err(Error::Failed(format!(
                "these backings are already mounted on {}\nUse that mount, or run `regenfs unmount {}` first. Nothing was changed.",
                shown(&mountpoint),
                quoted(&mountpoint)
            ))),
        }
    }
}

/// The backings, each once, and where they really are.
pub fn distinct(arguments: &[OsString]) -> Result<(Vec<PathBuf>, Vec<PathBuf>)> {
    let paths = paths::backings(arguments)?;
    let real = paths::real(&paths);
    Ok((0..paths.len()).filter(|&i| !real[..i].contains(&real[i])).map(|i| (paths[i].clone(), real[i].clone())).unzip())
}

/// A mountpoint, or a path within one, is easily given where backings are wanted.
fn explain_mountpoint(paths: &[PathBuf], error: Error) -> Error {
    let within = paths.iter().find_map(|path| Some((path, mount_holding(path).ok()??)));
    let Some((path, mount)) = within.filter(|_| error.to_string().starts_with(NO_POOL)) else { return error };
    let status = Connection::to(&mount, None).and_then(|mut connection| connection.call(&Request::Status).ok());
    let backings = match status {
        Some(Reply::Status(status)) => quoted_list(status.backings.iter().map(|backing| &backing.path)),
        _ => shown(&mount.source),
    };
    Error::Failed(format!(
        "{} is in the pool that is mounted on {}, and is no backing\nRun `regenfs unmount {}`, and then give the pool's backings: {backings}\nNothing was changed.",
        shown(path),
        shown(&mount.point),
        quoted(&mount.point)
    ))
}

/// Fails only if another writer was quicker. A pool that cannot commit for another reason can still be read.
fn take_over(fs: &Fs) -> Result<()> {
    let pool = fs.pool();
    pool.watch();
    if fs.store().commit().is_err() {
        pool.recheck();
    }
    if pool.is_outdated() { pool.check_writable() } else { Ok(()) }
}

pub fn open(backings: &[PathBuf], key: &Key, how: How) -> Result<Opened> {
    let given = backings.iter().map(|path| paths::given(path)).collect::<Result<_>>()?;
    let discovery = Discovery::of(given, how.settings.patient).map_err(|error| explain_mountpoint(backings, error))?;
    let locks = match lock::acquire(&discovery.directories())? {
        Locked::Ours(locks) => locks,
        Locked::MountedOn(mountpoint) => return Ok(Opened::MountedOn(mountpoint)),
    };
    let passphrase = if discovery.needs_passphrase() { key.existing()? } else { key.given()? };
    let passphrase = passphrase.as_deref().map(Vec::as_slice);
    let found = discovery.unlock(passphrase)?;
    let fs = found.open(how.settings, passphrase, Arc::new(Entropy::System), |pool| {
        let fs = Fs::open(pool, how.cache)?;
        if how.whole {
            check_complete(fs.store())?;
        }
        if how.takes_over {
            take_over(&fs)?;
        }
        Ok(fs)
    })?;
    if passphrase.is_some() && !fs.pool().has_passphrase() {
        log::warn!(
            "warning: this pool has no passphrase, so the one given is not used, and any {} backings open it\nWhile it is not mounted, `regenfs passwd {}` sets one.",
            fs.pool().params().k(),
            quoted_list(backings)
        );
    }
    Ok(Opened::Here(Arc::new(fs), locks))
}

/// Plays the attacker who has the key: on each victim, every shard gets wrong contents under valid tags.
pub fn forge(
    dirs: &[OsString],
    victims: &[PathBuf],
    passfile: Option<&Path>,
    passcommand: Option<OsString>,
) -> Result<usize> {
    let key = Key { passfile: passfile.map(Path::to_owned), passcommand };
    let all: Vec<OsString> = dirs.iter().cloned().chain(victims.iter().map(Into::into)).collect();
    let (fs, _locks) = open(&distinct(&all)?.0, &key, How::offline(false))?.unmounted()?;
    let member = |victim: &PathBuf| fs.pool().member_at(&paths::real(&[paths::absolute(victim)?])[0]);
    crate::sim::forge(fs.store(), victims.iter().map(member).collect::<Result<_>>()?, &Entropy::System)
}
