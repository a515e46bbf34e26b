//! A given path, and what was last seen there. Probes, which are cheap, say when it needs a new scan.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use crate::base::sync::Mutex;

use super::identity::{Identity, Reason};
use super::scan::{Given, Scan, ScanError, ScanResult};
use crate::backing::{Backing, Drive, GIVE_UP, PATIENCE, Place, Probe, ShardDir, Space, Stamp};
use crate::base::clock;
use crate::base::names::shown;
use crate::pool::records::RootFile;

/// After this many rounds without a change, nobody is in the middle of deleting or copying it.
const STEADY: u8 = 2;

struct Answer {
    probe: io::Result<Probe>,
    /// What had been spent when it was asked for.
    spent: u128,
    /// The drive's count of writes before the probe. A later count might include a write that the probe has not seen.
    writes: Option<u64>,
}

/// A probe to be run on the location's drive. It leaves its answer with the location, however late.
pub struct ProbeJob {
    pub drive: Arc<Drive>,
    answer: Arc<Mutex<Option<Answer>>>,
    spent: u128,
}

impl ProbeJob {
    pub fn run(&self, backing: &dyn Backing, shard_dir: ShardDir) {
        let writes = self.drive.writes();
        let probe = backing.probe(shard_dir);
        *self.answer.lock() = Some(Answer { probe, spent: self.spent, writes });
    }
}

/// What a probe has shown.
#[derive(PartialEq)]
pub enum Change {
    None,
    /// A member's shards came or went while we wrote nothing, so someone else did that.
    ForeignShards,
    NeedsScan,
}

pub struct Location {
    given: Given,
    scan: ScanResult,
    identity: Identity,
    /// Rounds in a row that have seen the same.
    calm: u8,
    /// The scan's damage has been counted.
    is_counted: bool,
    answer: Arc<Mutex<Option<Answer>>>,
    probed: Instant,
    /// Scans in a row that the drive was too slow for, and until when none is tried.
    late_scans: u32,
    rest_until: Instant,
    /// The drive's count of writes just before the shards' stamp was taken.
    writes: Option<u64>,
    /// All the bytes that we have put on its device.
    spent: u128,
}

impl Location {
    pub fn new(given: Given, scan: ScanResult) -> Location {
        Location {
            given,
            scan,
            identity: Identity::Ignored(Reason::NotScanned),
            calm: STEADY,
            is_counted: false,
            answer: Arc::default(),
            probed: clock::now(),
            late_scans: 0,
            rest_until: clock::now(),
            writes: None,
            spent: 0,
        }
    }

    pub fn given(&self) -> &Given {
        &self.given
    }

    pub fn drive(&self) -> &Arc<Drive> {
        &self.given.drive
    }

    pub fn scan(&self) -> Option<&Scan> {
        self.scan.as_ref().ok()
    }

    pub fn scan_error(&self) -> Option<&ScanError> {
        self.scan.as_ref().err()
    }

    pub fn identity(&self) -> Identity {
        self.identity
    }

    pub fn set_identity(&mut self, identity: Identity) {
        if let Identity::Ignored(reason) = identity
            && self.identity != identity
            && self.scan.is_ok()
        {
            log::warn!("{} is left alone: {reason}", shown(&self.given.path));
        }
        self.identity = identity;
    }

    pub fn is_steady(&self) -> bool {
        self.calm >= STEADY
    }

    /// Whether this is the path that a member was recorded at.
    pub fn is_at(&self, place: &Place) -> bool {
        self.given.path == place.path() || self.scan().is_some_and(|scan| scan.place.path == place.path)
    }

    /// The scan, once, so that its damage is counted once.
    pub fn take_uncounted_scan(&mut self) -> Option<Scan> {
        if std::mem::replace(&mut self.is_counted, true) { None } else { self.scan().cloned() }
    }

    pub fn spent(&self) -> u128 {
        self.spent
    }

    /// Keeps the free space right between two probes.
    pub fn spend(&mut self, bytes: u64) {
        let before = self.spent;
        self.spent += u128::from(bytes);
        self.charge_since(before);
    }

    /// Takes what has been spent since `earlier` off the free space, which was measured then.
    fn charge_since(&mut self, earlier: u128) {
        if let Ok(scan) = &mut self.scan {
            scan.space.free = u128::from(scan.space.free).saturating_sub(self.spent - earlier) as u64;
        }
    }

    fn note_space(&mut self, space: Space, spent: u128) {
        if let Ok(scan) = &mut self.scan {
            scan.space = space;
        }
        self.charge_since(spent);
    }

    /// After we have written a root there, or tried to.
    pub fn note_roots(&mut self, roots: [Option<RootFile>; 2], stamp: u64) {
        if let Ok(scan) = &mut self.scan {
            // A root that is lost or damaged must not be passed off as seen.
            scan.stamp.roots = if roots.iter().all(Option::is_some) { stamp } else { 0 };
            scan.roots = roots;
        }
    }

