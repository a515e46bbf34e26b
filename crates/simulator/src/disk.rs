//! A backing in memory. A write and its sync are separate steps, and the power can fail at either.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use rand::RngExt;
use rand::rngs::StdRng;

use super::mechanics::{Mechanics, SEEK, SYNC, syncs_to_publish};
use regenfs_engine::backing::{
    self, Backing, Bookmark, Challenge, Expected, Folder, LISTED_AT_ONCE, Listing, Name, Overview, Place, Probe,
    SegmentId, ShardDir, Space, Stamp, TopListing,
};
use regenfs_engine::base::wire;

const SECTOR: usize = 512;

pub type Files = BTreeMap<Name, Arc<Vec<u8>>>;

/// What a copy of a backing holds.
#[derive(Clone, Default)]
pub struct Image {
    pub files: Files,
    pub shard_dir: Option<ShardDir>,
}

#[derive(Clone, Default)]
pub struct State {
    pub image: Image,
    /// What a power cut would leave of the files that are not synced.
    unsynced: BTreeMap<Name, Option<Arc<Vec<u8>>>>,
    staged: BTreeMap<SegmentId, Vec<u8>>,
    /// As a bucket does.
    pub cannot_append: bool,
    /// Writes may then go on without it.
    pub is_far: bool,
    /// It answers challenges as a far end does, and counts them. A cheat answers another one than it is sent.
    pub proves: bool,
    pub proofs: u64,
    pub hears: Option<fn(Challenge) -> Challenge>,
    /// Programs then share no syncs.
    pub has_quick_syncs: bool,
    /// Changes when something else replaces the contents.
    pub directory: u64,
    pub root_writes: u64,
    pub size: u64,
    pub absent: bool,
    pub refuses_writes: bool,
    pub refuses_reads: bool,
    pub unreadable: Option<Name>,
    /// Steps until the power fails for this disk.
    pub fuse: Option<u32>,
    /// The bug that shows the simulator to bite: these files are never synced.
    pub skips_sync: Option<fn(Name) -> bool>,
    /// For a threaded disk, which takes real time: bytes a second, until when it is busy at that rate,
    /// and what each request takes besides.
    pub rate: Option<f64>,
    busy_until: Option<Instant>,
    pub latency: Duration,
    /// It also takes real time to seek and to sync.
    pub spins: bool,
    /// A digest of all steps, for telling whether two runs were the same.
    pub trace: u64,
}

pub struct Disk {
    pub number: usize,
    /// Its drive has the system's threads, so a run with it does not repeat itself. Other disks are on the virtual clock.
    pub threaded: bool,
    pub state: Mutex<State>,
    pub mechanics: Mutex<Mechanics>,
    /// Runs before each request, as if its caller had been held up there.
    pub interruption: Mutex<Option<Arc<dyn Fn() + Send + Sync>>>,
}

impl State {
    fn step(&mut self) -> io::Result<()> {
        self.trace = self.trace.wrapping_mul(31).wrapping_add(self.image.files.len() as u64 + 1);
        self.fuse = self.fuse.map(|left| left.saturating_sub(1));
        if self.has_lost_power() { Err(io::ErrorKind::NotConnected.into()) } else { Ok(()) }
    }

    pub fn has_lost_power(&self) -> bool {
        self.fuse == Some(0)
    }

    pub fn used(&self) -> u64 {
        self.image.files.values().map(|file| &**file).chain(self.staged.values()).map(|file| file.len() as u64).sum()
    }

    fn set(&mut self, name: Name, bytes: Option<Vec<u8>>) {
        let old = match bytes {
            Some(bytes) => self.image.files.insert(name, Arc::new(bytes)),
            None => self.image.files.remove(&name),
        };
        self.root_writes += u64::from(matches!(name, Name::Root(_)));
        self.unsynced.entry(name).or_insert(old);
    }

