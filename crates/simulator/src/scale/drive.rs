//! A simulated drive of 18 TB. Real shards lie in files, so that the process's memory is the daemon's. A phantom
//! takes one bit. All else, and what each request costs, is left to an ordinary simulated disk.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use super::inodes::CachedBlocks;
use super::phantoms::{Phantoms, counter_of, id_of};
use crate::cable::Cable;
use crate::disk::{Disk, page_of, parts_in, start_of_page};
use regenfs_engine::backing::{
    self, Backing, Bookmark, Expected, Folder, Listing, Name, Overview, Probe, SegmentId, ShardDir,
};
use regenfs_engine::pool::Given;

const SIZE: u64 = 18_000_000_000_000;

#[derive(Default)]
pub struct Shards {
    /// With their lengths.
    real: BTreeMap<SegmentId, u64>,
    /// One bit for each counter.
    phantoms: Vec<u64>,
    staged: BTreeMap<SegmentId, u64>,
    pub bytes: u64,
    changes: u64,
    blocks: CachedBlocks,
    /// Requests for these are counted in `requests_for_watched`.
    pub watched: BTreeSet<SegmentId>,
    pub requests_for_watched: u64,
}

pub struct LargeDisk {
    pub disk: Arc<Disk>,
    directory: PathBuf,
    phantoms: Arc<Phantoms>,
    phantom_len: u64,
    pub shards: Mutex<Shards>,
}

impl Shards {
    fn has_phantom(&self, counter: u64) -> bool {
        self.phantoms.get(counter as usize / 64).is_some_and(|word| word >> (counter % 64) & 1 == 1)
    }

    pub fn has(&self, id: SegmentId) -> bool {
        counter_of(id).map_or_else(|| self.real.contains_key(&id), |counter| self.has_phantom(counter))
    }

    fn set(&mut self, id: SegmentId, len: u64, is_there: bool) {
        self.changes += 1;
        match (self.has(id), is_there) {
            (false, true) => self.bytes += len,
            (true, false) => self.bytes -= len,
            _ => return,
        }
        match counter_of(id) {
            Some(counter) => {
                self.phantoms.resize(self.phantoms.len().max(counter as usize / 64 + 1), 0);
                self.phantoms[counter as usize / 64] ^= 1 << (counter % 64);
            }
            None if is_there => _ = self.real.insert(id, len),
            None => _ = self.real.remove(&id),
        }
    }

    pub fn ids(&self) -> impl Iterator<Item = SegmentId> {
        let counters = (0..64 * self.phantoms.len() as u64).filter(|&counter| self.has_phantom(counter));
        self.real.keys().copied().chain(counters.map(id_of))
    }
}

impl LargeDisk {
    pub fn new(number: usize, top: &Path, phantoms: Arc<Phantoms>) -> io::Result<Arc<LargeDisk>> {
        let (directory, phantom_len) = (top.join(number.to_string()), phantoms.describe(0).shard_len() as u64);
        fs::create_dir(&directory)?;
        Ok(Arc::new(LargeDisk {
            disk: Disk::new(number, SIZE),
            directory,
            phantoms,
            phantom_len,
            shards: Mutex::default(),
        }))
    }

    pub fn given(self: &Arc<Self>) -> Given {
        Given { path: self.disk.path().into(), drive: Cable::drive(self.clone(), self.disk.clone()) }
    }

    pub fn add_phantom(&self, counter: u64) {
        self.shards.lock().set(id_of(counter), self.phantom_len, true);
    }

    pub fn empty(&self) {
        self.disk.state.lock().replace_with(Default::default());
        *self.shards.lock() = Shards::default();
    }

    fn file_of(&self, id: SegmentId) -> PathBuf {
        self.directory.join(Name::Shard(id).file())
    }

    fn request(
        &self,
        expected: Expected,
        id: SegmentId,
        writing: bool,
        count: usize,
    ) -> io::Result<MutexGuard<'_, Shards>> {
        drop(self.disk.reach(Some(expected), writing)?);
        let mut shards = self.shards.lock();
        shards.requests_for_watched += if shards.watched.contains(&id) { count as u64 } else { 0 };
        if count > 0 {
            self.disk.mechanics.lock().seek(shards.blocks.find(id));
        }
        Ok(shards)
    }

    fn write(&self, expected: Expected, id: SegmentId, bytes: &[u8], syncs: u32) -> io::Result<MutexGuard<'_, Shards>> {
        let shards = self.request(expected, id, true, 1)?;
        self.disk.mechanics.lock().write(Name::Shard(id), 0, bytes.len(), syncs);
        if counter_of(id).is_none() {
            fs::write(self.file_of(id), bytes)?;
        }
        Ok(shards)
    }
}

