//! Makes a backing as it was at some time.
//!
//! Labels and roots are those of that moment. Another far end's clock may put the moment a little earlier or later, and a mount takes
//! the latest root of all. So the backing also gets the shards that ended or began within [`SKEW`] of it.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, DirBuilder, File};
use std::io::{self, BufRead, BufReader, ErrorKind};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use super::store::{Interval, Store};
use super::version::{BackingFile, Dated, SECOND, SKEW, Time, now, time_of};
use crate::backing::{Folder, SUBDIRS, ShardDir};
use crate::base::clock::local_time;
use crate::base::error::{Context, Error, Result, reason};
use crate::base::names::shown;

#[derive(Default)]
pub struct Restored {
    pub shards: u64,
    /// Files that could not be read, and are left out.
    pub unreadable: u64,
}

/// When a kept version ended, and the number of its interval.
type End = (Time, usize);

/// What has happened to the files around the time of the restore.
#[derive(Default)]
struct Changes {
    /// Each file's first version that ended after it.
    ended_after: BTreeMap<BackingFile, End>,
    /// Each shard's last version that ended shortly before it.
    ended_before: BTreeMap<BackingFile, End>,
    /// When each shard was first written anew after it.
    born_after: BTreeMap<BackingFile, Time>,
}

impl Changes {
    fn around(time: Time, intervals: &[Interval]) -> io::Result<Changes> {
        let (mut changes, earliest) = (Changes::default(), time.saturating_sub(SKEW));
        for (number, interval) in intervals.iter().enumerate().filter(|(_, interval)| interval.end >= earliest / SECOND)
        {
            let versions = match interval.versions() {
                // It has expired, and is being deleted.
                Err(error) if error.kind() == ErrorKind::NotFound && interval.end <= time / SECOND => continue,
                versions => versions?,
            };
            for version in versions {
                let Dated { time: end, file } = version?;
                if end > time {
                    let first = changes.ended_after.entry(file).or_insert((end, number));
                    *first = (end, number).min(*first);
                } else if end >= earliest && file.is_a_shard() {
                    let last = changes.ended_before.entry(file).or_insert((end, number));
                    *last = (end, number).max(*last);
                }
            }
            // Without its list, more shards are restored than need be.
            let lines = File::open(interval.list_of_births()).into_iter().flat_map(|list| BufReader::new(list).lines());
            for birth in lines.map_while(io::Result::ok).filter_map(|line| Dated::parse(&line)) {
                if birth.time > time {
                    let first = changes.born_after.entry(birth.file).or_insert(birth.time);
                    *first = birth.time.min(*first);
                }
            }
        }
        Ok(changes)
    }

    /// When the version began that is the first to outlast the time of the restore. `None` if it was there by then.
    fn late_birth(&self, file: BackingFile) -> Option<Time> {
        let end = self.ended_after.get(&file).map_or(Time::MAX, |end| end.0);
        self.born_after.get(&file).copied().filter(|&birth| birth < end)
    }
}

/// Calls `each` for the regular files below `top`/`prefix` that belong to a backing.
fn walk(top: &Path, prefix: &str, each: &mut dyn FnMut(BackingFile) -> io::Result<()>) -> io::Result<()> {
    for entry in fs::read_dir(top.join(prefix))? {
        let entry = entry?;
        let (path, kind) = (format!("{prefix}{}", entry.file_name().to_string_lossy()), entry.file_type()?);
        let is_ours = !prefix.is_empty() || ShardDir::parse(path.as_bytes()).is_some();
        // The deepest files lie in a part, in a subdir, in a shard directory.
        if kind.is_dir() && is_ours && prefix.matches('/').count() < 3 && entry.file_name().to_str().is_some() {
            walk(top, &format!("{path}/"), each)?;
        } else if let Some(file) = BackingFile::parse(&path).filter(|_| kind.is_file()) {
            each(file)?;
        }
    }
    Ok(())
}

/// The backing that is being made.
struct Copy<'a> {
    top: &'a Path,
    shard_dirs: BTreeSet<ShardDir>,
    restored: Restored,
}

fn make_directories(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)
}

