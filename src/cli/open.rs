//! From a list of backings and a key to an open filesystem.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::args::Key;
use super::lock::{self, Locked, Locks};
use super::paths;
use crate::crypto::Entropy;
use crate::error::{Error, Result};
use crate::fs::{DEFAULT_CACHE, Fs};
use crate::pool::{Discovery, Settings};
use crate::service::check_complete;
use crate::text::shown;

#[derive(Clone, Copy)]
pub struct How {
    pub settings: Settings,
    pub cache: usize,
    /// Refuse a commit with data that only absent backings could give.
    pub whole: bool,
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
                "these backings are already mounted on {0}\nUse that mount, or run `regenfs unmount {0}` first. Nothing was changed.",
                shown(mountpoint)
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

pub fn open(backings: &[PathBuf], key: &Key, how: How) -> Result<Opened> {
    let given = backings.iter().map(|path| paths::given(path)).collect::<Result<_>>()?;
    let discovery = Discovery::of(given, how.settings.patient)?;
    let locks = match lock::acquire(&discovery.directories())? {
        Locked::Ours(locks) => locks,
        Locked::MountedOn(mountpoint) => return Ok(Opened::MountedOn(mountpoint)),
    };
    let passphrase = if discovery.needs_passphrase() { key.existing()? } else { key.given()? };
    let passphrase = passphrase.as_deref().map(Vec::as_slice);
    let fs = discovery.unlock(passphrase)?.open(how.settings, passphrase, Arc::new(Entropy::System), |pool| {
        let fs = Fs::open(pool, how.cache)?;
        if how.whole { check_complete(fs.store()).map(|()| fs) } else { Ok(fs) }
    })?;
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
