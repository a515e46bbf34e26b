//! The kernel's table of mounts. Reading it never touches a filesystem, so it cannot hang.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

pub struct Mount {
    pub id: u64,
    /// The mount that it lies on.
    pub parent: u64,
    /// "major:minor"
    pub device: String,
    /// The directory of the filesystem that it shows.
    pub root: PathBuf,
    pub point: PathBuf,
    pub kind: String,
    pub source: PathBuf,
    /// Who mounted it, if it is a FUSE mount.
    pub owner: Option<u32>,
}

impl Mount {
    /// A name for the space that it shares, where each subvolume or dataset has a device number of its own.
    pub fn shared_storage(&self) -> Option<String> {
        match self.kind.as_str() {
            "btrfs" | "bcachefs" => Some(self.device.clone()),
            _ => Some(format!("zfs {}", self.zfs_pool()?.display())),
        }
    }

    pub fn zfs_pool(&self) -> Option<&OsStr> {
        self.source.iter().next().filter(|_| self.kind == "zfs")
    }
}

/// In the order of mounting, so that a later mount hides an earlier one.
pub fn all() -> io::Result<Vec<Mount>> {
    Ok(std::fs::read("/proc/self/mountinfo")?.split(|&byte| byte == b'\n').filter_map(parse).collect())
}

/// The mount that holds a canonical path.
pub fn holding(path: &Path) -> io::Result<Option<Mount>> {
    Ok(innermost(all()?.into_iter().filter(|mount| path.starts_with(&mount.point)).collect()))
}

/// Of the mounts along one path, the last that a lookup enters. One that is mounted higher up later hides those below it.
fn innermost(mut mounts: Vec<Mount>) -> Option<Mount> {
    let ids: Vec<u64> = mounts.iter().map(|mount| mount.id).collect();
    let mut current: Option<Mount> = None;
    loop {
        let lies_on_it = |mount: &Mount| match &current {
            // A lookup starts below whatever is mounted on top of the root.
            Some(current) => mount.parent == current.id && mount.point != Path::new("/"),
            None => mount.parent == mount.id || !ids.contains(&mount.parent),
        };
        let candidates = (0..mounts.len()).rev().filter(|&i| lies_on_it(&mounts[i]));
        let Some(next) = candidates.min_by_key(|&i| mounts[i].point.as_os_str().len()) else { return current };
        current = Some(mounts.remove(next));
    }
}

fn parse(line: &[u8]) -> Option<Mount> {
    let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
    let dash = fields.iter().position(|field| *field == b"-")?;
    let text = |i: usize| fields.get(i).map(|field| String::from_utf8_lossy(field).into_owned());
    let owner = text(dash + 3)?.split(',').find_map(|option| option.strip_prefix("user_id=")?.parse().ok());
    Some(Mount {
        id: text(0)?.parse().ok()?,
        parent: text(1)?.parse().ok()?,
        device: text(2)?,
        root: unescape(fields.get(3)?),
        point: unescape(fields.get(4)?),
        kind: text(dash + 1)?,
        source: unescape(fields.get(dash + 2)?),
        owner,
    })
}

/// Undoes the octal escapes that this table and fstab use.
pub fn unescape(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    while let Some((&first, rest)) = field.split_first() {
        let octal = rest.get(..3).filter(|_| first == b'\\');
        let escaped = octal.and_then(|digits| u8::from_str_radix(str::from_utf8(digits).ok()?, 8).ok());
        bytes.push(escaped.unwrap_or(first));
        field = if escaped.is_some() { &rest[3..] } else { rest };
    }
    OsString::from_vec(bytes).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn subvolumes_of_one_btrfs_and_datasets_of_one_zfs_pool_share_their_storage() {
        let storage = |line: &str| parse(line.as_bytes()).unwrap().shared_storage().unwrap();
        let btrfs = |device, name| {
            storage(&format!("61 25 {device} /{name} /mnt/{name} rw - btrfs /dev/sdb rw,subvol=/{name}"))
        };
        assert!(btrfs("0:40", "a") == btrfs("0:40", "b") && btrfs("0:40", "a") != btrfs("0:44", "a"));
        let zfs = |device, name| storage(&format!("61 25 {device} / /{name} rw - zfs {name} rw"));
        assert!(zfs("0:50", "tank/a") == zfs("0:51", "tank/b/c") && zfs("0:50", "tank/a") != zfs("0:52", "other/a"));
    }

    #[test]
    fn a_mount_that_a_later_one_hides_holds_nothing() {
        let holder = |mounts: &[(u64, u64, &str)]| {
            let line = |(id, parent, point): &(u64, u64, &str)| format!("{id} {parent} 8:0 / {point} rw - ext4 x rw");
            innermost(mounts.iter().filter_map(|mount| parse(line(mount).as_bytes())).collect()).unwrap().id
        };
        assert_eq!(holder(&[(3, 2, "/mnt/a"), (2, 1, "/")]), 3);
        assert_eq!(holder(&[(2, 1, "/"), (3, 2, "/mnt/a"), (4, 2, "/mnt")]), 4);
        assert_eq!(holder(&[(2, 1, "/"), (3, 2, "/mnt/a"), (4, 2, "/")]), 3);
        assert_eq!(holder(&[(2, 2, "/"), (3, 2, "/mnt"), (4, 3, "/mnt"), (5, 4, "/mnt/a")]), 5);
    }

    #[test]
    fn a_mountpoint_with_a_space_is_read_back() {
        let mount = parse(br"61 25 0:52 / /mnt/my\040pool rw shared:3 - fuse.regenfs /a:/b rw,user_id=1000,group_id=9")
            .unwrap();
        assert_eq!((mount.point.to_str(), &*mount.device), (Some("/mnt/my pool"), "0:52"));
        assert_eq!((&*mount.kind, mount.owner), ("fuse.regenfs", Some(1000)));
    }
}
