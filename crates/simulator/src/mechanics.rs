//! What requests cost on a spinning drive, on the virtual clock. It has one arm, so they take turns.

use std::time::{Duration, Instant};

use regenfs_engine::backing::{MANY_FILES, Name};
use regenfs_engine::base::clock;

/// For a request that does not continue the last one.
pub const SEEK: Duration = Duration::from_millis(8);
pub const BYTES_A_SECOND: f64 = 180e6;
pub const SYNC: Duration = Duration::from_millis(20);
pub const SPIN_UP: Duration = Duration::from_secs(10);
const NAMES_A_SECOND: f64 = 5000.0;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Usage {
    pub requests: u64,
    pub syncs: u64,
    pub bytes_read: u64,
    pub bytes_written: u64,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Request {
    /// A probe, which needs no arm.
    FromMemory,
    ToTheMedium,
}

#[derive(Default)]
pub struct Mechanics {
    /// Added to each request, as on a drive that is dying.
    pub slowness: Duration,
    /// Added for each byte that is written, as behind a thin line.
    pub for_a_byte: Duration,
    /// It answers nothing before this, not even a probe.
    pub hung_until: Option<Instant>,
    pub is_spun_down: bool,

    pub usage: Usage,
    busy_until: Option<Instant>,
    /// Where the last request ended.
    position: Option<(Name, u64)>,
}

/// Staged files are synced as a local backing does it, and then their directory.
pub fn syncs_to_publish(files: usize) -> u32 {
    if files < MANY_FILES { files as u32 + 1 } else { 2 }
}

impl Mechanics {
    /// When a request can start.
    pub fn ready_at(&self, request: Request) -> Instant {
        let busy_until = self.busy_until.filter(|_| request == Request::ToTheMedium);
        [self.hung_until, busy_until].into_iter().flatten().fold(clock::now(), Instant::max)
    }

    fn request(&mut self, time: Duration) {
        let spin_up = if std::mem::take(&mut self.is_spun_down) { SPIN_UP } else { Duration::ZERO };
        let start = self.busy_until.map_or(clock::now(), |busy| busy.max(clock::now()));
        self.busy_until = Some(start + spin_up + self.slowness + time);
        self.usage.requests += 1;
    }

    fn transfer(&mut self, name: Name, offset: u64, len: usize, syncs: u32) {
        let continues = self.position.replace((name, offset + len as u64)) == Some((name, offset));
        let seek = if continues { Duration::ZERO } else { SEEK };
        self.request(seek + Duration::from_secs_f64(len as f64 / BYTES_A_SECOND) + SYNC * syncs);
        self.usage.syncs += u64::from(syncs);
    }

    pub fn read(&mut self, name: Name, offset: u64, len: usize) {
        self.transfer(name, offset, len, 0);
        self.usage.bytes_read += len as u64;
    }

    pub fn write(&mut self, name: Name, offset: u64, len: usize, syncs: u32) {
        self.transfer(name, offset, len, syncs);
        self.busy_until = self.busy_until.map(|busy| busy + self.for_a_byte * len as u32);
        self.usage.bytes_written += len as u64;
    }

    fn sync(&mut self, syncs: u32) {
        self.request(SYNC * syncs);
        self.usage.syncs += u64::from(syncs);
    }

    pub fn publish(&mut self, files: usize) {
        self.sync(syncs_to_publish(files));
    }

    /// So many seeks come before the next request, as part of it.
    pub fn seek(&mut self, count: usize) {
        self.busy_until = Some(self.ready_at(Request::ToTheMedium) + SEEK * count as u32);
    }

    /// Listing a directory of `names`, or with 0, changing one of them.
    pub fn visit_directory(&mut self, names: usize) {
        self.position = None;
        self.request(SEEK + Duration::from_secs_f64(names as f64 / NAMES_A_SECOND));
    }
}
