//! What a large pool is put through. Times are those of the drives.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::build::{self, FILES_IN_A_DIRECTORY, Shape, TRUE_SEGMENTS, create, path_of};
use super::drive::LargeDisk;
use super::fsyncs::longest_fsync_during;
use super::phantoms::Phantoms;
use crate::costs::take_usage;
use crate::mechanics::{BYTES_A_SECOND, Usage};
use crate::rig;
use crate::scheduler;
use regenfs_engine::backing::SegmentId;
use regenfs_engine::base::clock;
use regenfs_engine::base::error::{Context, Result};
use regenfs_engine::base::set::Small;
use regenfs_engine::code::Request as CodeRequest;
use regenfs_engine::crypto::{Entropy, KeyEpoch, Keyring};
use regenfs_engine::fs::{DEFAULT_CACHE, Fs, Ino};
use regenfs_engine::pool::{self, Compression, Cursor, MemberId, Settings};
use regenfs_engine::service::{Health, Request, Service};

const TICK: Duration = Duration::from_millis(500);

pub struct Bench {
    pub shape: Shape,
    pub disks: Vec<Arc<LargeDisk>>,
    entropy: Arc<Entropy>,
    pub service: Arc<Service>,
    watched: Instant,
    pub figures: Vec<(&'static str, f64)>,
}

fn open(disks: &[Arc<LargeDisk>], entropy: &Arc<Entropy>) -> Result<Arc<Service>> {
    let service =
        rig::open_given(disks.iter().map(LargeDisk::given).collect(), Settings::default(), entropy, DEFAULT_CACHE)?;
    service.fs().pool().watch();
    service.fs().store().commit().map(|()| service)
}

pub fn find(fs: &Fs, path: &[impl AsRef<str>]) -> Result<Ino> {
    path.iter().try_fold(Ino::ROOT, |parent, name| {
        let ino = fs.lookup(parent, name.as_ref().as_bytes())?.ok_or(rustix::io::Errno::NOENT)?.ino;
        fs.forget(ino, 1);
        Ok(ino)
    })
}

impl Bench {
    pub fn build(top: &Path, shape: Shape) -> Result<Bench> {
        scheduler::start();
        let (params, entropy) = (CodeRequest::default().resolve(6).expect("the default"), Arc::new(Entropy::seeded(1)));
        let phantoms = Arc::new(Phantoms::new(params, top).cannot("make a file")?);
        let disks = (0..params.n()).map(|number| LargeDisk::new(number, top, phantoms.clone()));
        let disks: Vec<Arc<LargeDisk>> = disks.collect::<Result<_, _>>().cannot("make a directory")?;
        pool::create(
            &disks.iter().map(LargeDisk::given).collect::<Vec<_>>(),
            0,
            params,
            Compression::Off,
            || Ok(Vec::new()),
            &entropy,
        )?;
        let service = open(&disks, &entropy)?;
        let master = service.fs().pool().keys().master(KeyEpoch::FIRST).expect("it is new");
        phantoms.keys.get_or_init(|| Keyring::first(master));
        build::fill(service.fs(), shape, &phantoms, &disks)?;
        service.flush()?;
        let service = open(&disks, &entropy)?;
        Ok(Bench { shape, disks, entropy, service, watched: clock::now(), figures: Vec::new() })
    }

    pub fn fs(&self) -> &Arc<Fs> {
        self.service.fs()
    }

    pub fn take_usage(&self) -> Usage {
        take_usage(&self.disks.iter().map(|large| large.disk.clone()).collect::<Vec<_>>())
    }

    fn watch_and_maintain(&mut self) -> bool {
        if clock::since(self.watched) >= TICK {
            self.fs().pool().watch();
            self.watched = clock::now();
        }
        self.service.maintain(false)
    }

    pub fn tidy_and_save(&self) -> bool {
        self.fs().store().ahead().drop_abandoned_chunks();
        self.service.tidy(false).expect("the drives have room")
            | self.fs().store().committer.save_if_due().expect("there is a quorum")
    }

    /// Does what the daemon's threads do.
    pub fn run_until(&mut self, is_done: impl Fn(&Bench) -> bool) {
        let started = clock::now();
        while !is_done(self) {
            assert!(clock::since(started) < Duration::from_secs(86_400), "{:#?}", self.service.status());
            if !(self.watch_and_maintain() | self.tidy_and_save()) {
                clock::sleep(TICK / 4);
            }
        }
    }

    pub fn run_for(&mut self, time: Duration) {
        let started = clock::now();
        self.run_until(|_| clock::since(started) >= time);
    }

