//! What snapshots cost in a large pool. Each timed command starts with a cold cache.

use std::time::Duration;

use super::build::{create, path_of};
use super::measure::{Bench, find};
use crate::rig;
use regenfs_engine::base::clock;
use regenfs_engine::base::error::Result;
use regenfs_engine::fs::{Fs, Ino};
use regenfs_engine::store::{Naming, Snapshot};

const MANY: u64 = 1000;
/// A pool ages by so many snapshots, and keeps so many at a time.
const ROUNDS: u64 = 200;
const KEPT: usize = 30;
/// A mount's time depends on where its pages happen to lie, so it is the mean of so many.
const MOUNTS: u32 = 12;

fn take(fs: &Fs) -> Result<Snapshot> {
    fs.take_snapshot(Naming::ByTime(""))?;
    Ok(fs.store().snapshots.list()?.last().expect("it was just taken").clone())
}

impl Bench {
    /// Overwrites the start of the files in `numbers`, which lie all over the pool.
    fn change(&self, numbers: std::ops::Range<u64>) -> Result<()> {
        for number in numbers {
            let file = number * 104_729 % (self.shape.files / 4);
            self.fs().write(find(self.fs(), &path_of(file))?, 0, &[7; 4096], false)?;
            self.fs().store().committer.keep_commits_short()?;
        }
        Ok(())
    }

    fn time(&mut self, work: impl FnOnce(&Bench) -> Result<()>) -> Result<f64> {
        self.service.flush()?;
        self.mount()?;
        let started = clock::now();
        work(self).map(|()| clock::since(started).as_secs_f64())
    }

    /// The seconds for a mount, for writing a new file, and for changing old ones.
    fn usual_work(&mut self, round: u64) -> Result<[f64; 3]> {
        let mut mounts = 0.0;
        for _ in 0..MOUNTS {
            self.service.flush()?;
            mounts += self.mount()? / f64::from(MOUNTS);
        }
        let new = self.time(|bench| {
            let (file, piece) =
                (create(bench.fs(), Ino::ROOT, &format!("written {round}"), libc::S_IFREG)?, vec![7; 1 << 20]);
            (0..256).try_for_each(|i| bench.fs().write(file, i << 20, &piece, false))?;
            bench.fs().store().commit()
        })?;
        let old = self.time(|bench| {
            bench.change(10_000 * round..10_000 * round + 500).and_then(|()| bench.fs().store().commit())
        })?;
        Ok([mounts, new, old])
    }

    fn delete(&mut self, snapshots: &[Snapshot]) -> Result<f64> {
        self.time(|bench| {
            bench.fs().delete_snapshots(snapshots.iter().map(|snapshot| snapshot.id).collect())?;
            while bench.fs().reap_some()? {}
            Ok(())
        })
    }

    fn diff_and_delete(&mut self, first: u64, count: u64) -> Result<[f64; 2]> {
        let snapshot = take(self.fs())?;
        self.change(first..first + count)?;
        let diff = self.time(|bench| {
            let found = rig::changes_since(bench.fs(), &snapshot)?;
            assert_eq!(found.len() as u64, count);
            Ok(())
        })?;
        Ok([diff, self.delete(&[snapshot])?])
    }

    /// Years of small overwrites under snapshots that come and go, which leave the pages of both trees scattered.
    pub fn age(&mut self) -> Result<()> {
        let changes = self.shape.files / 500 / ROUNDS;
        for round in 0..ROUNDS {
            self.change(50_000 + round * changes..50_000 + (round + 1) * changes)?;
            take(self.fs())?;
            let all = self.fs().store().snapshots.list()?;
            self.fs().delete_snapshots(all.iter().rev().skip(KEPT).map(|snapshot| snapshot.id).collect())?;
            while self.tidy_and_save() {}
        }
        self.delete(&self.fs().store().snapshots.list()?)?;
        self.service.flush()
    }

    pub fn snapshots(&mut self) -> Result<()> {
        let ([few, few_deleted], [more, more_deleted]) =
            (self.diff_and_delete(30_000, 10)?, self.diff_and_delete(40_000, 100)?);
        let without = self.usual_work(1)?;
        for number in 0..MANY {
            self.change(number..number + 1)?;
            take(self.fs())?;
            while self.tidy_and_save() {}
        }
        let with = self.usual_work(2)?;
        let mut commits = 0;
        let created = self.time(|bench| {
            let generation = || bench.fs().pool().commits.as_earlier().map_or(0, |newest| newest.commit.generation);
            let before = generation();
            take(bench.fs()).map(|_| commits = generation() - before)
        })?;
        let stored = self.fs().store().commit_view().stored_bytes();
        (0..100).try_for_each(|_| take(self.fs()).map(|_| ()))?;
        let each = (self.fs().store().commit_view().stored_bytes() as f64 - stored as f64) / 100.0;
        let listed = self.time(|bench| bench.fs().store().snapshots.list_with_sizes().map(|_| ()))?;
        self.figures.extend([
            ("snapshot create: commits", commits as f64),
            ("snapshot create, beside 1,000, s", created),
            ("a snapshot of a pool that has not changed, KiB on all backings", each / 1024.0),
            ("snapshot list of 1,100, s", listed),
            ("snapshot diff, 10 files changed, s", few),
            ("snapshot diff, 100 files changed, s", more),
            ("snapshot delete, until the space is back, 10 files changed, s", few_deleted),
            ("snapshot delete, until the space is back, 100 files changed, s", more_deleted),
            ("with 1,000 snapshots, against none: time to mount", with[0] / without[0]),
            ("the same: time to write 256 MiB", with[1] / without[1]),
            ("the same: time to change 500 old files", with[2] / without[2]),
        ]);
        self.delete(&self.fs().store().snapshots.list()?)?;
        assert_eq!(self.service.status().bytes_snapshots, 0);
        self.run_until(Bench::is_well);
        self.run_for(Duration::from_secs(15));
        Ok(())
    }
}
