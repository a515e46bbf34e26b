//! The directory that an export fills.
//!
//! Everything is created relative to a directory that was made here a moment before, and no link
//! is followed, so nothing lands outside the destination.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::File;
use std::io::Write;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use rustix::fs::{self as os, AtFlags, Gid, Mode, OFlags, Timespec, Timestamps, Uid, XattrFlags};
use rustix::io::Errno;

use regenfs_engine::base::error::{Context, Error, Result, reason};
use regenfs_engine::base::names::shown;
use regenfs_engine::fs::{Ino, Item, Kind, Sink, Time};
use regenfs_engine::store::Part;

use super::paths;

const NEW: OFlags = OFlags::NOFOLLOW.union(OFlags::CLOEXEC);

pub struct Destination {
    /// From the top down to the directory being filled.
    directories: Vec<OwnedFd>,
    /// Where the first name of each file with several went.
    links: HashMap<Ino, PathBuf>,
    open: Option<File>,
    /// Salvage could not write all of it.
    is_cut_short: bool,
    report: Option<File>,
    /// Of data, so far.
    pub bytes: u64,
}

/// Its real path, if it is empty or new, and lies apart from the backings.
pub fn check(to: &Path, backings: &[PathBuf]) -> Result<PathBuf> {
    let real = paths::real(&[paths::absolute(to)?]).remove(0);
    paths::check_apart(("destination", &real), backings)?;
    let is_taken = |entry: std::fs::DirEntry| {
        entry.file_name() != "lost+found" || entry.path().read_dir().is_ok_and(|mut within| within.next().is_some())
    };
    if real.read_dir().is_ok_and(|entries| entries.flatten().any(is_taken)) {
        return Err(Error::Failed(format!(
            "{} is not empty\nGive an empty or new directory. Nothing was changed.",
            shown(to)
        )));
    }
    Ok(real)
}

impl Destination {
    pub fn create(path: &Path) -> Result<Destination> {
        let cannot_create = format!("create {}", shown(path));
        std::fs::create_dir_all(path).cannot(&cannot_create)?;
        let top = os::open(path, NEW | OFlags::DIRECTORY, Mode::empty()).cannot(&cannot_create)?;
        Ok(Destination {
            directories: vec![top],
            links: HashMap::new(),
            open: None,
            is_cut_short: false,
            report: None,
            bytes: 0,
        })
    }

    fn here(&self) -> &OwnedFd {
        self.directories.last().expect("the destination stays")
    }

    pub fn enter_with_mode(&mut self, name: &OsStr, mode: u32) -> Result<()> {
        match os::mkdirat(self.here(), name, Mode::from_raw_mode(mode)) {
            Ok(()) | Err(Errno::EXIST) => {}
            error => return error.cannot("create it"),
        }
        let directory = os::openat(self.here(), name, NEW | OFlags::DIRECTORY, Mode::empty()).cannot("create it")?;
        self.directories.push(directory);
        Ok(())
    }

    fn open_file(&self, name: &OsStr, flags: OFlags) -> rustix::io::Result<File> {
        os::openat(self.here(), name, NEW | OFlags::WRONLY | flags, Mode::RUSR | Mode::WUSR).map(File::from)
    }

    /// To the file that was created last.
    pub fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<()> {
        self.open.as_ref().ok_or(Errno::BADF)?.write_all_at(bytes, offset).cannot("write it")?;
        self.bytes += bytes.len() as u64;
        Ok(())
    }

    /// The next name of a file that could not be copied gets a copy of its own, and with it the error.
    pub fn forget(&mut self, ino: Ino) {
        self.links.remove(&ino);
    }

    pub fn sync(&self) -> Result<()> {
        os::syncfs(&self.directories[0]).cannot("sync the destination")
    }

