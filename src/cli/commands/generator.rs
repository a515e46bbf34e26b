//! A systemd generator. It orders each pool after the mounts of its drives, so that the pool waits for
//! them at boot, and is unmounted before them at shutdown. It requires none: a pool can do without some.

use std::collections::BTreeSet;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use regenfs_engine::base::error::{Context, Result};
use regenfs_engine::base::names::shown;

use crate::cli::system::boot::{self, Entry, FSTAB};

const NETWORK_KINDS: [&str; 9] = ["nfs", "nfs4", "cifs", "smb3", "ceph", "glusterfs", "davfs", "sshfs", "fuse.sshfs"];

/// As `systemd-escape --path --suffix=mount` gives it.
fn mount_unit(point: &Path) -> String {
    let parts: Vec<&[u8]> = point.iter().skip(1).map(|part| part.as_bytes()).collect();
    let escape = |(i, &byte): (usize, &u8)| match byte {
        b'/' => "-".to_owned(),
        _ if byte.is_ascii_alphanumeric() || b":_".contains(&byte) || (byte == b'.' && i > 0) => {
            char::from(byte).into()
        }
        _ => format!("\\x{byte:02x}"),
    };
    parts.join(&b'/').iter().enumerate().map(escape).collect::<String>() + ".mount"
}

fn needs_network(entry: &Entry) -> bool {
    NETWORK_KINDS.contains(&entry.kind.as_str()) || entry.options.iter().any(|option| option == "_netdev")
}

/// The units that may mount a directory above one of `backings`, which may be patterns.
fn drives_of(backings: &[PathBuf], fstab: &[Entry], with_network: bool) -> BTreeSet<String> {
    let above = backings.iter().filter(|path| path.is_absolute()).flat_map(|path| path.ancestors());
    let mut points: BTreeSet<&Path> = BTreeSet::new();
    let by_parts = glob::MatchOptions { require_literal_separator: true, ..Default::default() };
    for path in above.filter(|path| path.parent().is_some()) {
        match path.to_str().filter(|text| text.contains(['*', '?', '['])).and_then(|text| glob::Pattern::new(text).ok())
        {
            Some(pattern) => {
                let listed = fstab.iter().filter(|entry| !entry.is_pool()).map(|entry| entry.point.as_path());
                points.extend(listed.filter(|point| pattern.matches_path_with(point, by_parts)));
            }
            None => _ = points.insert(path),
        }
    }
    // A local mount that waited for the network would make a cycle.
    let is_barred =
        |point: &Path| !with_network && fstab.iter().any(|entry| entry.point == point && needs_network(entry));
    points.into_iter().filter(|point| !is_barred(point)).map(mount_unit).collect()
}

fn order(directory: &Path, unit: &str, after: &BTreeSet<String>) -> Result<()> {
    let lines: String = after.iter().filter(|other| *other != unit).map(|other| format!("After={other}\n")).collect();
    let drop_ins = directory.join(format!("{unit}.d"));
    std::fs::create_dir_all(&drop_ins)
        .and_then(|()| std::fs::write(drop_ins.join("regenfs-drives.conf"), format!("[Unit]\n{lines}")))
        .cannot(format_args!("write to {}", shown(&drop_ins)))
}

pub fn generate(directory: &Path) -> Result<u8> {
    let fstab = boot::entries(FSTAB.as_ref());
    for pool in fstab.iter().filter(|entry| entry.is_pool()) {
        order(directory, &mount_unit(&pool.point), &drives_of(&pool.backings(), &fstab, needs_network(pool)))?;
    }
    for unit in boot::unit_files() {
        let name = format!("regenfs@{}.service", unit.path.file_stem().unwrap_or_default().display());
        let paths = [&unit.backings[..], &[unit.mountpoint.parent().unwrap_or(&unit.mountpoint).to_owned()]].concat();
        order(directory, &name, &drives_of(&paths, &fstab, true))?;
    }
    Ok(0)
}

#[test]
fn paths_become_the_names_that_systemd_gives_their_units() {
    let names = ["/mnt/a", "/srv/my pool/disk-1/", "/.x/y.z"].map(|path| mount_unit(path.as_ref()));
    assert_eq!(names, ["mnt-a.mount", "srv-my\\x20pool-disk\\x2d1.mount", "\\x2ex-y.z.mount"]);
}