    pub fn is_well(&self) -> bool {
        let status = self.service.status();
        status.state == Health::Healthy && !status.comparing
    }

    /// Returns the seconds to the first file read.
    pub fn mount(&mut self) -> Result<f64> {
        let started = clock::now();
        self.service = open(&self.disks, &self.entropy)?;
        let bytes = self.fs().read(find(self.fs(), &path_of(self.shape.files / 2))?, 0, 128 << 10)?;
        assert!(bytes[..] == [0; 128 << 10]);
        Ok(clock::since(started).as_secs_f64())
    }

    pub fn compare(&mut self) -> Result<()> {
        let started = clock::now();
        self.run_for(Duration::from_secs(2));
        self.take_usage();
        self.service.execute(&Request::Status, |_| unreachable!("`status` opens nothing"), &mut |_| Ok(()))?;
        self.figures.push(("`status`, requests", self.take_usage().requests as f64));
        self.run_until(Bench::is_well);
        self.figures.push(("the full comparison, in the background, s", clock::since(started).as_secs_f64()));
        Ok(())
    }

    /// With a log that is nearly full, and a root that has not reached all drives.
    pub fn crash(&mut self) -> Result<()> {
        let (fs, file) = (self.fs().clone(), create(self.fs(), Ino::ROOT, "logged", libc::S_IFREG)?);
        fs.store().commit()?;
        let roots_of = |large: &Arc<LargeDisk>| large.disk.state.lock().image.files.clone();
        let before: Vec<_> = self.disks.iter().map(roots_of).collect();
        fs.write(file, 0, &[1], false).and_then(|()| fs.store().commit())?;
        for number in 0..400 {
            fs.write(file, number * 1000, &[7; 1000], false).and_then(|()| fs.store().sync())?;
        }
        for (large, files) in self.disks.iter().zip(before).take(2) {
            large.disk.state.lock().image.files.extend(files);
        }
        scheduler::cut_the_power();
        drop(fs);
        let time = self.mount()?;
        self.figures.push(("the same after a crash, s", time));
        assert_eq!(self.fs().inode(file)?.size, 400_000);
        self.run_until(Bench::is_well);
        Ok(())
    }

    /// For a minute, each second brings 16 MiB with an `fsync`, and takes an old file away.
    pub fn catch_up(&mut self) -> Result<()> {
        let (fs, away, piece) = (self.fs().clone(), self.disks[0].clone(), vec![7; 1 << 20]);
        let file = create(&fs, Ino::ROOT, "new", libc::S_IFREG)?;
        away.disk.state.lock().absent = true;
        for second in 0..60 {
            let started = clock::now();
            (16 * second..16 * second + 16).try_for_each(|i| fs.write(file, i << 20, &piece, false))?;
            let [directory, name] = path_of(self.shape.files / 3 + second);
            fs.remove(find(&fs, &[directory])?, name.as_bytes(), false).and_then(|()| fs.store().sync())?;
            self.run_for(Duration::from_secs(1).saturating_sub(clock::since(started)).max(TICK / 4));
        }
        self.run_for(Duration::from_secs(15));

        let differing = |one: &LargeDisk, other: &LargeDisk| {
            let (one, other) = (one.shards.lock(), other.shards.lock());
            one.ids().filter(|&id| !other.has(id)).collect::<Vec<SegmentId>>()
        };
        let missed = |other: &LargeDisk| {
            let (view, ids) = (fs.store().commit_view(), [differing(&away, other), differing(other, &away)].concat());
            BTreeSet::from_iter(ids.into_iter().filter(|&id| !view.keeps(MemberId::new(0), id)))
        };
        let was_missed = missed(&self.disks[1]);
        self.disks.iter().for_each(|large| large.shards.lock().watched = was_missed.clone());
        self.take_usage();
        away.disk.state.lock().absent = false;
        self.run_for(Duration::from_secs(60));
        assert!(self.is_well() && missed(&self.disks[1]).is_empty(), "{:#?}", self.service.status());
        let for_missed: u64 = self.disks.iter().map(|large| large.shards.lock().requests_for_watched).sum();
        self.figures.push(("catching up: shards and deletions missed", was_missed.len() as f64));
        self.figures
            .push(("catching up: requests for anything else", (self.take_usage().requests - for_missed) as f64));
        Ok(())
    }

