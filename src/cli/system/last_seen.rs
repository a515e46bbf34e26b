//! The newest commit of a pool that this user has seen settle, in a file of the state directory. Only such state
//! outside the backings can show that all of them have gone back in time.
//!
//! A pool has one such file for each place at which it has been opened, so that what is done to a copy says nothing of
//! the original. At a new place, it is held against the newest commit that was seen anywhere.
//!
//! The files are written in place and never synced. One that is old or damaged hides a rollback, but raises no false alarm.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use regenfs_engine::base::error::{Context, Error, Result};
use regenfs_engine::base::names::shown;
use regenfs_engine::base::wire;
use regenfs_engine::crypto::{Digest, digest};
use regenfs_engine::pool::{Descent, Pool, Settled};

use super::state_dir::{ROOTS_STATE, state_dir};

const MAX_LEN: u64 = 1 << 20;
/// Past this many, a file keeps only the marks of the present opening.
const MAX_MARKS: usize = 1024;

/// Digests of the paths and of the identities of some backings' directories. Two openings that share one are at the same place.
type Marks = BTreeSet<Digest>;

fn mark_of(path: &Path) -> Digest {
    digest(path.as_os_str().as_bytes())
}

fn marks_of_paths(pool: &Pool) -> Marks {
    let present = pool.members.present_directories().into_iter().map(|(path, _)| mark_of(&path));
    pool.members.paths().iter().map(|path| mark_of(path)).chain(present).collect()
}

fn marks_of_directories(pool: &Pool) -> Marks {
    pool.members.present_directories().into_iter().map(|(_, directory)| digest(&directory.to_le_bytes())).collect()
}

fn encode(settled: &Settled, marks: &Marks) -> Vec<u8> {
    let text = wire::encode(&(settled, marks));
    wire::encode(&(&text, digest(&text)))
}

fn open(path: &Path) -> Result<File> {
    let opened = File::options().write(true).create(true).mode(0o600).custom_flags(libc::O_NONBLOCK).open(path);
    opened.cannot(format_args!("write to {}", shown(path)))
}

/// What one file says.
struct Record {
    path: PathBuf,
    settled: Settled,
    marks: Marks,
}

impl Record {
    fn read(path: PathBuf, pool: &Pool) -> Option<Record> {
        let (file, mut bytes) =
            (File::options().read(true).custom_flags(libc::O_NONBLOCK).open(&path).ok()?, Vec::new());
        file.take(MAX_LEN).read_to_end(&mut bytes).ok().filter(|&len| len > 0)?;
        let whole = wire::decode::<(Vec<u8>, Digest)>(&bytes).ok().filter(|(text, sum)| digest(text) == *sum);
        let Some((text, _)) = whole else {
            log::warn!(
                "warning: {} is damaged, so a rollback since the pool was last used may go unnoticed",
                shown(&path)
            );
            return None;
        };
        let (settled, marks): (Settled, Option<Marks>) = match wire::decode(&text) {
            Ok((settled, marks)) => (settled, Some(marks)),
            Err(_) => (wire::decode(&text).ok()?, None),
        };
        if settled.chain.pool != pool.id() {
            return None;
        }
        // The first release of format 2 wrote no marks. It saw the pool where its commits say that it lay. That is
        // noted at once, since the commits of a copy will soon say otherwise.
        let marks = marks.unwrap_or_else(|| {
            let marks = pool.members.recorded_paths().iter().map(|path| mark_of(path)).collect();
            let _ = open(&path).map(|file| file.write_all_at(&encode(&settled, &marks), 0));
            marks
        });
        Some(Record { path, settled, marks })
    }

    fn all_of(pool: &Pool, directory: &Path) -> Vec<Record> {
        let id = hex::encode(pool.id().0);
        let entries = std::fs::read_dir(directory).into_iter().flatten().flatten();
        let own = entries.filter(|entry| {
            entry.file_name().to_str().is_some_and(|name| name.starts_with(&id) && name.ends_with(".state"))
        });
        own.filter_map(|entry| Record::read(entry.path(), pool)).collect()
    }
}

pub struct LastSeen {
    /// The file of this place.
    path: PathBuf,
    marks: Marks,
    /// What the pool is held against.
    seen: Option<Record>,
}

impl LastSeen {
    /// Fails if there is no state directory.
    pub fn of(pool: &Pool) -> Result<LastSeen> {
        let (directory, id) = (state_dir(ROOTS_STATE, None)?, hex::encode(pool.id().0));
        let paths = marks_of_paths(pool);
        let mut marks = &paths | &marks_of_directories(pool);
        let is_here = |record: &Record| !record.marks.is_disjoint(&marks);
        // Backings that were moved to paths which have a file of their own are held against both files.
        let nearness = |record: &Record| {
            let raises_the_alarm = is_here(record) && pool.descent_from(&record.settled) != Descent::Follows;
            (raises_the_alarm, !record.marks.is_disjoint(&paths), is_here(record), record.settled.commit)
        };
        let seen = Record::all_of(pool, &directory).into_iter().max_by_key(nearness);
        let path = match &seen {
            None => directory.join(format!("{id}.state")),
            Some(record) if is_here(record) => record.path.clone(),
            Some(_) => directory.join(format!("{id}.{}.state", hex::encode(digest(&wire::encode(&marks))))),
        };
        marks.extend(
            seen.iter()
                .filter(|record| record.path == path && record.marks.len() < MAX_MARKS)
                .flat_map(|record| &record.marks),
        );
        Ok(LastSeen { path, marks, seen })
    }

    /// How the pool stands to what was seen, and the file which says what that was.
    pub fn descent(&self, pool: &Pool) -> (Descent, &Path) {
        self.seen.as_ref().map_or((Descent::Follows, &self.path), |seen| (pool.descent_from(&seen.settled), &seen.path))
    }

    fn write(&self, file: &File, settled: &Settled) -> Result<()> {
        file.write_all_at(&encode(settled, &self.marks), 0).cannot(format_args!("write to {}", shown(&self.path)))
    }

    /// Notes what is known of the pool now. Fails if the file cannot be written.
    pub fn record(&self, pool: &Pool) -> Result<File> {
        let (file, now) = (open(&self.path)?, pool.settled());
        let settled = match self.seen.as_ref().map(|seen| seen.settled.clone()) {
            Some(seen) if pool.descent_from(&seen) != Descent::Follows => Settled { was_missed: true, ..seen },
            Some(seen) if now.commit <= seen.commit || !now.chain.follows(&seen.chain) => seen,
            _ => now,
        };
        self.write(&file, &settled).map(|()| file)
    }

    /// Keeps `file` up to date for as long as the pool is open.
    pub fn follow(self, file: File, pool: &Pool, on_failure: impl Fn(Error) + Send + Sync + 'static) {
        pool.commits.tell_of_commits(move |settled| self.write(&file, &settled).unwrap_or_else(&on_failure));
    }
}
