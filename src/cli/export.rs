//! `export`: copies files out without FUSE, and saves all that can be saved.
//!
//! Everything is created relative to a directory that was made here a moment before, and no link
//! is followed, so nothing lands outside the destination.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::File;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Component, Path, PathBuf};

use indicatif::ProgressBar;
use rustix::fs::{self as os, AtFlags, Gid, Mode, OFlags, Timespec, Timestamps, Uid, XattrFlags};
use rustix::io::Errno;

use super::open::{Exclusive, How, Listed, distinct, open};
use super::target::progress_bar;
use super::{args, paths, say};
use crate::base::error::{Context, Error, Result};
use crate::base::text::{counted, shown, size};
use crate::fs::{Fs, Ino, Inode, Kind, Seek, Time, Visit};
use crate::pool::BackingState;

const CHUNK: u64 = 4 << 20;
/// Around damage, a file is read in pieces of this size.
const SALVAGE: u64 = 4096;
const NEW: OFlags = OFlags::NOFOLLOW.union(OFlags::CLOEXEC);

struct Exporter<'a> {
    fs: &'a Fs,
    /// From the destination down to the directory being filled.
    directories: Vec<OwnedFd>,
    /// Where the first name of each file with several went.
    links: HashMap<Ino, PathBuf>,
    bar: ProgressBar,
    files: usize,
    bytes: u64,
    /// The exit code: 4 if the pool could not give something, or else 1 if it could not be stored.
    worst: u8,
}

pub fn export(args: &args::Export) -> Result<u8> {
    let Listed { paths: backings, real } = distinct(&args.dirs)?;
    let destination = paths::real(&[paths::absolute(&args.to)?]).remove(0);
    paths::check_apart(("destination", &destination), &real)?;
    if destination
        .read_dir()
        .is_ok_and(|mut entries| entries.any(|entry| entry.is_ok_and(|entry| entry.file_name() != "lost+found")))
    {
        return Err(Error::Failed(format!(
            "{} is not empty\nGive an empty or new directory. Nothing was changed.",
            shown(&args.to)
        )));
    }
    let mut how = How::offline(true);
    (how.settings.rewind, how.settings.liars) = (args.rewind, args.liars);
    let Exclusive { fs, locks: _locks } = open(&backings, &args.key, how)?.unmounted()?;
    let missing = fs.pool().members.backings().into_iter().filter(|backing| backing.state == BackingState::Missing);
    let ignored = fs.pool().members.ignored_paths().into_iter().map(|ignored| (ignored.path, ignored.problem));
    for (path, problem) in missing.filter_map(|backing| Some((backing.path, backing.problem?))).chain(ignored) {
        log::warn!("going on without {}: {problem}", shown(path));
    }
    let (top, prefix) = find(&fs, args.path.as_deref().unwrap_or(Path::new("")))?;

    let cannot_create = format!("create {}", shown(&args.to));
    std::fs::create_dir_all(&destination).cannot(&cannot_create)?;
    let root = os::open(&destination, NEW | OFlags::DIRECTORY, Mode::empty()).cannot(&cannot_create)?;
    let bar = progress_bar().with_prefix("export");
    bar.set_length(fs.store().used_bytes());
    let mut exporter =
        Exporter { fs: &fs, directories: vec![root], links: HashMap::new(), bar, files: 0, bytes: 0, worst: 0 };
    prefix.parent().into_iter().flatten().try_for_each(|name| exporter.enter(name, 0o777)).cannot(&cannot_create)?;
    fs.walk(top, |path, visit| Ok(exporter.visit(&prefix.iter().chain(path).collect::<PathBuf>(), visit)))?;
    os::syncfs(&exporter.directories[0]).cannot("sync the destination")?;
    exporter.bar.finish_and_clear();
    say(format_args!(
        "Exported {} with {} to {}.",
        counted(exporter.files, "file"),
        size(exporter.bytes),
        shown(&args.to)
    ))?;
    Ok(exporter.worst)
}

/// The inode at `path`, and the path made relative.
fn find(fs: &Fs, path: &Path) -> Result<(Ino, PathBuf)> {
    let relative: PathBuf =
        path.components().filter(|part| !matches!(part, Component::RootDir | Component::CurDir)).collect();
    let absent = || {
        Error::Failed(format!(
            "there is no {} in the pool\nGive a path from the pool's top, without links or `..`.",
            shown(path)
        ))
    };
    let step = |directory: Ino, name: &OsStr| match fs.lookup(directory, name.as_bytes()) {
        Ok(None) | Err(Error::Posix(_)) => Err(absent()),
        found => found?.map(|node| node.ino).ok_or_else(absent),
    };
    Ok((relative.iter().try_fold(Ino::ROOT, step)?, relative))
}

