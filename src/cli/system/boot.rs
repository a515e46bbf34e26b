//! Where the system is told to mount a pool: fstab, and the files of the systemd unit.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use regenfs_engine::base::mount_table::unescape;
use regenfs_engine::base::names::{printable, quoted_list, shown};
use regenfs_engine::service::Status;

use super::paths;

pub const FSTAB: &str = "/etc/fstab";
const UNIT_FILES: &str = "/etc/regenfs";

/// A line of fstab.
pub struct Entry {
    pub source: PathBuf,
    pub point: PathBuf,
    pub kind: String,
    pub options: Vec<String>,
}

impl Entry {
    pub fn is_pool(&self) -> bool {
        self.kind == format!("fuse.{}", crate::fuse::SUBTYPE)
    }

    pub fn backings(&self) -> Vec<PathBuf> {
        paths::split_list(self.source.as_os_str())
    }
}

/// A file that cannot be read has none.
pub fn entries(fstab: &Path) -> Vec<Entry> {
    let parse = |line: &[u8]| {
        let mut fields = line.split(u8::is_ascii_whitespace).filter(|field| !field.is_empty());
        let source = unescape(fields.next().filter(|first| !first.starts_with(b"#"))?);
        let (point, kind) = (unescape(fields.next()?), String::from_utf8_lossy(fields.next()?).into_owned());
        let options =
            String::from_utf8_lossy(fields.next().unwrap_or_default()).split(',').map(str::to_owned).collect();
        Some(Entry { source, point, kind, options })
    };
    std::fs::read(fstab).unwrap_or_default().split(|&byte| byte == b'\n').filter_map(parse).collect()
}

/// What `regenfs@NAME` mounts.
pub struct UnitFile {
    pub path: PathBuf,
    pub backings: Vec<PathBuf>,
    pub mountpoint: PathBuf,
}

pub fn unit_files() -> Vec<UnitFile> {
    let parse = |path: PathBuf| {
        let text = std::fs::read_to_string(&path).ok()?;
        let value = |name: &str| {
            let assigned =
                text.lines().rev().find_map(|line| line.trim().strip_prefix(name)?.trim_start().strip_prefix('='));
            assigned.map(|value| value.trim().trim_matches(['"', '\'']))
        };
        let backings =
            value("BACKINGS")?.split_whitespace().flat_map(|word| paths::split_list(word.as_ref())).collect();
        Some(UnitFile { backings, mountpoint: value("MOUNTPOINT")?.into(), path })
    };
    let files = std::fs::read_dir(UNIT_FILES).into_iter().flatten().flatten().map(|entry| entry.path());
    files.filter(|path| path.extension() == Some("conf".as_ref())).filter_map(parse).collect()
}

fn fstab_field(paths: &[&Path]) -> String {
    let joined = paths.iter().map(|path| path.as_os_str().as_bytes()).collect::<Vec<_>>().join(&b':');
    let escape = |&byte: &u8| {
        if byte.is_ascii_whitespace() || byte == b'\\' { format!("\\{byte:03o}").into_bytes() } else { vec![byte] }
    };
    printable(OsStr::from_bytes(&joined.iter().flat_map(escape).collect::<Vec<u8>>()))
}

/// What to change, so that the next mount gets the backings that the pool has now.
pub fn how_to_list(status: &Status, mountpoint: &Path) -> String {
    let mut paths: Vec<&Path> = Vec::new();
    for backing in &status.backings {
        paths.extend(Some(backing.path.as_ref()).filter(|path| !paths.contains(path)));
    }
    let mut text = format!("From now on, list these backings when you mount:\n  {}", quoted_list(&paths));
    let units: Vec<UnitFile> = unit_files().into_iter().filter(|unit| unit.mountpoint == mountpoint).collect();
    let is_in_fstab = entries(FSTAB.as_ref()).iter().any(|entry| entry.is_pool() && entry.point == mountpoint);
    if is_in_fstab {
        text +=
            &format!("\nIn {FSTAB}, the line for {} has to start with:\n  {}", shown(mountpoint), fstab_field(&paths));
    } else if units.is_empty() {
        text += "\nIf fstab or a script mounts this pool, change the list there.";
    }
    for unit in units {
        text += &format!("\nIn {}, set:\n  BACKINGS={}", shown(&unit.path), quoted_list(&paths));
    }
    text
}
