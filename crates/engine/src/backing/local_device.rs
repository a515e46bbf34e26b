//! What a local backing lies on: whether that device is still there, and what else shares it.

use std::io;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use rustix::fs::{self, Statx};

use super::fingerprint;
use super::local_files::identity;
use crate::base::disks::{self, Disks};
use crate::base::mount_table;

/// What lies under one directory.
struct Storage {
    /// The directory's identity.
    directory: u64,
    /// The same for directories that share their space.
    id: u64,
    disks: Disks,
}

#[derive(Default)]
pub struct Device {
    /// The device's entry in sysfs, once it has been seen. A pulled drive loses it at once,
    /// while its cached directories go on answering.
    entry: Mutex<Option<PathBuf>>,
    storage: Mutex<Option<Storage>>,
}

impl Device {
    /// Fails if the device under the directory `top` has gone.
    pub fn check(&self, top: &Statx) -> io::Result<()> {
        let entry = PathBuf::from(format!("/sys/dev/block/{}:{}", top.stx_dev_major, top.stx_dev_minor));
        let mut seen = self.entry.lock();
        if entry.exists() {
            *seen = Some(entry);
        } else if seen.as_ref() == Some(&entry) {
            return Err(io::Error::new(io::ErrorKind::NotConnected, "its device is gone"));
        }
        Ok(())
    }

    /// A number that is the same for directories that share their space. `top` is the directory at `path`.
    pub fn storage(&self, path: &Path, top: &Statx) -> io::Result<u64> {
        let (directory, device) = (identity(top), fs::makedev(top.stx_dev_major, top.stx_dev_minor));
        if let Some(known) = self.storage.lock().as_ref().filter(|known| known.directory == directory) {
            return Ok(known.id);
        }
        let mount = mount_table::holding(&path.canonicalize()?)?;
        let id = mount.as_ref().and_then(|mount| mount.shared_storage()).map_or(device, fingerprint);
        let disks = mount.as_ref().map(disks::under_a_mount).unwrap_or_default();
        *self.storage.lock() = Some(Storage { directory, id, disks });
        Ok(id)
    }

    /// As of the last call of [`Self::storage`].
    pub fn disks(&self) -> Option<Disks> {
        self.storage.lock().as_ref().map(|known| known.disks.clone())
    }
}
