//! Which backings lie on one physical drive, and would be lost together.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use crate::backing::is_url;
use crate::base::mount_table;
use crate::base::text::shown;

/// The whole disks under a block device, through partitions, encryption and volume managers.
fn disks_under(device: &Path) -> BTreeSet<PathBuf> {
    let Ok(device) = device.canonicalize() else { return BTreeSet::new() };
    let lower = std::fs::read_dir(device.join("slaves")).into_iter().flatten().flatten();
    let disks: BTreeSet<PathBuf> = lower.flat_map(|entry| disks_under(&entry.path())).collect();
    match device.parent() {
        _ if !disks.is_empty() => disks,
        Some(whole) if device.join("partition").exists() => disks_under(whole),
        _ => [device].into(),
    }
}

fn disks_of(path: &Path) -> Option<BTreeSet<PathBuf>> {
    let mount = mount_table::holding(path).ok()??;
    // btrfs and FUSE have no block device's number, but name one as their source.
    let source = mount.source.starts_with("/dev").then(|| mount.source.metadata().ok()).flatten();
    let number = match source.filter(|source| source.file_type().is_block_device()) {
        Some(source) => format!("{}:{}", rustix::fs::major(source.rdev()), rustix::fs::minor(source.rdev())),
        None => mount.device.clone(),
    };
    let disks = disks_under(&Path::new("/sys/dev/block").join(number));
    Some(if disks.is_empty() { [mount.shared_storage().unwrap_or(mount.device).into()].into() } else { disks })
}

/// The local `backings`, with links followed, in groups that share a drive.
pub fn sharing_a_drive(backings: &[PathBuf]) -> Vec<Vec<&PathBuf>> {
    let mut by_disk: BTreeMap<PathBuf, Vec<&PathBuf>> = BTreeMap::new();
    for (backing, real) in backings.iter().zip(super::paths::real(backings)).filter(|(path, _)| !is_url(path)) {
        for disk in disks_of(&real).unwrap_or_default() {
            by_disk.entry(disk).or_default().push(backing);
        }
    }
    by_disk.into_values().filter(|group| group.len() > 1).collect::<BTreeSet<_>>().into_iter().collect()
}

pub fn warn_of_sharing(group: &[&PathBuf]) {
    let names: Vec<String> = group.iter().map(shown).collect();
    log::warn!("warning: these backings share one device, and would be lost together: {}", names.join(" "));
}
