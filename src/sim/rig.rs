//! A pool on simulated disks.

use std::sync::Arc;

use super::disk::Disk;
use crate::backing::Drive;
use crate::base::error::Result;
use crate::code::{Params, Request};
use crate::crypto::Entropy;
use crate::fs::{DEFAULT_CACHE, Fs};
use crate::pool::{self, Discovery, Given, Settings};
use crate::service::{Options, Service, check_complete};

/// So small that pages are evicted and fetched again.
const SMALL_CACHE: usize = 40 << 10;

/// A new default pool on six large disks that have threads, as real drives do.
pub fn threaded_pool() -> Result<Vec<Arc<Disk>>> {
    let disks: Vec<Arc<Disk>> = (0..6).map(Disk::threaded).collect();
    let params = Request::default().resolve(disks.len()).expect("the default");
    create(&disks, 0, params, &Entropy::System).map(|()| disks)
}

pub fn given(disk: &Arc<Disk>) -> Given {
    Given { path: disk.path().into(), drive: Drive::with_threads(disk.clone(), disk.threaded) }
}

pub fn create(disks: &[Arc<Disk>], spares: usize, params: Params, entropy: &Entropy) -> Result<()> {
    pool::create(&disks.iter().map(given).collect::<Vec<_>>(), spares, params, || Ok(None), entropy).map(|_| ())
}

/// As `mount` does, short of the first commit.
pub fn open(disks: &[Arc<Disk>], settings: Settings, entropy: &Arc<Entropy>) -> Result<Arc<Service>> {
    let cache = if disks.iter().any(|disk| disk.threaded) { DEFAULT_CACHE } else { SMALL_CACHE };
    let found = Discovery::of(disks.iter().map(given).collect(), settings.patient)?.unlock(None)?;
    let fs = found.open(settings, None, entropy.clone(), |pool| {
        Fs::open(pool, cache).and_then(|fs| check_complete(fs.store()).map(|()| fs))
    })?;
    Ok(Service::new(Arc::new(fs), Options::default()))
}

pub fn open_by_default(disks: &[Arc<Disk>]) -> Result<Arc<Service>> {
    open(disks, Settings::default(), &Arc::new(Entropy::System))
}

/// Runs the background work until none is left, and says whether that happened.
pub fn settle(service: &Service) -> bool {
    let (pool, store) = (service.fs().pool(), service.fs().store());
    let mut calm = 0;
    service.request_survey();
    for _ in 0..5000 {
        let changes = pool.changes();
        if service.maintain(true) {
            calm = 0;
            continue;
        }
        pool.watch();
        // Failures show in what the caller then finds.
        let busy =
            service.tidy(true).unwrap_or(false) | (store.has_changes() | pool.wants_commit() && store.commit().is_ok());
        calm = if busy || changes != pool.changes() { 0 } else { calm + 1 };
        if calm > 3 {
            return true;
        }
    }
    false
}