impl Exporter<'_> {
    fn here(&self) -> &OwnedFd {
        self.directories.last().expect("the destination stays")
    }

    fn enter(&mut self, name: &OsStr, mode: u32) -> rustix::io::Result<()> {
        match os::mkdirat(self.here(), name, Mode::from_raw_mode(mode)) {
            Ok(()) | Err(Errno::EXIST) => {}
            Err(error) => return Err(error),
        }
        os::openat(self.here(), name, NEW | OFlags::DIRECTORY, Mode::empty())
            .map(|directory| self.directories.push(directory))
    }

    /// Says whether to go into a directory.
    fn visit(&mut self, path: &Path, visit: Visit) -> bool {
        let done = match (visit, path.file_name()) {
            (Visit::Unreadable, _) => Err(Error::Unreadable("it, or part of its listing,")),
            (Visit::Node(..), None) => Ok(()),
            (Visit::Node(_, inode), Some(name)) if inode.is_directory() => self.enter(name, 0o700).cannot("create it"),
            (Visit::Node(ino, inode), Some(name)) => self.create(path, name, ino, inode),
            (Visit::Leave(ino, inode), name) => {
                self.directories.truncate(self.directories.len() - usize::from(name.is_some()));
                self.set_attributes(name.unwrap_or(".".as_ref()), ino, inode)
            }
        };
        if let Err(error) = &done {
            self.worst = self.worst.max(error.exit_code());
            self.bar.suspend(|| log::error!("{}: {error}", shown(Path::new(".").join(path))));
        }
        done.is_ok()
    }

    fn create(&mut self, path: &Path, name: &OsStr, ino: Ino, inode: &Inode) -> Result<()> {
        self.files += 1;
        let link = |first: &PathBuf| os::linkat(&self.directories[0], first, self.here(), name, AtFlags::empty());
        // Where the destination has no hard links, a second copy will do.
        if self.links.get(&ino).is_some_and(|first| link(first).is_ok()) {
            return Ok(());
        }
        let mut copied = Ok(());
        match inode.kind() {
            Kind::RegularFile => {
                let file = os::openat(
                    self.here(),
                    name,
                    NEW | OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL,
                    Mode::RUSR | Mode::WUSR,
                );
                copied = self.copy(ino, inode.size, &file.cannot("create it")?.into());
            }
            Kind::Symlink => os::symlinkat(&self.fs.read_link(ino)?[..], self.here(), name).cannot("create it")?,
            kind => {
                os::mknodat(self.here(), name, kind, Mode::RUSR | Mode::WUSR, inode.rdev.into()).cannot("create it")?
            }
        }
        if inode.nlink > 1 && copied.is_ok() {
            self.links.insert(ino, path.to_owned());
        }
        copied.and(self.set_attributes(name, ino, inode))
    }

    /// Holes stay holes, and so does what cannot be read.
    fn copy(&mut self, ino: Ino, len: u64, file: &File) -> Result<()> {
        file.set_len(len).cannot("write it")?;
        let (mut offset, mut data_end, mut salvage_until, mut lost) = (0, 0, 0, 0);
        while offset < len {
            if offset >= data_end {
                offset = match self.fs.seek(ino, offset, Seek::Data) {
                    Err(Error::Posix(Errno::NXIO)) => break,
                    found => found.unwrap_or(offset),
                };
                data_end = self.fs.seek(ino, offset, Seek::Hole).unwrap_or(offset + CHUNK).min(len);
            }
            let step = (data_end - offset).min(if offset < salvage_until { SALVAGE } else { CHUNK });
            match self.fs.read(ino, offset, step as u32) {
                Ok(bytes) => file.write_all_at(&bytes, offset).cannot("write it").map(|()| self.bytes += step)?,
                Err(_) if step > SALVAGE => {
                    salvage_until = offset + step;
                    continue;
                }
                Err(_) => lost += step,
            }
            offset += step;
            self.bar.inc(step);
        }
        if lost == 0 {
            Ok(())
        } else {
            Err(Error::TooFew(format!(
                "{} of {} cannot be recovered, and read as zeros in the copy",
                size(lost),
                size(len)
            )))
        }
    }

    /// The owner comes first, since changing it clears setuid and capabilities.
    fn set_attributes(&self, name: &OsStr, ino: Ino, inode: &Inode) -> Result<()> {
        let (here, is_root) = (self.here(), rustix::process::geteuid().is_root());
        let owned = os::chownat(
            here,
            name,
            Some(Uid::from_raw_unchecked(inode.uid)),
            Some(Gid::from_raw_unchecked(inode.gid)),
            AtFlags::SYMLINK_NOFOLLOW,
        );
        let mut outcome = if is_root { owned.cannot("set its owner") } else { Ok(()) };
        let by_path = Path::new("/proc/self/fd").join(here.as_raw_fd().to_string()).join(name);
        for key in if inode.has_xattrs { self.fs.xattr_names(ino)? } else { Vec::new() } {
            let set =
                os::lsetxattr(&by_path, &key[..], &self.fs.xattr(ino, &key)?.unwrap_or_default(), XattrFlags::empty());
            outcome = outcome.and(set.cannot(format_args!("set its attribute {}", shown(OsStr::from_bytes(&key)))));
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
