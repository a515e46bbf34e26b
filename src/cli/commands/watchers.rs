//! Tells programs that watch files, with inotify or fanotify, of a restore.
//!
//! The kernel raises events only for what passes through it. So each changed path is given the modification time that it
//! has already, which raises `IN_MODIFY` there and in its directory.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use rustix::fd::OwnedFd;
use rustix::fs::{self, AtFlags, Mode, OFlags, ResolveFlags, StatxFlags, Timespec, Timestamps};

use regenfs_engine::base::error::{Context, Result};
use regenfs_engine::fs::{Change, Difference};

use super::diff::each_difference;
use crate::cli::access::target::Target;

/// It follows no link, since others may write to the pool.
fn touch(top: &OwnedFd, path: &Path) -> rustix::io::Result<()> {
    let (parent, name) =
        (Path::new(".").join(path.parent().unwrap_or(path)), path.file_name().map_or(&b"."[..], OsStrExt::as_bytes));
    let within = ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS | ResolveFlags::NO_XDEV;
    let directory = fs::openat2(top, parent, OFlags::PATH | OFlags::CLOEXEC, Mode::empty(), within)?;
    let time = fs::statx(&directory, name, AtFlags::SYMLINK_NOFOLLOW, StatxFlags::MTIME)?.stx_mtime;
    let times = Timestamps {
        last_access: Timespec { tv_sec: 0, tv_nsec: fs::UTIME_OMIT },
        last_modification: Timespec { tv_sec: time.tv_sec, tv_nsec: time.tv_nsec.into() },
    };
    fs::utimensat(&directory, name, &times, AtFlags::SYMLINK_NOFOLLOW)
}

/// Of all that has changed since the snapshot `before`. For a name that has gone, its directory gets the event.
pub fn tell_of_changes(target: &Target, mountpoint: &Path, before: &str) -> Result<()> {
    let top = fs::open(mountpoint, OFlags::PATH | OFlags::CLOEXEC, Mode::empty()).cannot("open the mountpoint")?;
    let mut last_emptied = None;
    each_difference(target, before, None, |Difference { path, change, .. }| {
        let (there, gone) = match change {
            Change::Removed => (None, Some(path)),
            Change::Renamed(from) => (Some(path), Some(from)),
            Change::Added | Change::Modified => (Some(path), None),
        };
        let emptied = gone.and_then(|gone| Some(Path::new(&gone).parent()?.to_owned()));
        let emptied = emptied.filter(|directory| last_emptied.replace(directory.clone()).as_ref() != Some(directory));
        for path in there.map(Into::into).into_iter().chain(emptied) {
            // It may have gone since, or belong to another user.
            let _ = touch(&top, &path);
        }
        Ok(())
    })
}