    fn write(&mut self, name: Name, bytes: Vec<u8>) -> io::Result<()> {
        let used = self.used() + bytes.len() as u64 - self.image.files.get(&name).map_or(0, |old| old.len() as u64);
        if used > self.size {
            return Err(io::ErrorKind::StorageFull.into());
        }
        // A filesystem makes a deletion durable before it uses that space again.
        let is_deleted = |name: &Name| !self.image.files.contains_key(name);
        let deleted = self.unsynced.iter().filter(|(name, _)| is_deleted(name)).flat_map(|(_, old)| old);
        if used + deleted.map(|old| old.len() as u64).sum::<u64>() > self.size {
            self.unsynced.retain(|name, _| !is_deleted(name));
        }
        self.step()?;
        self.set(name, Some(bytes));
        self.step()?;
        if !self.skips_sync.is_some_and(|skips| skips(name)) {
            self.unsynced.remove(&name);
        }
        Ok(())
    }

    /// Each unsynced file is old or new, or, if it was written in place, torn between the two.
    pub fn restart(&mut self, rng: &mut StdRng) {
        self.fuse = None;
        self.staged.clear();
        for (name, old) in std::mem::take(&mut self.unsynced) {
            let new = self.image.files.remove(&name);
            let kept = match (&old, &new, rng.random_range(0..3)) {
                (Some(old), Some(new), 0)
                    if matches!(name, Name::Root(_)) || (name.is_log() && !self.cannot_append) =>
                {
                    let sector = |(i, new): (usize, &[u8])| match rng.random() {
                        true => new.to_vec(),
                        false => old.chunks(SECTOR).nth(i).map_or(vec![0; new.len()], <[u8]>::to_vec),
                    };
                    Some(Arc::new(new.chunks(SECTOR).enumerate().flat_map(sector).collect()))
                }
                (_, _, 1) => new,
                _ => old,
            };
            self.image.files.extend(kept.map(|bytes| (name, bytes)));
        }
    }

    pub fn replace_with(&mut self, image: Image) {
        (self.image, self.directory) = (image, self.directory + 1);
        self.unsynced.clear();
        self.staged.clear();
    }
}

impl Disk {
    fn with_state(number: usize, state: State, threaded: bool) -> Arc<Disk> {
        if !threaded {
            crate::scheduler::start_unless_started();
        }
        Arc::new(Disk {
            number,
            threaded,
            state: Mutex::new(state),
            mechanics: Mutex::default(),
            interruption: Mutex::default(),
        })
    }

    fn blank(number: usize, size: u64, threaded: bool) -> Arc<Disk> {
        Disk::with_state(number, State { size, directory: (number as u64) << 32, ..State::default() }, threaded)
    }

    pub fn new(number: usize, size: u64) -> Arc<Disk> {
        Disk::blank(number, size, false)
    }

    pub fn threaded(number: usize) -> Arc<Disk> {
        Disk::blank(number, 1 << 40, true)
    }

    pub fn duplicate(&self) -> Arc<Disk> {
        Disk::with_state(self.number, self.state.lock().clone(), self.threaded)
    }

    /// It is there and answers, but keeps the damage that it holds.
    pub fn duplicate_without_faults(&self) -> Arc<Disk> {
        let state = State { absent: false, refuses_reads: false, refuses_writes: false, ..self.state.lock().clone() };
        Disk::with_state(self.number, state, self.threaded)
    }

    pub fn path(&self) -> String {
        format!("/sim/{}", self.number)
    }

    fn take_real_time(&self, bytes: usize, seeks: usize, syncs: u32) {
        self.during_real_time(bytes, seeks, syncs, || ());
    }

    /// Fresh memory can be slower than a drive, so the copy that stands in for the medium is made in the drive's time.
    fn copy_in_real_time(&self, bytes: &[u8], syncs: u32) -> Vec<u8> {
        self.during_real_time(bytes.len(), 1, syncs, || bytes.to_vec())
    }