    pub fn probe_if_due(&mut self, is_urgent: bool) -> Option<ProbeJob> {
        let (interval, waited) = (self.drive().backing().probe_interval(), clock::since(self.probed));
        // One that is in use is asked more often, for its free space.
        let is_in_use = self.drive().writes() != self.writes && waited >= interval / 15;
        if !(is_urgent || is_in_use || !self.is_steady() || self.scan.is_err() || waited >= interval) {
            return None;
        }
        self.probed = clock::now();
        Some(ProbeJob { drive: self.drive().clone(), answer: self.answer.clone(), spent: self.spent })
    }

    /// Takes in the last probe's answer. Only `regular` rounds lie far enough apart to show that it is steady.
    pub fn absorb_probe(&mut self, is_regular: bool) -> Change {
        let Some(Answer { probe, spent, writes }) = self.answer.lock().take() else { return Change::None };
        let Probe { stamp, space } = match probe {
            Ok(probe) => probe,
            Err(error) => {
                self.scan = Err(error.into());
                return Change::None;
            }
        };
        // Also if it needs a scan, which a slow drive may not get for some time.
        self.note_space(space, spent);
        let Ok(scan) = &mut self.scan else { return Change::NeedsScan };
        if (Stamp { shards: scan.stamp.shards, ..stamp }) != scan.stamp {
            return Change::NeedsScan;
        }
        let (writes_now, has_same_shards) = (self.given.drive.writes(), stamp.shards == scan.stamp.shards);
        let was_left_alone =
            writes_now.is_some() && writes_now == self.writes && matches!(self.identity, Identity::Member(_));
        if has_same_shards {
            self.calm = self.calm.saturating_add(is_regular.into());
        } else if self.calm < STEADY {
            self.calm = 0;
        }
        (scan.stamp, self.writes) = (stamp, writes);
        if was_left_alone && !has_same_shards { Change::ForeignShards } else { Change::None }
    }

    /// Once may be a spin-up. After that, each try would stall the drive anew, and hold up every commit meanwhile.
    fn note_late_scan(&mut self) {
        self.rest_until = clock::now() + (2 * PATIENCE * self.late_scans).min(GIVE_UP);
        self.late_scans = self.late_scans.saturating_add(1);
    }

    pub fn may_be_scanned(&self) -> bool {
        self.rest_until <= clock::now()
    }

    /// `spent` is as it was before the scan.
    pub fn absorb_scan(&mut self, scan: ScanResult, spent: u128) {
        // A drive that stalls is failing, not gone. It may have got going again since the scan gave up on it.
        if matches!(scan, Err(ScanError::Late)) || (scan.is_err() && self.drive().is_stalled()) {
            return self.note_late_scan();
        }
        (self.late_scans, self.rest_until) = (0, clock::now());
        let shape = |scan: &ScanResult| scan.as_ref().ok().map(|scan| (scan.stamp.directory, scan.stamp.layout));
        if shape(&self.scan) != shape(&scan) {
            self.calm = 0;
        }
        (self.scan, self.is_counted, self.writes) = (scan, false, None);
        self.charge_since(spent);
    }
}

#[cfg(test)]
fn scanned(directory: &std::path::Path) -> Location {
    let given = Given { path: directory.into(), drive: Drive::new(crate::backing::backing_at(directory).unwrap()) };
    let scan = super::scan::scan_all(std::slice::from_ref(&given), None, 1).remove(0);
    Location::new(given, scan)
}

#[test]
fn a_drive_that_answers_just_too_late_for_a_scan_stays_where_it_was() {
    let directory = tempfile::tempdir().unwrap();
    let mut location = scanned(directory.path());
    location.absorb_scan(Err(ScanError::Late), 0);
    assert!(location.scan().is_some());
    location.absorb_scan(Err(ScanError::NotThere), 0);
    assert!(location.scan().is_none());
}

/// Each such mistake would cost a comparison of the whole pool.
#[test]
fn our_own_write_just_after_a_probe_is_not_taken_for_someone_else_s() {
    let directory = tempfile::tempdir().unwrap();
    let mut location = scanned(directory.path());
    let drive = location.drive().clone();
    location.set_identity(Identity::Member(crate::base::set::Small::new(0)));
    let write = || {
        drive.run(crate::backing::Lane::Ordered, |_| Ok(())).unwrap();
        while drive.writes().is_none() {
            clock::sleep(std::time::Duration::from_millis(1));
        }
    };
    let mut finds_foreign_shards = |shards: u64, before_the_answer_is_read: &dyn Fn()| {
        location.probe_if_due(true).unwrap().run(drive.backing(), ShardDir::default());
        location.answer.lock().as_mut().unwrap().probe.as_mut().unwrap().stamp.shards = shards;
        before_the_answer_is_read();
        location.absorb_probe(true) == Change::ForeignShards
    };
    write();
    assert!(!finds_foreign_shards(1, &write));
    assert!(!finds_foreign_shards(2, &|| ()));
    assert!(finds_foreign_shards(3, &|| ()));
}
