//! The physical drives under a path. Two partitions, subvolumes or volumes of one drive are lost together.

use std::collections::BTreeSet;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use super::mount_table::{self, Mount};

/// Names of drives: their entries in sysfs, or what stands for a filesystem that has none.
pub type Disks = BTreeSet<PathBuf>;

/// The whole disks under a block device, through partitions, encryption and volume managers.
fn under_a_device(device: &Path) -> Disks {
    let Ok(device) = device.canonicalize() else { return Disks::new() };
    let disks = entries_listed_in(&device.join("slaves"));
    match device.parent() {
        _ if !disks.is_empty() => disks,
        Some(whole) if device.join("partition").exists() => under_a_device(whole),
        _ => [device].into(),
    }
}

/// The entries in `sysfs` of the whole disks under a path such as `/dev/sda1`. It is empty if the kernel has no such device.
pub fn entries_under_a_node(sysfs: &Path, node: &Path) -> Disks {
    node.strip_prefix("/dev").map(|name| under_a_device(&sysfs.join("class/block").join(name))).unwrap_or_default()
}

fn paths_in(directory: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    std::fs::read_dir(directory).into_iter().flatten().flatten().map(|entry| entry.path())
}

/// The entry in `sysfs` of the block device that a mount names, if it names one.
fn device_of(sysfs: &Path, mount: &Mount) -> Option<PathBuf> {
    // btrfs and FUSE have no block device's number, but name one as their source.
    let source = mount.source.starts_with("/dev").then(|| mount.source.metadata().ok()).flatten();
    let number = match source.filter(|source| source.file_type().is_block_device()) {
        Some(source) => format!("{}:{}", rustix::fs::major(source.rdev()), rustix::fs::minor(source.rdev())),
        None => mount.device.clone(),
    };
    sysfs.join("dev/block").join(number).canonicalize().ok()
}

/// If the mount is of a Btrfs: the directory in `sysfs` that lists its devices.
pub fn btrfs_devices(sysfs: &Path, mount: &Mount) -> Option<PathBuf> {
    let device = device_of(sysfs, mount)?;
    let has_it = |list: &PathBuf| paths_in(list).any(|link| link.canonicalize().is_ok_and(|other| other == device));
    paths_in(&sysfs.join("fs/btrfs")).map(|filesystem| filesystem.join("devices")).find(has_it)
}

/// The whole disks under the devices that a directory of sysfs lists.
pub fn entries_listed_in(directory: &Path) -> Disks {
    paths_in(directory).flat_map(|device| under_a_device(&device)).collect()
}

/// The entries in `sysfs` of the whole disks under a mount. It is empty if the filesystem names no block device.
pub fn entries_under(sysfs: &Path, mount: &Mount) -> Disks {
    match btrfs_devices(sysfs, mount) {
        Some(list) => entries_listed_in(&list),
        None => device_of(sysfs, mount).map(|device| under_a_device(&device)).unwrap_or_default(),
    }
}

pub fn under_a_mount(mount: &Mount) -> Disks {
    let disks = entries_under("/sys".as_ref(), mount);
    if disks.is_empty() { [mount.shared_storage().unwrap_or(mount.device.clone()).into()].into() } else { disks }
}

/// `path` has no links in it, and need not exist. The set is empty if the table of mounts cannot be read.
pub fn under(path: &Path) -> Disks {
    mount_table::holding(path).ok().flatten().as_ref().map(under_a_mount).unwrap_or_default()
}

/// The numbers of the items of `all` that share a drive with another, directly or through a third, in groups.
pub fn groups(all: &[Disks]) -> Vec<Vec<usize>> {
    let mut groups: Vec<Vec<usize>> = Vec::new();
    for (i, disks) in all.iter().enumerate() {
        let shares = |group: &mut Vec<usize>| group.iter().any(|&other| !all[other].is_disjoint(disks));
        let mut joined: Vec<usize> = groups.extract_if(.., shares).flatten().chain([i]).collect();
        joined.sort_unstable();
        groups.push(joined);
    }
    groups.retain(|group| group.len() > 1);
    groups.sort();
    groups
}

#[test]
fn a_volume_over_two_drives_joins_all_that_lie_on_either() {
    let all =
        [&["a"][..], &["b"], &["c"], &["a", "c"], &[], &[]].map(|names| names.iter().map(PathBuf::from).collect());
    assert_eq!(groups(&all), [[0, 2, 3]]);
}