    /// The owner comes first, since changing it clears setuid and capabilities.
    fn set_attributes(&self, name: &OsStr, Item { inode, xattrs, .. }: &Item) -> Result<()> {
        let (here, is_root) = (self.here(), rustix::process::geteuid().is_root());
        let (uid, gid) = (Uid::from_raw_unchecked(inode.uid), Gid::from_raw_unchecked(inode.gid));
        let owned = os::chownat(here, name, Some(uid), Some(gid), AtFlags::SYMLINK_NOFOLLOW);
        let mut outcome = if is_root { owned.cannot("set its owner") } else { Ok(()) };
        let by_path = Path::new("/proc/self/fd").join(here.as_raw_fd().to_string()).join(name);
        for (key, value) in xattrs {
            let set = os::lsetxattr(&by_path, &key[..], value, XattrFlags::empty());
            outcome = outcome.and(set.cannot(format_args!("set its attribute {}", shown(OsStr::from_bytes(key)))));
        }
        if inode.kind() != Kind::Symlink {
            // Setuid to us is not what the file had.
            let mode = inode.mode & if owned.is_ok() { 0o7777 } else { 0o1777 };
            outcome = outcome
                .and(os::chmodat(here, name, Mode::from_raw_mode(mode), AtFlags::empty()).cannot("set its mode"));
        }
        let time = |time: Time| Timespec { tv_sec: time.seconds, tv_nsec: time.nanoseconds.min(999_999_999).into() };
        let times = Timestamps { last_access: time(inode.atime), last_modification: time(inode.mtime) };
        outcome.and(os::utimensat(here, name, &times, AtFlags::SYMLINK_NOFOLLOW).cannot("set its times"))
    }
}

impl Sink for Destination {
    fn sets_gaps_apart(&self) -> bool {
        false
    }

    fn start(&mut self, _: &Item, lost_found: &OsStr, report: &OsStr) -> Result<()> {
        self.enter_with_mode(lost_found, 0o700)?;
        os::fchmod(self.here(), Mode::RWXU).cannot("make lost+found private")?;
        self.report = Some(self.open_file(report, OFlags::CREATE | OFlags::EXCL).cannot("create the report")?);
        self.directories.pop();
        Ok(())
    }

    fn enter(&mut self, name: &OsStr, _: &Item) -> Result<()> {
        self.enter_with_mode(name, 0o700)
    }

    fn leave(&mut self, name: Option<&OsStr>, directory: &Item) -> Result<()> {
        self.directories.truncate(self.directories.len() - usize::from(name.is_some()));
        self.set_attributes(name.unwrap_or(".".as_ref()), directory)
    }

    fn create(&mut self, path: &Path, name: &OsStr, item: &Item) -> Result<bool> {
        let link = |first: &PathBuf| os::linkat(&self.directories[0], first, self.here(), name, AtFlags::empty());
        // Where the destination has no hard links, a second copy will do.
        if self.links.get(&item.ino).is_some_and(|first| link(first).is_ok()) {
            return Ok(false);
        }
        match item.inode.kind() {
            Kind::RegularFile => {
                let file = self.open_file(name, OFlags::CREATE | OFlags::EXCL).cannot("create it")?;
                self.open.insert(file).set_len(item.inode.size).cannot("write it")?;
            }
            Kind::Symlink => os::symlinkat(&item.target[..], self.here(), name).cannot("create it")?,
            kind => os::mknodat(self.here(), name, kind, Mode::RUSR | Mode::WUSR, item.inode.rdev.into())
                .cannot("create it")?,
        }
        if item.inode.nlink > 1 {
            self.links.insert(item.ino, path.to_owned());
        }
        Ok(true)
    }

    fn open_unverified(&mut self, name: &OsStr) -> Result<bool> {
        let (file, is_new) = match self.open_file(name, OFlags::CREATE | OFlags::EXCL) {
            Err(Errno::EXIST) => (self.open_file(name, OFlags::empty()), false),
            made => (made, true),
        };
        self.open = Some(file.cannot("create it")?);
        Ok(is_new)
    }

    /// What is lost stays a hole.
    fn put(&mut self, offset: u64, part: &Part) -> Result<()> {
        part.bytes.as_ref().map_or(Ok(()), |bytes| self.write(offset, bytes)).inspect_err(|_| self.is_cut_short = true)
    }

    fn close(&mut self, name: &OsStr, item: &Item) -> Result<()> {
        self.open = None;
        // Its end would read as zeros, and the room is better given to smaller files and the report.
        if std::mem::take(&mut self.is_cut_short) {
            self.forget(item.ino);
            return os::unlinkat(self.here(), name, AtFlags::empty()).cannot("remove what was written of it");
        }
        self.set_attributes(name, item)
    }

    fn report(&mut self, text: &str) -> Result<()> {
        if let Some(Err(error)) = self.report.as_mut().map(|file| file.write_all(text.as_bytes())) {
            log::error!("cannot write the report, so the rest of it follows here: {}", reason(&error));
            self.report = None;
        }
        if self.report.is_none() {
            std::io::stderr().write_all(text.as_bytes()).cannot("print the report")
        } else {
            Ok(())
        }
    }
}
