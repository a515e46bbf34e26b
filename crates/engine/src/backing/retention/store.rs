//! The directory in which a far end keeps earlier versions, sorted into intervals that expire as a whole.

use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use rustix::fs::FlockOperation;

use super::version::{Dated, SECOND, Time, now, time_of};
use crate::backing::Name;
use crate::backing::local_files::sync_directory;
use crate::backing::names::RETAINED;
use crate::base::error::{Context, Error, Result};
use crate::base::names::shown;

const SINCE: &str = "since-";

/// Shards and the small files have a lock each, so that a root never waits for shards.
#[derive(Clone, Copy)]
pub(super) enum Files {
    Shards,
    Others,
}

/// What was deleted or overwritten within a short time. Times are in seconds since 1970.
pub struct Interval {
    pub end: u64,
    /// It is in the directory's name, so that a later `--retain` does not shorten it.
    pub kept_until: u64,
    pub(super) path: PathBuf,
}

pub struct Store {
    path: PathBuf,
}

pub(super) fn sync(directory: &Path) -> io::Result<()> {
    sync_directory(&File::open(directory)?.into())
}

/// Says whether it is new.
fn make_directory(path: &Path) -> io::Result<bool> {
    match DirBuilder::new().mode(0o700).create(path) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(false),
        made => made.map(|()| true),
    }
}

/// What `parse` makes of the names in a directory.
fn parse_names<T, P: Fn(&str) -> Option<T>>(
    directory: &Path,
    parse: P,
) -> io::Result<impl Iterator<Item = io::Result<T>> + use<T, P>> {
    let entries = fs::read_dir(directory)?;
    Ok(entries.filter_map(move |entry| entry.map(|entry| parse(entry.file_name().to_str()?)).transpose()))
}

impl Interval {
    /// The versions that ended in it.
    pub(super) fn versions(&self) -> io::Result<impl Iterator<Item = io::Result<Dated>>> {
        parse_names(&self.path, Dated::parse)
    }

    /// It lists the shards that were written where there was none, one to a line.
    pub(super) fn list_of_births(&self) -> PathBuf {
        self.path.join("born")
    }

    /// How many versions it holds, and their bytes.
    pub fn count(&self) -> io::Result<(u64, u64)> {
        self.versions()?.try_fold((0, 0), |(files, bytes), version| {
            Ok((files + 1, bytes + self.path.join(version?.text()).metadata()?.len()))
        })
    }
}

impl Store {
    pub fn of(backing: &Path) -> Store {
        Store { path: backing.join(RETAINED) }
    }

    fn intervals_dir(&self) -> PathBuf {
        self.path.join("kept")
    }

    /// All that has ended from this time on is kept. It is in seconds since 1970, and `None` if nothing ever was.
    fn since(&self) -> io::Result<Option<u64>> {
        match parse_names(&self.path, |name| name.strip_prefix(SINCE)?.parse().ok()) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            marks => Ok(marks?.collect::<io::Result<Vec<u64>>>()?.into_iter().max()),
        }
    }

    /// As [`Self::since`], for a command.
    pub fn since_or_refuse(&self) -> Result<u64> {
        let backing = shown(self.path.parent().unwrap_or(&self.path));
        self.since().cannot(format_args!("read {backing}"))?.ok_or_else(|| {
            Error::Failed(format!(
                "nothing is kept in {backing}\nGive the directory of one backing, which `regenfs serve --retain` has served."
            ))
        })
    }

    fn mark_of(&self, since: u64) -> PathBuf {
        self.path.join(format!("{SINCE}{since}"))
    }

    pub(super) fn create_unless_there(&self) -> io::Result<()> {
        if self.since()?.is_some() {
            return Ok(());
        }
        make_directory(&self.path)?;
        make_directory(&self.intervals_dir())?;
        // The backing has been as it is since its last commit.
        let written =
            |root: Name| self.path.with_file_name(root.file()).metadata().and_then(|found| found.modified()).ok();
        let last_commit = Name::ROOTS.into_iter().filter_map(written).max().map_or(Time::MAX, time_of);
        File::create(self.mark_of(last_commit.min(now()) / SECOND))?;
        sync(&self.path).and_then(|()| sync(&self.path.join("..")))
    }

    /// It binds all threads and processes, until the result is dropped.
    pub(super) fn lock(&self, files: Files) -> io::Result<File> {
        let directory = File::open(match files {
            Files::Shards => self.intervals_dir(),
            Files::Others => self.path.clone(),
        })?;
        rustix::io::retry_on_intr(|| rustix::fs::flock(&directory, FlockOperation::LockExclusive))?;
        Ok(directory)
    }

    /// No client changes the backing, and nothing expires, until the result is dropped.
    pub(super) fn lock_all(&self) -> io::Result<[File; 2]> {
        Ok([self.lock(Files::Shards)?, self.lock(Files::Others)?])
    }

    /// The oldest first.
    pub fn intervals(&self) -> io::Result<Vec<Interval>> {
        let parse = |name: &str| {
            let (end, kept_until) = name.split_once('-')?;
            let path = self.intervals_dir().join(name);
            Some(Interval { end: end.parse().ok()?, kept_until: kept_until.parse().ok()?, path })
        };
        let mut all: Vec<Interval> = parse_names(&self.intervals_dir(), parse)?.collect::<io::Result<_>>()?;
        all.sort_by_key(|interval| interval.end);
        Ok(all)
    }

    pub(super) fn open_interval(&self, end: u64, kept_until: u64) -> io::Result<Interval> {
        let path = self.intervals_dir().join(format!("{end}-{kept_until}"));
        if make_directory(&path)? {
            sync(&self.intervals_dir())?;
        }
        Ok(Interval { end, kept_until, path })
    }

    /// Deletes the oldest intervals that were to be kept until before `time`. A restore needs all that follow its time.
    pub(super) fn expire(&self, time: Time) -> io::Result<()> {
        if self.since()?.is_none() {
            return Ok(());
        }
        for interval in self.intervals()?.into_iter().take_while(|interval| interval.kept_until < time / SECOND) {
            let lock = self.lock(Files::Others)?;
            // The mark moves first, so that no restore counts on what is half gone. Renaming it works on a full drive.
            if let Some(since) = self.since()?.filter(|&since| since < interval.end) {
                fs::rename(self.mark_of(since), self.mark_of(interval.end))?;
            }
            sync(&self.path)?;
            drop(lock);
            fs::remove_dir_all(&interval.path)?;
        }
        Ok(())
    }
}