    fn during_real_time<T>(&self, bytes: usize, seeks: usize, syncs: u32, work: impl FnOnce() -> T) -> T {
        if !self.threaded {
            return work();
        }
        let (mut state, now) = (self.state.lock(), Instant::now());
        let start = state.busy_until.map_or(now, |busy| busy.max(now));
        let waits = if state.spins { SEEK * seeks as u32 + SYNC * syncs } else { Duration::ZERO };
        let end = start + waits + Duration::from_secs_f64(state.rate.map_or(0.0, |rate| bytes as f64 / rate));
        state.busy_until = Some(end);
        let answer_at = end + state.latency;
        drop(state);
        let outcome = work();
        std::thread::sleep(answer_at.saturating_duration_since(Instant::now()));
        outcome
    }

    pub fn reach(&self, expected: Option<Expected>, writing: bool) -> io::Result<MutexGuard<'_, State>> {
        let interruption = self.interruption.lock().clone();
        interruption.inspect(|interrupt| interrupt());
        let state = self.state.lock();
        if state.absent
            || state.has_lost_power()
            || expected.is_some_and(|expected| expected.directory != state.directory)
        {
            Err(backing::moved())
        } else if writing && state.refuses_writes {
            Err(io::ErrorKind::ReadOnlyFilesystem.into())
        } else {
            expected
                .filter(|_| writing)
                .map_or(Ok(()), |expected| expected.check_fence(state.root_writes))
                .map(|()| state)
        }
    }
}

pub fn start_of_page(folder: Folder, from: Option<Bookmark>) -> Name {
    let first = if folder == Folder::FIRST { Name::Format1Log } else { Name::Shard(folder.first_id()) };
    from.and_then(|bookmark| wire::decode(&bookmark).ok()).unwrap_or(first)
}

/// `files` are in order.
pub fn page_of(folder: Folder, files: impl Iterator<Item = Name>) -> Listing {
    let mut files = files.take_while(|name| name.folder() == Some(folder));
    Listing { names: files.by_ref().take(LISTED_AT_ONCE).collect(), rest: files.next().map(|next| wire::encode(&next)) }
}

/// `folders` are in order.
pub fn parts_in(subdir: u8, folders: impl Iterator<Item = Folder>) -> Vec<Folder> {
    let is_in_it = |folder: &Folder| matches!(folder, Folder::Part(number) if number % u64::from(backing::SUBDIRS) == u64::from(subdir));
    let mut parts: Vec<Folder> = folders.filter(is_in_it).collect();
    parts.dedup();
    parts
}

impl Backing for Disk {
    fn look(&self) -> io::Result<Overview> {
        let image = &self.reach(None, false)?.image;
        let labels_or_roots = image.files.keys().any(|name| name.folder().is_none());
        let contents =
            TopListing { shard_dirs: image.shard_dir.into_iter().collect(), labels_or_roots, other_files: false };
        Ok(Overview { place: Place { path: self.path().into(), mountpoint: "/sim".into() }, contents })
    }

    fn probe(&self, shard_dir: ShardDir) -> io::Result<Probe> {
        let state = self.reach(None, false)?;
        let labels = Name::LABELS.iter().filter_map(|name| state.image.files.get(name)).flat_map(|label| label.iter());
        let stamp = Stamp {
            directory: state.directory,
            layout: state.directory,
            labels: labels.fold(0, |sum: u64, &byte| sum.wrapping_mul(31).wrapping_add(byte.into())),
            roots: state.root_writes,
            shards: state.image.files.len() as u64,
            has_subdirs: state.image.shard_dir == Some(shard_dir),
        };
        let space =
            Space { size: state.size, free: state.size.saturating_sub(state.used()), device: self.number as u64 };
        Ok(Probe { stamp, space })
    }

    fn has_slow_syncs(&self) -> bool {
        let state = self.state.lock();
        if self.threaded { state.spins } else { !state.has_quick_syncs }
    }

    fn create(&self) -> io::Result<()> {
        self.reach(None, true).map(|_| ())
    }

    fn make_subdirs(&self, expected: Expected) -> io::Result<()> {
        let mut state = self.reach(Some(expected), true)?;
        state.step().map(|()| state.image.shard_dir = Some(expected.shard_dir))
    }

