//! One mount's way to a simulated disk. Each request waits for the disk's arm, takes effect, and then takes its time.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use regenfs_engine::backing::{
    Backing, Bookmark, Challenge, Drive, Expected, Folder, Listing, Name, Overview, Probe, SegmentId, ShardDir,
};
use regenfs_engine::base::buffer::Buffer;
use regenfs_engine::base::clock;

use super::disk::Disk;
use super::mechanics::Request;
use super::scheduler;

pub struct Cable {
    backing: Arc<dyn Backing>,
    /// Its mechanics say how long requests take.
    disk: Arc<Disk>,
    /// The cable is dead once there has been another.
    power_cuts: u64,
}

impl Cable {
    pub fn drive(backing: Arc<dyn Backing>, disk: Arc<Disk>) -> Arc<Drive> {
        Drive::new(Arc::new(Cable { backing, disk, power_cuts: scheduler::power_cuts() }))
    }

    fn time_until_ready(&self, request: Request) -> Duration {
        self.disk.mechanics.lock().ready_at(request) - clock::now()
    }

    fn check_power(&self) -> io::Result<()> {
        if self.power_cuts == scheduler::power_cuts() { Ok(()) } else { Err(io::ErrorKind::NotConnected.into()) }
    }

    fn send<T>(&self, request: Request, work: impl FnOnce(&dyn Backing) -> io::Result<T>) -> io::Result<T> {
        // Even without a wait, so that requests which were there before get the arm first.
        clock::sleep(self.time_until_ready(request));
        while !self.time_until_ready(request).is_zero() {
            self.check_power()?;
            clock::sleep(self.time_until_ready(request));
        }
        self.check_power()?;
        let outcome = work(&*self.backing);
        clock::sleep(self.time_until_ready(request));
        self.check_power().and(outcome)
    }
}

impl Backing for Cable {
    fn look(&self) -> io::Result<Overview> {
        self.send(Request::ToTheMedium, |backing| backing.look())
    }

    fn probe(&self, shard_dir: ShardDir) -> io::Result<Probe> {
        self.send(Request::FromMemory, |backing| backing.probe(shard_dir))
    }

    fn has_slow_syncs(&self) -> bool {
        self.backing.has_slow_syncs()
    }

    fn is_remote(&self) -> bool {
        self.disk.state.lock().is_far
    }

    fn proves(&self) -> bool {
        self.disk.state.lock().proves
    }

    fn prove(&self, expected: Expected, id: SegmentId, challenge: Challenge) -> io::Result<Buffer> {
        self.disk.state.lock().proofs += 1;
        let heard = self.disk.state.lock().hears.map_or(challenge, |hear| hear(challenge));
        self.send(Request::ToTheMedium, |backing| backing.prove(expected, id, heard))
    }

    fn create(&self) -> io::Result<()> {
        self.send(Request::ToTheMedium, |backing| backing.create())
    }

    fn make_subdirs(&self, expected: Expected) -> io::Result<()> {
        self.send(Request::ToTheMedium, |backing| backing.make_subdirs(expected))
    }

    fn read(&self, expected: Expected, name: Name, spans: &[Range<u64>], into: &mut [u8]) -> io::Result<usize> {
        self.send(Request::ToTheMedium, |backing| backing.read(expected, name, spans, into))
    }

    fn put(&self, expected: Expected, name: Name, bytes: &[u8]) -> io::Result<()> {
        self.send(Request::ToTheMedium, |backing| backing.put(expected, name, bytes))
    }

    fn stage(&self, expected: Expected, id: SegmentId, bytes: &[u8]) -> io::Result<()> {
        self.send(Request::ToTheMedium, |backing| backing.stage(expected, id, bytes))
    }

    fn publish(&self, expected: Expected, ids: &[SegmentId]) -> io::Result<()> {
        self.send(Request::ToTheMedium, |backing| backing.publish(expected, ids))
    }

    fn appends(&self) -> bool {
        self.backing.appends()
    }

    fn overwrite(&self, expected: Expected, name: Name, offset: u64, bytes: &[u8]) -> io::Result<u64> {
        self.send(Request::ToTheMedium, |backing| backing.overwrite(expected, name, offset, bytes))
    }

    fn delete(&self, expected: Expected, name: Name) -> io::Result<()> {
        self.send(Request::ToTheMedium, |backing| backing.delete(expected, name))
    }

    fn list(&self, expected: Expected, folder: Folder, from: Option<Bookmark>, tidy: bool) -> io::Result<Listing> {
        self.send(Request::ToTheMedium, |backing| backing.list(expected, folder, from, tidy))
    }

    fn list_parts(&self, expected: Expected, subdir: u8) -> io::Result<Vec<Folder>> {
        self.send(Request::ToTheMedium, |backing| backing.list_parts(expected, subdir))
    }
}