    /// Calls `delete` until it has no more to do, and waits for the space. Returns the longest `fsync`, and the time of it all.
    fn delete_beside_fsyncs(&mut self, name: &str, mut delete: impl FnMut(&Fs) -> Result<bool>) -> Result<[f64; 2]> {
        let (fs, started) = (self.fs().clone(), clock::now());
        let (file, mut busy_at) = (create(&fs, Ino::ROOT, name, libc::S_IFREG)?, started);
        let longest = longest_fsync_during(&fs, file, || {
            while clock::since(busy_at) < Duration::from_secs(6) {
                self.watch_and_maintain();
                if delete(&fs).expect("the drives are well") | self.tidy_and_save() {
                    busy_at = clock::now();
                }
                clock::sleep(Duration::from_millis(1));
            }
        });
        Ok([longest, busy_at - started].map(|time| time.as_secs_f64()))
    }

    pub fn delete_the_large_file(&mut self) -> Result<()> {
        let size = self.fs().inode(find(self.fs(), &["large"])?)?.size;
        let before = self.disks[0].shards.lock().bytes;
        let mut name = Some(b"large");
        let delete = |fs: &Fs| name.take().map_or(Ok(false), |name| fs.remove(Ino::ROOT, name, false).map(|()| true));
        let [longest, time] = self.delete_beside_fsyncs("first log", delete)?;
        assert!((before - self.disks[0].shards.lock().bytes) * 3 > size / 100 * 99);
        self.figures.push(("deleting a file: TB", size as f64 / 1e12));
        self.figures.extend([
            ("deleting it: the longest `fsync`, s", longest),
            ("deleting it: until the space is back, s", time),
        ]);
        Ok(())
    }

    /// As `rm -r` does: directory after directory, each in the order of its listing.
    pub fn delete_many_files(&mut self) -> Result<()> {
        let (count, before) = (self.shape.files / 10, self.fs().usage()?.inodes);
        let first = self.shape.files / 2 / FILES_IN_A_DIRECTORY;
        let mut directories = (first..first + count / FILES_IN_A_DIRECTORY).peekable();
        let delete = |fs: &Fs| {
            let Some(name) = directories.peek().map(u64::to_string) else { return Ok(false) };
            let directory = find(fs, &[&name])?;
            let entries = fs.entries(directory, 0, 256)?;
            if entries.is_empty() {
                fs.remove(Ino::ROOT, name.as_bytes(), true)?;
                directories.next();
            }
            entries.iter().try_for_each(|entry| fs.remove(directory, &entry.name, false)).map(|()| true)
        };
        let [longest, time] = self.delete_beside_fsyncs("second log", delete)?;
        assert!(self.fs().usage()?.inodes <= before - count);
        self.figures.push(("deleting many files: their number", count as f64));
        self.figures.extend([
            ("deleting them: the longest `fsync`, s", longest),
            ("deleting them: until the space is back, s", time),
        ]);
        Ok(())
    }

    /// One drive's part of the true segments, less what a step may overshoot.
    fn window(&self) -> u64 {
        (TRUE_SEGMENTS - 64) * (4 << 20)
    }

    pub fn scrub(&mut self) {
        self.run_for(Duration::from_secs(15));
        let (pool, started, all) = (self.fs().pool().clone(), clock::now(), self.disks.len() as u64);
        let checked = || pool.members.roster().chores.scrub_from.map_or(0, |cursor| cursor.bytes);
        pool.members.update_chores(|chores, _| chores.scrub_from = Some(Cursor::default()));
        self.run_until(|bench| checked() >= all * bench.window());
        let speed = (checked() / all) as f64 / clock::since(started).as_secs_f64();
        pool.members.update_chores(|chores, _| chores.scrub_from = None);
        assert!(self.is_well());
        self.figures.push(("scrub, % of all drives' sequential speed", 100.0 * speed / BYTES_A_SECOND));
    }

    /// The metadata comes first, and only once, so it has a figure of its own.
    pub fn rebuild(&mut self) {
        let (blank, started) = (self.disks[0].clone(), clock::now());
        let metadata = self.fs().store().commit_view().metadata_segments().expect("the ledger is whole");
        blank.empty();
        self.run_until(|bench| {
            let view = bench.fs().store().commit_view();
            metadata
                .iter()
                .all(|own| blank.shards.lock().has(own.id) || view.segment(own.id).is_ok_and(|now| now.is_none()))
        });
        self.figures.push(("rebuild, until the metadata is whole, s", clock::since(started).as_secs_f64()));
        let (before, started) = (blank.shards.lock().bytes, clock::now());
        self.run_until(|bench| blank.shards.lock().bytes >= before + bench.window());
        let speed = (blank.shards.lock().bytes - before) as f64 / clock::since(started).as_secs_f64();
        self.figures.push(("rebuild, % of that drive's sequential speed", 100.0 * speed / BYTES_A_SECOND));
    }
}