    fn read(&self, expected: Expected, name: Name, spans: &[Range<u64>], into: &mut [u8]) -> io::Result<usize> {
        self.take_real_time(into.len(), spans.len(), 0);
        let state = self.reach(Some(expected), false)?;
        if state.refuses_reads || state.unreadable == Some(name) {
            return Err(rustix::io::Errno::IO.into());
        }
        let file = state.image.files.get(&name).ok_or(io::ErrorKind::NotFound)?;
        let mut total = 0;
        for (offset, part) in backing::parts(spans, into) {
            let count = backing::fill(part, file.get(offset as usize..).unwrap_or_default());
            self.mechanics.lock().read(name, offset, count);
            total += count;
        }
        Ok(total)
    }

    fn put(&self, expected: Expected, name: Name, bytes: &[u8]) -> io::Result<()> {
        let copy = self.copy_in_real_time(bytes, 2);
        let mut state = self.reach(Some(expected), true)?;
        // The file, and then its directory.
        self.mechanics.lock().write(name, 0, bytes.len(), 2);
        state.write(name, copy)
    }

    fn stage(&self, expected: Expected, id: SegmentId, bytes: &[u8]) -> io::Result<()> {
        let copy = self.copy_in_real_time(bytes, 0);
        let mut state = self.reach(Some(expected), true)?;
        state.staged.remove(&id);
        if state.used() + bytes.len() as u64 > state.size {
            return Err(io::ErrorKind::StorageFull.into());
        }
        self.mechanics.lock().write(Name::Shard(id), 0, bytes.len(), 0);
        state.step().map(|()| _ = state.staged.insert(id, copy))
    }

    fn publish(&self, expected: Expected, ids: &[SegmentId]) -> io::Result<()> {
        self.take_real_time(0, 0, syncs_to_publish(ids.len()));
        let mut state = self.reach(Some(expected), true)?;
        self.mechanics.lock().publish(ids.len());
        if ids.iter().any(|id| !state.staged.contains_key(id)) {
            // As a local backing does, which finds that out before it renames any.
            ids.iter().for_each(|id| _ = state.staged.remove(id));
            return Err(backing::moved());
        }
        ids.iter().try_for_each(|id| {
            let bytes = state.staged.remove(id).ok_or_else(backing::moved)?;
            state.write(Name::Shard(*id), bytes)
        })
    }

    fn appends(&self) -> bool {
        !self.state.lock().cannot_append
    }

    fn overwrite(&self, expected: Expected, name: Name, offset: u64, bytes: &[u8]) -> io::Result<u64> {
        let mut state = self.reach(Some(expected), true)?;
        let mut file = state
            .image
            .files
            .get(&name)
            .map(|file| file.to_vec())
            .or((offset == 0).then(Vec::new))
            .ok_or_else(backing::moved)?;
        file.resize(file.len().max(offset as usize + bytes.len()), 0);
        file[offset as usize..][..bytes.len()].copy_from_slice(bytes);
        self.mechanics.lock().write(name, offset, bytes.len(), 1);
        state.write(name, file).map(|()| state.root_writes)
    }

    fn delete(&self, expected: Expected, name: Name) -> io::Result<()> {
        let mut state = self.reach(Some(expected), true)?;
        self.mechanics.lock().visit_directory(0);
        if let Name::Shard(id) = name {
            state.staged.remove(&id);
        }
        state.step().map(|()| state.set(name, None))
    }

    fn list(&self, expected: Expected, folder: Folder, from: Option<Bookmark>, _tidy: bool) -> io::Result<Listing> {
        let state = self.reach(Some(expected), false)?;
        let files = state.image.files.range(start_of_page(folder, from)..).map(|(&name, _)| name);
        let listing = page_of(folder, files);
        self.mechanics.lock().visit_directory(listing.names.len());
        Ok(listing)
    }

    fn list_parts(&self, expected: Expected, subdir: u8) -> io::Result<Vec<Folder>> {
        let state = self.reach(Some(expected), false)?;
        let parts = parts_in(subdir, state.image.files.keys().filter_map(|name| name.folder()));
        self.mechanics.lock().visit_directory(parts.len());
        Ok(parts)
    }
}
