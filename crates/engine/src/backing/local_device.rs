//! What a local backing lies on: whether that device is still there, and what else shares it.

use std::io;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::fs::{self, Statx};

use super::fingerprint;
use super::local_files::identity;
use super::presence::Presence;
use crate::base::disks::{self, Disks};
use crate::base::mount_table;
use crate::base::nameplate::Nameplate;

/// What lies under one directory.
struct Storage {
    /// The directory's identity.
    directory: u64,
    /// The same for directories that share their space.
    id: u64,
    disks: Disks,
    nameplate: Nameplate,
    presence: Presence,
}

#[derive(Default)]
pub struct Device(Mutex<Option<Arc<Storage>>>);

impl Device {
    /// A number that is the same for directories that share their space. `top` is the directory at `path`.
    /// Fails if the drives under it have gone.
    pub fn storage(&self, path: &Path, top: &Statx) -> io::Result<u64> {
        let (directory, device) = (identity(top), fs::makedev(top.stx_dev_major, top.stx_dev_minor));
        // The lock is not held while the path is looked at, which may hang.
        let known = self.0.lock().clone().filter(|known| known.directory == directory);
        if let Some(known) = known.as_ref().filter(|known| !known.presence.is_gone()) {
            return Ok(known.id);
        }
        let mount = mount_table::holding(&path.canonicalize()?)?;
        let presence = mount.as_ref().map(Presence::of).unwrap_or_default();
        if known.is_some_and(|known| !presence.is_back(&known.presence)) {
            return Err(io::Error::new(io::ErrorKind::NotConnected, "its device is gone"));
        }
        let id = mount.as_ref().and_then(|mount| mount.shared_storage()).map_or(device, fingerprint);
        let disks = mount.as_ref().map(disks::under_a_mount).unwrap_or_default();
        let nameplate = Nameplate::of(&disks);
        *self.0.lock() = Some(Arc::new(Storage { directory, id, disks, nameplate, presence }));
        Ok(id)
    }

    /// As of the last call of [`Self::storage`].
    pub fn disks(&self) -> Option<Disks> {
        self.0.lock().as_ref().map(|known| known.disks.clone())
    }

    /// As of the last call of [`Self::storage`].
    pub fn nameplate(&self) -> Option<Nameplate> {
        self.0.lock().as_ref().map(|known| known.nameplate.clone())
    }
}
