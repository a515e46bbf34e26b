//! Whether the drives under a mounted filesystem are still there. A pulled drive loses its entry in sysfs at once, while
//! cached directories go on answering, and so does a volume on top of it. Nothing here wakes a drive.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use super::zfs;
use crate::base::disks::{self, Disks};
use crate::base::mount_table::Mount;

/// What shows that one filesystem has its drives.
#[derive(Default)]
pub struct Presence {
    /// The entries of sysfs that it lies on. One that is left may be a mirror of the others.
    disks: Disks,
    /// Whether it may lie on something else too, such as a file.
    has_other_parts: bool,
    /// Where sysfs lists the devices of its Btrfs, which may gain some while it is mounted.
    btrfs_devices: Option<PathBuf>,
    /// The state of its ZFS pool is in this file. That alone is not enough: a pool that has lost its disks can hang, and
    /// stay `ONLINE`.
    zfs_state: Option<PathBuf>,
}

/// A volume whose disks have all gone looks like a disk itself.
fn without_volumes(mut disks: Disks) -> Disks {
    disks.retain(|entry| !entry.join("dm").exists() && !entry.join("md").exists());
    disks
}

impl Presence {
    pub fn of(mount: &Mount) -> Presence {
        Presence::on_a_machine("/".as_ref(), mount, zfs::devices)
    }

    /// `root` has the machine's `sys` and `proc`.
    fn on_a_machine(root: &Path, mount: &Mount, zfs_devices: impl FnOnce(&OsStr) -> Vec<PathBuf>) -> Presence {
        let sysfs = root.join("sys");
        let Some(pool) = mount.zfs_pool() else {
            return Presence {
                disks: without_volumes(disks::entries_under(&sysfs, mount)),
                // It names all its devices, but has the number of the first alone.
                has_other_parts: mount.kind == "bcachefs" && mount.source.to_string_lossy().contains(':'),
                btrfs_devices: disks::btrfs_devices(&sysfs, mount),
                zfs_state: None,
            };
        };
        let state = zfs::state_file(root, pool);
        let devices = if zfs::has_stopped(&state) { Vec::new() } else { zfs_devices(pool) };
        let parts: Vec<Disks> =
            devices.iter().map(|node| without_volumes(disks::entries_under_a_node(&sysfs, node))).collect();
        let has_other_parts = parts.iter().any(Disks::is_empty);
        Presence {
            disks: parts.into_iter().flatten().collect(),
            has_other_parts,
            btrfs_devices: None,
            zfs_state: Some(state),
        }
    }

    fn has_a_disk(&self) -> bool {
        let lists_one = |list: &Path| !without_volumes(disks::entries_listed_in(list)).is_empty();
        self.disks.iter().any(|entry| entry.exists()) || self.btrfs_devices.as_deref().is_some_and(lists_one)
    }

    fn has_lost_its_disks(&self) -> bool {
        !self.disks.is_empty() && !self.has_other_parts && !self.has_a_disk()
    }

    pub fn is_gone(&self) -> bool {
        self.has_lost_its_disks() || self.zfs_state.as_deref().is_some_and(zfs::has_stopped)
    }

    /// For a fresh look at a filesystem that had gone. Its volume may have moved to other drives, or have been opened again.
    pub fn is_back(&self, earlier: &Presence) -> bool {
        // ZFS goes on naming a disk that has gone, which then looks like another part.
        let lies_on_something = self.has_a_disk() || (self.has_other_parts && self.zfs_state.is_none());
        !self.is_gone() && (lies_on_something || !earlier.has_lost_its_disks())
    }
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::os::unix::fs::symlink;

    use super::*;

    /// A machine with one mount.
    struct Machine(tempfile::TempDir, Mount);

    impl Machine {
        fn new(kind: &str, source: &str) -> Machine {
            let mount = Mount {
                root: "/".into(),
                id: 2,
                parent: 1,
                device: "8:0".into(),
                point: "/mnt".into(),
                kind: kind.into(),
                source: source.into(),
                owner: None,
            };
            Machine(tempfile::tempdir().unwrap(), mount)
        }

        fn device(&self, name: &str) -> PathBuf {
            self.0.path().join("sys/devices").join(name)
        }

