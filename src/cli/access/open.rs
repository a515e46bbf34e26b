//! From a list of backings and a key to an open filesystem.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use regenfs_engine::base::error::{Error, Result};
use regenfs_engine::base::names::{quoted, quoted_list, shown};
use regenfs_engine::crypto::{Entropy, Passphrase};
use regenfs_engine::fs::{DEFAULT_CACHE, Fs};
use regenfs_engine::pool::{BackingState, Discovery, Found, Pool, Settings};
use regenfs_engine::service::{Recognition, Reply, Request, check_complete};

use super::passphrase;
use super::recognize::{OnRollback, check_passphrase_was_used, recognize, warn_of_rollback};
use crate::cli::arguments::args::{AnyKey, Key};
use crate::cli::system::control::Connection;
use crate::cli::system::lock::{self, Locked, Locks};
use crate::cli::system::mountpoint::mount_holding;
use crate::cli::system::paths;

#[derive(Clone, Copy)]
pub struct How {
    pub settings: Settings,
    pub cache: usize,
    /// Refuse a commit with data that only absent backings could give.
    pub whole: bool,
    /// Become the pool's writer at once, and open it anew if another gets a change in first.
    pub takes_over: bool,
    pub on_rollback: OnRollback,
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
            on_rollback: OnRollback::Warn,
        }
    }
}

/// A pool that this process has to itself, while `locks` lives.
pub struct Exclusive {
    pub fs: Arc<Fs>,
    pub locks: Locks,
    /// The one that opened it.
    pub passphrase: Option<Passphrase>,
    pub recognition: Recognition,
}

pub enum Opened {
    Here(Exclusive),
    MountedOn(PathBuf),
}

impl Opened {
    pub fn unmounted(self) -> Result<Exclusive> {
        match self {
            Opened::Here(pool) => Ok(pool),
            Opened::MountedOn(mountpoint) => Err(in_use(&mountpoint)),
        }
    }
}

pub fn in_use(mountpoint: &Path) -> Error {
    Error::Failed(format!(
        "these backings are already mounted on {}\nUse that mount, or run `regenfs unmount {}` first. Nothing was changed.",
        shown(mountpoint),
        quoted(mountpoint)
    ))
}

/// What opens a pool.
#[derive(Clone, Copy)]
pub enum Credential<'a> {
    Passphrase(&'a Key),
    /// The file that holds it.
    MaintenanceKey(&'a Path),
}

impl<'a> From<&'a Key> for Credential<'a> {
    fn from(key: &'a Key) -> Self {
        Credential::Passphrase(key)
    }
}

impl<'a> From<&'a AnyKey> for Credential<'a> {
    fn from(any: &'a AnyKey) -> Self {
        any.maintenance_key.as_deref().map_or(Credential::Passphrase(&any.key), Credential::MaintenanceKey)
    }
}

/// The backings, each once.
pub struct Listed {
    pub paths: Vec<PathBuf>,
    /// With their links followed.
    pub real: Vec<PathBuf>,
}

pub fn distinct(arguments: &[OsString]) -> Result<Listed> {
    let (paths, mut listed) = (paths::backings(arguments)?, Listed { paths: Vec::new(), real: Vec::new() });
    for (real, path) in paths::real(&paths).into_iter().zip(paths) {
        if !listed.real.contains(&real) {
            listed.paths.push(path);
            listed.real.push(real);
        }
    }
    Ok(listed)
}

/// A mountpoint, or a path within one, is easily given where backings are wanted.
fn explain_mountpoint(paths: &[PathBuf], error: Error) -> Error {
    let within = paths.iter().find_map(|path| Some((path, mount_holding(path).ok()??)));
    let Some((path, mount)) = within.filter(|_| matches!(error, Error::NoPool { .. })) else { return error };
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
    if pool.members.is_outdated() { pool.members.check_writable() } else { Ok(()) }
}

pub fn warn_of_absent_backings(pool: &Pool) {
    let missing = pool.members.backings().into_iter().filter(|backing| backing.state == BackingState::Missing);
    let ignored = pool.members.ignored_paths().into_iter().map(|ignored| (ignored.path, ignored.problem));
    for (path, problem) in missing.filter_map(|backing| Some((backing.path, backing.problem?))).chain(ignored) {
        log::warn!("going on without {}: {problem}", shown(path));
    }
}

/// A pool whose key is known, and that this process has to itself.
pub struct Unlocked {
    pub found: Found,
    pub passphrase: Option<Passphrase>,
    pub locks: Locks,
}

/// Or where it is mounted.
pub fn unlock(backings: &[PathBuf], credential: Credential, patient: bool) -> Result<Result<Unlocked, PathBuf>> {
    let given = backings.iter().map(|path| paths::given(path)).collect::<Result<_>>()?;
    let discovery = Discovery::of(given, patient).map_err(|error| explain_mountpoint(backings, error))?;
    let locks = match lock::acquire(&discovery.directories())? {
        Locked::Ours(locks) => locks,
        Locked::MountedOn(mountpoint) => return Ok(Err(mountpoint)),
    };
    let key = match credential {
        Credential::Passphrase(key) => key,
        Credential::MaintenanceKey(file) => {
            let found = discovery.with_maintenance_key(&passphrase::maintenance_key(file)?)?;
            return Ok(Ok(Unlocked { found, passphrase: None, locks }));
        }
    };
    let passphrase = if discovery.needs_passphrase() { key.existing()? } else { key.given()? };
    let given = passphrase.as_deref().map(Vec::as_slice);
    let found = discovery.unlock(given).map_err(|error| passphrase::explain(error, given))?;
    Ok(Ok(Unlocked { found, passphrase, locks }))
}

pub fn open(backings: &[PathBuf], credential: Credential, how: How) -> Result<Opened> {
    let Unlocked { found, passphrase, locks } = match unlock(backings, credential, how.settings.patient)? {
        Ok(unlocked) => unlocked,
        Err(mountpoint) => return Ok(Opened::MountedOn(mountpoint)),
    };
    let mut recognition = Recognition::default();
    let fs = found.open(how.settings, passphrase.as_deref().map(Vec::as_slice), Arc::new(Entropy::System), |pool| {
        if passphrase.is_some() {
            check_passphrase_was_used(&pool)?;
        }
        let now = recognize(&pool, how.on_rollback)?;
        // An earlier attempt has made the machine remember this pool.
        recognition = Recognition { former_pool: now.former_pool.or(recognition.former_pool.take()), ..now };
        let fs = Fs::open(pool, how.cache)?;
        if how.whole {
            check_complete(fs.store())?;
        }
        if how.takes_over {
            take_over(&fs)?;
        }
        Ok(fs)
    })?;
    if recognition.is_rolled_back {
        warn_of_rollback();
    }
    Ok(Opened::Here(Exclusive { fs: Arc::new(fs), locks, passphrase, recognition }))
}
