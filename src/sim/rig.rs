//! A pool on simulated disks, without threads.

use std::sync::Arc;

use super::disk::Disk;
use crate::backing::Drive;
use crate::code::Params;
use crate::crypto::Entropy;
use crate::error::Result;
use crate::fs::Fs;
use crate::pool::{self, Discovery, Given, Settings};
use crate::service::{Options, Service, check_complete};

/// Small, so that pages are evicted and fetched again.
const CACHE: usize = 40 << 10;

pub fn given(disk: &Arc<Disk>) -> Given {
    Given { path: disk.path().into(), drive: Drive::with_threads(disk.clone(), false) }
}

pub fn create(disks: &[Arc<Disk>], spares: usize, params: Params, entropy: &Entropy) -> Result<()> {
    pool::create(&disks.iter().map(given).collect::<Vec<_>>(), spares, params, || Ok(None), entropy).map(|_| ())
}

/// As `mount` does, short of the first commit.
pub fn open(disks: &[Arc<Disk>], settings: Settings, entropy: &Arc<Entropy>) -> Result<Arc<Service>> {
    let found = Discovery::of(disks.iter().map(given).collect())?.unlock(None)?;
    let fs = found.open(settings, None, entropy.clone(), |pool| {
        Fs::open(pool, CACHE).and_then(|fs| check_complete(fs.store()).map(|()| fs))
    })?;
    Ok(Service::new(Arc::new(fs), Options::default()))
}

/// Runs the background work until none is left, and says whether that happened.
pub fn settle(service: &Service) -> bool {
    let (pool, store) = (service.fs().pool(), service.fs().store());
    let mut calm = 0;
    service.request_survey();
    for _ in 0..5000 {
        let changes = pool.changes();
        if service.keep(true) {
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