        /// Makes the device, and a link to it.
        fn link(&self, from: &str, device: &str) {
            let from = self.0.path().join("sys").join(from);
            [from.parent().unwrap(), &self.device(device)].iter().for_each(|path| fs::create_dir_all(path).unwrap());
            symlink(self.device(device), from).unwrap();
        }

        fn pull(&self, device: &str) {
            fs::remove_dir_all(self.device(device)).unwrap();
        }

        fn presence(&self) -> Presence {
            self.presence_on(&[])
        }

        /// With what `zpool` names.
        fn presence_on(&self, devices: &[&str]) -> Presence {
            Presence::on_a_machine(self.0.path(), &self.1, |_| devices.iter().map(PathBuf::from).collect())
        }
    }

    #[test]
    fn an_encrypted_volume_goes_with_its_disk_and_is_back_on_another() {
        let machine = Machine::new("ext4", "crypt");
        machine.link("dev/block/8:0", "dm-0");
        machine.link("devices/dm-0/slaves/sda", "sda");
        fs::create_dir(machine.device("dm-0/dm")).unwrap();
        let presence = machine.presence();
        assert!(!presence.is_gone());
        machine.pull("sda");
        assert!(presence.is_gone() && !machine.presence().is_back(&presence));
        machine.link("devices/dm-0/slaves/sdb", "sdb");
        assert!(machine.presence().is_back(&presence));
    }

    #[test]
    fn a_btrfs_is_gone_with_its_last_disk_also_if_that_was_added_later() {
        let machine = Machine::new("btrfs", "first");
        let add = |disk: &str| machine.link(&format!("fs/btrfs/id/devices/{disk}"), disk);
        machine.link("dev/block/8:0", "sda");
        ["sda", "sdb"].into_iter().for_each(add);
        let presence = machine.presence();
        add("sdc");
        for disk in ["sda", "sdb", "sdc"] {
            assert!(!presence.is_gone(), "{disk}");
            machine.pull(disk);
        }
        assert!(presence.is_gone());
    }

    #[test]
    fn a_bcachefs_outlasts_its_first_disk_if_it_has_another() {
        let mut machine = Machine::new("bcachefs", "first");
        machine.link("dev/block/8:0", "sda");
        let on_one = machine.presence();
        machine.1.source = "first:second".into();
        let on_two = machine.presence();
        machine.pull("sda");
        assert!(on_one.is_gone() && !on_two.is_gone() && machine.presence().is_back(&on_one));
    }

    #[test]
    fn a_dataset_is_gone_while_its_pool_is_suspended() {
        let machine = Machine::new("zfs", "tank/backing");
        let (presence, pool) = (machine.presence(), machine.0.path().join("proc/spl/kstat/zfs/tank"));
        fs::create_dir_all(&pool).unwrap();
        for (state, is_gone) in [("DEGRADED\n", false), ("SUSPENDED\n", true), ("ONLINE\n", false)] {
            fs::write(pool.join("state"), state).unwrap();
            assert_eq!(presence.is_gone(), is_gone, "{state}");
        }
    }

    #[test]
    fn a_dataset_goes_with_the_last_disk_of_a_pool_that_stays_online_and_is_back_on_another() {
        let machine = Machine::new("zfs", "tank");
        ["sda", "sdb"].iter().for_each(|disk| machine.link(&format!("class/block/{disk}"), disk));
        let presence = machine.presence_on(&["/dev/sda", "/dev/sdb"]);
        machine.pull("sda");
        assert!(!presence.is_gone());
        machine.pull("sdb");
        assert!(presence.is_gone());
        assert!(!machine.presence_on(&["/dev/sda", "/dev/sdb"]).is_back(&presence));
        assert!(!machine.presence_on(&[]).is_back(&presence));
        machine.link("class/block/sdc", "sdc");
        assert!(machine.presence_on(&["/dev/sda", "/dev/sdc"]).is_back(&presence));
    }

    #[test]
    fn a_dataset_that_may_lie_on_something_else_too_stays() {
        let machine = Machine::new("zfs", "tank");
        machine.link("class/block/sda", "sda");
        let all = [&["/dev/sda", "/srv/image"][..], &["/dev/sda", "/dev/unknown"], &[]];
        let all = all.map(|devices| machine.presence_on(devices));
        machine.pull("sda");
        assert!(!all.iter().any(Presence::is_gone));
    }
}
