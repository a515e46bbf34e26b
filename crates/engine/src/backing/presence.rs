//! Whether the drives under a mounted filesystem are still there. A pulled drive loses its entry in sysfs at once, while
//! cached directories go on answering, and so does a volume on top of it. Nothing here wakes a drive.

use std::path::{Path, PathBuf};

use crate::base::disks::{self, Disks};
use crate::base::mount_table::Mount;

/// What shows that one filesystem has its drives.
#[derive(Clone)]
pub enum Presence {
    /// It lies on these entries of sysfs. One that is left may be a mirror of the others.
    Disks(Disks),
    /// This file has the state of its pool.
    Zfs(PathBuf),
    Unknown,
}

/// A volume whose disks have all gone looks like a disk itself.
fn is_a_volume(entry: &Path) -> bool {
    entry.join("dm").exists() || entry.join("md").exists()
}

impl Presence {
    /// `root` has the machine's `sys` and `proc`.
    pub fn of(root: &Path, mount: &Mount) -> Presence {
        if let Some(pool) = mount.source.iter().next().filter(|_| mount.kind == "zfs") {
            return Presence::Zfs(root.join("proc/spl/kstat/zfs").join(pool).join("state"));
        }
        let mut disks = disks::entries_under(&root.join("sys"), mount);
        disks.retain(|entry| !is_a_volume(entry));
        if disks.is_empty() { Presence::Unknown } else { Presence::Disks(disks) }
    }

    pub fn is_gone(&self) -> bool {
        match self {
            Presence::Disks(disks) => !disks.iter().any(|entry| entry.exists()),
            Presence::Zfs(file) => std::fs::read_to_string(file)
                .is_ok_and(|state| ["SUSPENDED", "UNAVAIL", "FAULTED", "REMOVED"].contains(&state.trim())),
            Presence::Unknown => false,
        }
    }

    /// For a fresh look at a filesystem whose drives had gone. Its volume may have moved to others, or have been opened again.
    pub fn is_back(&self) -> bool {
        !matches!(self, Presence::Unknown) && !self.is_gone()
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
            Presence::of(self.0.path(), &self.1)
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
        assert!(presence.is_gone() && !machine.presence().is_back());
        machine.link("devices/dm-0/slaves/sdb", "sdb");
        assert!(machine.presence().is_back());
    }

    #[test]
    fn a_btrfs_on_two_disks_is_gone_with_the_second() {
        let machine = Machine::new("btrfs", "first");
        machine.link("dev/block/8:0", "sda");
        ["sda", "sdb"].iter().for_each(|disk| machine.link(&format!("fs/btrfs/id/devices/{disk}"), disk));
        let presence = machine.presence();
        machine.pull("sda");
        assert!(!presence.is_gone());
        machine.pull("sdb");
        assert!(presence.is_gone());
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
}
