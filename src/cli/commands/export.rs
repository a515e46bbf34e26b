//! `export`: copies files out without FUSE, and saves all that can be saved.

use std::ffi::OsStr;
use std::path::{Component, Path, PathBuf};

use indicatif::ProgressBar;
use rustix::io::Errno;

use regenfs_engine::base::error::{Error, Result};
use regenfs_engine::base::names::shown;
use regenfs_engine::base::text::{counted, size};
use regenfs_engine::fs::{Fs, Ino, Item, Kind, Seek, Sink, Visit, top_of};

use super::snapshot;
use crate::cli::access::open::{Exclusive, How, Listed, distinct, open, warn_of_absent_backings};
use crate::cli::access::target::progress_bar;
use crate::cli::arguments::args;
use crate::cli::rendering::output::say;
use crate::cli::system::destination::{self, Destination};

const CHUNK: u64 = 4 << 20;
/// Around damage, a file is read in pieces of this size.
const SALVAGE: u64 = 4096;

struct Exporter<'a> {
    fs: &'a Fs,
    destination: Destination,
    bar: ProgressBar,
    files: usize,
    has_met_lost_records: bool,
    /// The exit code: 4 if the pool could not give something, or else 1 if it could not be stored.
    worst: u8,
}

pub fn export(args: &args::Export) -> Result<u8> {
    let Listed { paths: backings, real } = distinct(&args.dirs)?;
    let to = destination::check(&args.to, &real)?;
    let mut how = How::offline(true);
    (how.settings.rewind, how.settings.liars) = (args.rewind, args.liars);
    let Exclusive { fs, locks: _locks, .. } = open(&backings, (&args.key).into(), how)?.unmounted()?;
    warn_of_absent_backings(fs.pool());
    let snapshot = args.snapshot.as_ref().map(|name| snapshot::choose(&fs.store().snapshots.list()?, name).map(top_of));
    let (top, prefix) =
        find(&fs, snapshot.transpose()?.unwrap_or(Ino::ROOT), args.path.as_deref().unwrap_or(Path::new("")))?;

    let mut destination = Destination::create(&to)?;
    prefix.parent().into_iter().flatten().try_for_each(|name| destination.enter_with_mode(name, 0o777))?;
    let bar = progress_bar().with_prefix("export");
    bar.set_length(fs.store().transactions.used_bytes());
    let mut exporter = Exporter { fs: &fs, destination, bar, files: 0, has_met_lost_records: false, worst: 0 };
    fs.walk(top, |path, visit| Ok(exporter.visit(&prefix.iter().chain(path).collect::<PathBuf>(), visit)))?;
    exporter.destination.sync()?;
    exporter.bar.finish_and_clear();
    say(format_args!(
        "Exported {} with {} to {}.",
        counted(exporter.files, "file"),
        size(exporter.destination.bytes),
        shown(&args.to)
    ))?;
    if args.snapshot.is_none() && args.path.is_none() {
        snapshot::mention(&fs.store().snapshots.list().unwrap_or_default()).map_or(Ok(()), say)?;
    }
    if exporter.has_met_lost_records {
        log::warn!("some of the pool's own records are lost; `regenfs export --salvage` saves more");
    }
    Ok(exporter.worst)
}

/// The inode at `path`, and the path made relative.
fn find(fs: &Fs, top: Ino, path: &Path) -> Result<(Ino, PathBuf)> {
    let relative: PathBuf =
        path.components().filter(|part| !matches!(part, Component::RootDir | Component::CurDir)).collect();
    let absent = || {
        Error::Failed(format!(
            "there is no {} in the pool\nGive a path from the pool's top, without links or `..`.",
            shown(path)
        ))
    };
    match fs.find(top, &relative) {
        Ok(None) | Err(Error::Posix(_)) => Err(absent()),
        found => Ok((found?.ok_or_else(absent)?, relative)),
    }
}

impl Exporter<'_> {
    /// Says whether to go into a directory.
    fn visit(&mut self, path: &Path, visit: Visit) -> bool {
        self.has_met_lost_records |= matches!(visit, Visit::Unreadable);
        let done = match (visit, path.file_name()) {
            (Visit::Unreadable, _) => Err(Error::Unreadable("it, or part of its listing,")),
            (Visit::Node(..), None) => Ok(()),
            (Visit::Node(_, inode), Some(name)) if inode.is_directory() => {
                self.destination.enter_with_mode(name, 0o700)
            }
            (Visit::Node(ino, inode), Some(name)) => self.create(path, name, Item::bare(ino, inode.clone())),
            (Visit::Leave(ino, inode), name) => {
                let mut item = Item::bare(ino, inode.clone());
                self.fs.complete(&mut item).and(self.destination.leave(name, &item))
            }
        };
        if let Err(error) = &done {
            self.worst = self.worst.max(error.exit_code());
            self.bar.suspend(|| log::error!("{}: {error}", shown(Path::new(".").join(path))));
        }
        done.is_ok()
    }

    fn create(&mut self, path: &Path, name: &OsStr, mut item: Item) -> Result<()> {
        self.files += 1;
        let described = self.fs.complete(&mut item);
        if item.inode.kind() == Kind::Symlink && item.target.is_empty() {
            return described;
        }
        if !self.destination.create(path, name, &item)? {
            return Ok(());
        }
        let copied = if item.inode.kind() == Kind::RegularFile { self.copy(item.ino, item.inode.size) } else { Ok(()) };
        if copied.is_err() {
            self.destination.forget(item.ino);
        }
        copied.and(described).and(self.destination.close(name, &item))
    }

    /// Holes stay holes, and so does what cannot be read.
    fn copy(&mut self, ino: Ino, len: u64) -> Result<()> {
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
                Ok(bytes) => self.destination.write(offset, &bytes)?,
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
}
