//! Opens a pool on real directories, for the tools that change one behind the command line's back.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use regenfs_engine::backing::{Drive, backing_at};
use regenfs_engine::base::error::Result;
use regenfs_engine::crypto::Entropy;
use regenfs_engine::fs::{DEFAULT_CACHE, Fs};
use regenfs_engine::pool::{Discovery, Given, Settings};

/// Becomes the writer of a pool that has no passphrase, and is not mounted.
pub fn open(backings: &[PathBuf]) -> Result<Fs> {
    let given = |path: &PathBuf| Ok(Given { path: path.clone(), drive: Drive::new(backing_at(path)?) });
    let found = Discovery::of(backings.iter().map(given).collect::<Result<_>>()?, true)?.unlock(None)?;
    let settings = Settings { patient: true, spare_after: Duration::MAX, ..Settings::default() };
    found.open(settings, None, Arc::new(Entropy::System), |pool| {
        let fs = Fs::open(pool, DEFAULT_CACHE)?;
        fs.pool().watch();
        fs.store().commit().map(|()| fs)
    })
}