impl Backing for LargeDisk {
    fn look(&self) -> io::Result<Overview> {
        self.disk.look()
    }

    fn probe(&self, shard_dir: ShardDir) -> io::Result<Probe> {
        let (mut probe, shards) = (self.disk.probe(shard_dir)?, self.shards.lock());
        (probe.stamp.shards, probe.space.free) = (shards.changes, probe.space.free - shards.bytes);
        Ok(probe)
    }

    fn has_slow_syncs(&self) -> bool {
        self.disk.has_slow_syncs()
    }

    fn create(&self) -> io::Result<()> {
        self.disk.create()
    }

    fn make_subdirs(&self, expected: Expected) -> io::Result<()> {
        self.disk.make_subdirs(expected)
    }

    fn read(&self, expected: Expected, name: Name, spans: &[Range<u64>], into: &mut [u8]) -> io::Result<usize> {
        let Name::Shard(id) = name else { return self.disk.read(expected, name, spans, into) };
        if !self.request(expected, id, false, spans.len())?.has(id) {
            return Err(io::ErrorKind::NotFound.into());
        }
        for (offset, part) in backing::parts(spans, into) {
            self.disk.mechanics.lock().read(name, offset, part.len());
            match counter_of(id) {
                Some(counter) => self.phantoms.read(counter, self.disk.number, offset, part)?,
                None => File::open(self.file_of(id))?.read_exact_at(part, offset)?,
            }
        }
        Ok(into.len())
    }

    fn put(&self, expected: Expected, name: Name, bytes: &[u8]) -> io::Result<()> {
        let Name::Shard(id) = name else { return self.disk.put(expected, name, bytes) };
        self.write(expected, id, bytes, 2).map(|mut shards| shards.set(id, bytes.len() as u64, true))
    }

    fn stage(&self, expected: Expected, id: SegmentId, bytes: &[u8]) -> io::Result<()> {
        self.write(expected, id, bytes, 0).map(|mut shards| _ = shards.staged.insert(id, bytes.len() as u64))
    }

    fn publish(&self, expected: Expected, ids: &[SegmentId]) -> io::Result<()> {
        drop(self.disk.reach(Some(expected), true)?);
        self.disk.mechanics.lock().publish(ids.len());
        let mut shards = self.shards.lock();
        for &id in ids {
            let len = shards.staged.remove(&id).ok_or_else(backing::moved)?;
            shards.set(id, len, true);
        }
        Ok(())
    }

    fn overwrite(&self, expected: Expected, name: Name, offset: u64, bytes: &[u8]) -> io::Result<u64> {
        self.disk.overwrite(expected, name, offset, bytes)
    }

    fn delete(&self, expected: Expected, name: Name) -> io::Result<()> {
        let Name::Shard(id) = name else { return self.disk.delete(expected, name) };
        let mut shards = self.request(expected, id, true, 1)?;
        self.disk.mechanics.lock().visit_directory(0);
        let real_len = shards.real.get(&id).copied();
        shards.set(id, real_len.unwrap_or(self.phantom_len), false);
        real_len.map_or(Ok(()), |_| fs::remove_file(self.file_of(id)))
    }

    fn list(&self, expected: Expected, folder: Folder, from: Option<Bookmark>, tidy: bool) -> io::Result<Listing> {
        let (Name::Shard(start), Folder::Part(_)) = (start_of_page(folder, from.clone()), folder) else {
            return self.disk.list(expected, folder, from, tidy);
        };
        let (mut shards, end) = (self.request(expected, start, false, 0)?, folder.next().first_id());
        shards.blocks.note_listing(folder);
        let counters = start.counter().unwrap_or(0)..end.counter().unwrap_or(0);
        let mut ids: Vec<SegmentId> = counters.filter(|&counter| shards.has_phantom(counter)).map(id_of).collect();
        ids.extend(shards.real.range(start..end).map(|(&id, _)| id));
        ids.sort_unstable();
        let listing = page_of(folder, ids.into_iter().filter(|&id| id >= start).map(Name::Shard));
        self.disk.mechanics.lock().visit_directory(listing.names.len());
        Ok(listing)
    }

    fn list_parts(&self, _: Expected, subdir: u8) -> io::Result<Vec<Folder>> {
        let folders: BTreeSet<Folder> = self.shards.lock().ids().map(SegmentId::folder).collect();
        Ok(parts_in(subdir, folders.into_iter()))
    }
}