impl Copy<'_> {
    fn knows_the_pool_of(&self, file: BackingFile) -> bool {
        file.shard_dir.is_none_or(|shard_dir| self.shard_dirs.contains(&shard_dir))
    }

    /// A file that it has already stays. Shards never change, and so are linked where that can be.
    fn add(&mut self, file: BackingFile, source: &Path) -> io::Result<()> {
        let target = self.top.join(file.path());
        if let Some(shard_dir) = file.shard_dir.filter(|&shard_dir| self.shard_dirs.insert(shard_dir)) {
            let path_of = |digit| self.top.join(shard_dir.name()).join(Folder::Subdir(digit).path());
            (0..SUBDIRS).try_for_each(|digit| make_directories(&path_of(digit)))?;
        }
        if target.try_exists()? {
            return Ok(());
        }
        target.parent().map_or(Ok(()), make_directories)?;
        let is_linked = file.is_a_shard() && fs::hard_link(source, &target).is_ok();
        match if is_linked { Ok(0) } else { fs::copy(source, &target) } {
            Ok(_) => self.restored.shards += u64::from(file.is_a_shard()),
            // One that has ended before the time of the restore may be expiring.
            Err(error) if error.kind() == ErrorKind::NotFound && !source.exists() => {}
            Err(error) if File::open(source).and_then(|mut file| io::copy(&mut file, &mut io::sink())).is_err() => {
                log::warn!("{} is left out: {}", shown(source), reason(&error));
                self.restored.unreadable += 1;
                let _ = fs::remove_file(&target);
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(rustix::fs::syncfs(File::open(self.top)?)?)
    }
}

fn copy_as_of(backing: &Path, store: &Store, time: Time, to: &Path) -> io::Result<Restored> {
    let intervals = store.intervals()?;
    let changes = Changes::around(time, &intervals)?;
    let kept = |file, (time, number): End| intervals[number].path.join(Dated { time, file }.text());
    // Each file's first version that outlasts the time.
    let for_each_version = |each: &mut dyn FnMut(BackingFile, PathBuf) -> io::Result<()>| {
        changes.ended_after.iter().try_for_each(|(&file, &end)| each(file, kept(file, end)))?;
        walk(backing, "", &mut |file| match changes.ended_after.contains_key(&file) {
            true => Ok(()),
            false => each(file, backing.join(file.path())),
        })
    };
    make_directories(to)?;
    let (mut copy, mut others) =
        (Copy { top: to, shard_dirs: BTreeSet::new(), restored: Restored::default() }, Vec::new());
    let mut born_soon_after = Vec::new();
    for_each_version(&mut |file, source| {
        match changes.late_birth(file) {
            _ if !file.is_a_shard() => others.push((file, source)),
            None => copy.add(file, &source)?,
            Some(birth) if birth - time <= SKEW => born_soon_after.push((file, source)),
            Some(_) => {}
        }
        Ok(())
    })?;
    changes.ended_before.iter().try_for_each(|(&file, &end)| copy.add(file, &kept(file, end)))?;
    for (file, source) in born_soon_after {
        if copy.knows_the_pool_of(file) {
            copy.add(file, &source)?;
        }
    }
    // The labels come last, so that a copy which was cut short is no backing.
    others.sort_by_key(|&(file, _)| std::cmp::Reverse(file));
    copy.sync()?;
    for (file, source) in others {
        // A record that only some of the restored backings had would keep them from mounting.
        let is_in_flux = file.name.is_log() && time_of(source.metadata()?.modified()?).saturating_add(SKEW) > time;
        if copy.knows_the_pool_of(file) && !is_in_flux {
            copy.add(file, &source)?;
        }
    }
    copy.sync().map(|()| copy.restored)
}

/// `to` is empty, or not there. Clients wait meanwhile.
pub fn restore(backing: &Path, as_of: SystemTime, to: &Path) -> Result<Restored> {
    let (store, time, reading) = (Store::of(backing), time_of(as_of), format!("read {}", shown(backing)));
    store.since_or_refuse()?;
    let _locks = store.lock_all().cannot(&reading)?;
    let since = store.since_or_refuse()?;
    if time / SECOND < since || time > now().saturating_add(SKEW) {
        return Err(Error::Failed(format!(
            "what {} held at {} is not known\nGive a time from {} until now. Nothing was changed.",
            shown(backing),
            local_time(time / SECOND),
            local_time(since)
        )));
    }
    copy_as_of(backing, &store, time, to).map_err(|error| {
        Error::Failed(format!(
            "cannot restore to {}: {}\nDelete what is there, and try again. All that is kept stays.",
            shown(to),
            reason(&error)
        ))
    })
}
