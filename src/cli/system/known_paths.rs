//! Which pool each backing's path held when this user last used it, as a file for each path in the state directory.
//! A stranger's pool is as sound as the owner's, so nothing else can show that the one was swapped for the other.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use regenfs_engine::base::error::{Context, Result};
use regenfs_engine::base::names::shown;
use regenfs_engine::base::wire;
use regenfs_engine::crypto::{PoolId, digest};

use super::state_dir::{ROOTS_STATE, state_dir};

pub struct KnownPaths {
    directory: PathBuf,
}

impl KnownPaths {
    pub fn open() -> Result<KnownPaths> {
        Ok(KnownPaths { directory: state_dir(ROOTS_STATE, None)? })
    }

    fn file_of(&self, path: &Path) -> PathBuf {
        self.directory.join(format!("{}.path", hex::encode(digest(path.as_os_str().as_bytes()))))
    }

    fn pool_at(&self, path: &Path) -> Option<PoolId> {
        let file = Some(self.file_of(path)).filter(|file| file.is_file())?;
        wire::decode(&std::fs::read(file).ok()?).ok()
    }

    /// The other pool that some of the `given` paths held, unless `pool` is known at one of its `own`.
    pub fn former_pool(&self, pool: PoolId, own: &[PathBuf], given: &[PathBuf]) -> Option<PoolId> {
        let is_known = own.iter().any(|path| self.pool_at(path) == Some(pool));
        given.iter().filter(|_| !is_known).filter_map(|path| self.pool_at(path)).find(|&other| other != pool)
    }

    pub fn record(&self, pool: PoolId, paths: &[PathBuf]) -> Result<()> {
        let mut files = paths.iter().filter(|path| self.pool_at(path) != Some(pool)).map(|path| self.file_of(path));
        files.try_for_each(|file| {
            std::fs::write(&file, wire::encode(&pool)).cannot(format_args!("write to {}", shown(&file)))
        })
    }
}
