//! Keeps each file before a client's call changes it. If that cannot be done, the call fails.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::Duration;

use rustix::io::Errno;

use super::store::{Files, Interval, Store, sync};
use super::version::{BackingFile, Dated, SECOND, SKEW, Time, now, time_of};
use crate::backing::{Backing, Expected, Local, Name, SegmentId, moved};

/// In seconds. Two weeks make about 2,000 intervals.
const LONGEST_INTERVAL: u64 = 600;

pub struct Keeper {
    store: Store,
    /// In seconds.
    retain: u64,
}

fn create_privately(path: &Path) -> io::Result<File> {
    File::options().create(true).append(true).mode(0o600).open(path)
}

/// The copy gets its name only once it is whole. It keeps the time of the last change.
fn copy(mut file: File, to: &Path, interval: &Interval) -> io::Result<()> {
    let unfinished = interval.path.join(format!("new-{:016x}", rand::random::<u64>()));
    let mut write = || {
        let mut copy = create_privately(&unfinished)?;
        io::copy(&mut file, &mut copy)?;
        copy.set_modified(file.metadata()?.modified()?)?;
        copy.sync_all().and_then(|()| fs::rename(&unfinished, to))
    };
    // One that stays goes with its interval.
    write().inspect_err(|_| _ = fs::remove_file(&unfinished))
}

impl Keeper {
    pub fn new(backing: &Path, retain: Duration) -> Keeper {
        Keeper { store: Store::of(backing), retain: retain.as_secs() + u64::from(retain.subsec_nanos() > 0) }
    }

    pub fn seconds(&self) -> u64 {
        self.retain
    }

    pub fn interval_length(&self) -> Duration {
        Duration::from_secs((self.retain / 100).clamp(1, LONGEST_INTERVAL))
    }

    pub fn expire(&self) -> io::Result<()> {
        self.store.expire(now())
    }

    fn interval_of(&self, time: Time) -> io::Result<Interval> {
        let end = (time / SECOND + 1).next_multiple_of(self.interval_length().as_secs());
        // A restore also takes shards that ended a little before its time.
        let extra = (self.retain / 8).min(SKEW / SECOND);
        self.store.open_interval(end, end.saturating_add(self.retain).saturating_add(extra))
    }

    fn lock(&self, backing: &Local, expected: Expected, name: Name) -> io::Result<File> {
        // Nothing is made on a bare mountpoint, and nothing is kept for a call that will be refused.
        backing.open_top(expected, true)?;
        backing.pass_fence(expected)?;
        self.store.create_unless_there()?;
        self.store.lock(if matches!(name, Name::Shard(_)) { Files::Shards } else { Files::Others })
    }

    /// Runs `write`, which makes or changes this file.
    pub fn before_writing<T>(
        &self,
        backing: &Local,
        expected: Expected,
        name: Name,
        write: impl FnOnce() -> io::Result<T>,
    ) -> io::Result<T> {
        let _lock = self.lock(backing, expected, name)?;
        self.keep(backing, expected, name).and_then(|()| write())
    }

    pub fn publish(&self, backing: &Local, expected: Expected, ids: &[SegmentId]) -> io::Result<()> {
        let ids: Vec<SegmentId> = BTreeSet::from_iter(ids).into_iter().copied().collect();
        let _lock = ids.first().map(|&id| self.lock(backing, expected, Name::Shard(id))).transpose()?;
        // Otherwise one short call could have thousands of shards copied.
        if !ids.iter().all(|&id| backing.is_staged(expected, id)) {
            return Err(moved());
        }
        ids.iter().try_for_each(|&id| self.keep(backing, expected, Name::Shard(id)))?;
        backing.publish(expected, &ids)
    }

    fn keep(&self, backing: &Local, expected: Expected, name: Name) -> io::Result<()> {
        let version = Dated { time: now(), file: BackingFile::new(expected.shard_dir, name) };
        let (directory, file) = match backing.open_to_read(expected, name) {
            Err(error) if error.kind() == ErrorKind::NotFound => return self.note_a_birth(version),
            opened => opened?,
        };
        // A restore takes only a log that was quiet.
        if name.is_log() && time_of(file.metadata()?.modified()?).saturating_add(SKEW) > version.time {
            return Ok(());
        }
        let interval = self.interval_of(version.time)?;
        let kept = interval.path.join(version.text());
        match copy(file, &kept, &interval) {
            // A file with a bad sector could otherwise never be mended.
            Err(error) if Errno::from_io_error(&error) == Some(Errno::IO) => {
                rustix::fs::renameat(directory, name.file(), rustix::fs::CWD, &kept)?
            }
            copied => copied?,
        }
        sync(&interval.path)
    }

    /// It lets a restore leave out what was written later. A line that a crash loses costs only that.
    fn note_a_birth(&self, birth: Dated) -> io::Result<()> {
        if !birth.file.is_a_shard() {
            return Ok(());
        }
        // The line end comes first, so that it also ends a torn line.
        let line = format!("\n{}", birth.text());
        create_privately(&self.interval_of(birth.time)?.list_of_births())?.write_all(line.as_bytes())
    }

    /// One rename moves the file, so that a crash leaves it in one of its two places.
    pub fn delete(&self, backing: &Local, expected: Expected, name: Name) -> io::Result<()> {
        let _lock = self.lock(backing, expected, name)?;
        let directory = match backing.open_to_read(expected, name) {
            Err(error) if error.kind() == ErrorKind::NotFound => return backing.delete(expected, name),
            opened => opened?.0,
        };
        let fence = backing.pass_fence(expected)?;
        let version = Dated { time: now(), file: BackingFile::new(expected.shard_dir, name) };
        let kept = self.interval_of(version.time)?.path.join(version.text());
        rustix::fs::renameat(directory, name.file(), rustix::fs::CWD, kept)?;
        drop(fence);
        // This removes a part that is empty now.
        if version.file.is_a_shard() { backing.delete(expected.unfenced(), name) } else { Ok(()) }
    }
}
