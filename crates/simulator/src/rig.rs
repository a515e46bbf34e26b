//! A pool on simulated disks.

use std::sync::Arc;
use std::time::Duration;

use super::cable::Cable;
use super::disk::Disk;
use regenfs_engine::backing::Drive;
use regenfs_engine::base::clock;
use regenfs_engine::base::error::Result;
use regenfs_engine::code::{Params, Request};
use regenfs_engine::crypto::Entropy;
use regenfs_engine::fs::{DEFAULT_CACHE, Difference, Fs, Ino};
use regenfs_engine::pool::{self, Compression, Discovery, Given, Settings};
use regenfs_engine::service;
use regenfs_engine::service::{KeyAction, KeyReply, KeyRequest, Options, Service, check_complete};
use regenfs_engine::store::{Snapshot, Tree};

/// Each opening gives it. A pool without a passphrase takes no notice.
pub const PASSPHRASE: &[u8] = b"0123456789ABCDEFGHJKMNPQRSTVWXYZ";
/// So small that pages are evicted and fetched again.
const SMALL_CACHE: usize = 40 << 10;

/// A new default pool on six large disks that have threads, as real drives do.
pub fn threaded_pool() -> Result<Vec<Arc<Disk>>> {
    let disks: Vec<Arc<Disk>> = (0..6).map(Disk::threaded).collect();
    let params = Request::default().resolve(disks.len()).expect("the default");
    create(&disks, 0, params, &Entropy::System).map(|()| disks)
}

pub fn given(disk: &Arc<Disk>) -> Given {
    Given {
        path: disk.path().into(),
        drive: if disk.threaded { Drive::new(disk.clone()) } else { Cable::drive(disk.clone(), disk.clone()) },
    }
}

pub fn create(disks: &[Arc<Disk>], spares: usize, params: Params, entropy: &Entropy) -> Result<()> {
    pool::create(
        &disks.iter().map(given).collect::<Vec<_>>(),
        spares,
        params,
        Compression::Off,
        || Ok(Vec::new()),
        entropy,
    )
    .map(|_| ())
}

/// As `mount` does, short of the first commit.
pub fn open(disks: &[Arc<Disk>], settings: Settings, entropy: &Arc<Entropy>) -> Result<Arc<Service>> {
    let cache = if disks.iter().any(|disk| disk.threaded) { DEFAULT_CACHE } else { SMALL_CACHE };
    open_with_cache(disks, settings, entropy, cache)
}

pub fn open_with_cache(
    disks: &[Arc<Disk>],
    settings: Settings,
    entropy: &Arc<Entropy>,
    cache: usize,
) -> Result<Arc<Service>> {
    open_given(disks.iter().map(given).collect(), settings, entropy, cache)
}

pub fn open_given(given: Vec<Given>, settings: Settings, entropy: &Arc<Entropy>, cache: usize) -> Result<Arc<Service>> {
    open_with_passphrase(given, PASSPHRASE, settings, entropy, cache)
}

pub fn open_with_passphrase(
    given: Vec<Given>,
    passphrase: &[u8],
    settings: Settings,
    entropy: &Arc<Entropy>,
    cache: usize,
) -> Result<Arc<Service>> {
    let found = Discovery::of(given, settings.patient)?.unlock(Some(passphrase))?;
    let fs = found.open(settings, Some(passphrase), entropy.clone(), |pool| {
        Fs::open(pool, cache).and_then(|fs| check_complete(fs.store()).map(|()| fs))
    })?;
    Ok(Service::new(Arc::new(fs), Options::default()))
}

pub fn request_for(params: Params) -> Request {
    let (k, d, width, secrecy) =
        (Some(params.k()), Some(params.d()), Some(params.n()), Some((params.l.into(), params.m.into())));
    Request { code: Some(params.family), k, d, width, secrecy, ..Request::default() }
}

pub fn open_by_default(disks: &[Arc<Disk>]) -> Result<Arc<Service>> {
    open(disks, Settings::default(), &Arc::new(Entropy::System))
}

/// Runs the background work, without its rests, until none is left, and says whether that happened.
pub fn settle(service: &Service) -> bool {
    let (pool, store) = (service.fs().pool(), service.fs().store());
    let mut calm = 0;
    service.request_comparison();
    for _ in 0..5000 {
        let changes = pool.members.changes();
        if service.maintain(true) {
            calm = 0;
            continue;
        }
        pool.watch();
        // Failures show in what the caller then finds.
        let busy = service.tidy(true).unwrap_or(false)
            | (store.transactions.has_changes() | pool.commits.wants_commit() && store.commit().is_ok());
        calm = if busy || changes != pool.members.changes() { 0 } else { calm + 1 };
        if calm > 3 {
            return true;
        }
    }
    false
}

/// Does what the service's threads do, on their timetable, until `is_done` has held for a few rounds in
/// which there was no work. Says whether that was before `limit` had passed on the virtual clock.
pub fn run_until(service: &Service, limit: Duration, is_done: impl Fn() -> bool) -> bool {
    let (pool, store, started) = (service.fs().pool(), service.fs().store(), clock::now());
    let mut calm = 0;
    while clock::since(started) < limit {
        pool.watch();
        let steps = (0..200).take_while(|_| service.maintain(false)).count();
        let has_tidied = service.tidy(true).unwrap_or(false);
        let has_committed = store.committer.save_if_due().unwrap_or(false);
        calm = if steps > 0 || has_tidied || has_committed { 0 } else { calm + 1 };
        if calm >= 3 && is_done() && !(store.transactions.has_changes() && pool.commits.may_delete()) {
            return true;
        }
        // Rounds in which nothing happens are all alike.
        clock::sleep(Duration::from_millis(500) * calm.clamp(1, 20));
    }
    false
}

/// For a request that names no backing. One that waits for maintenance needs the service's threads.
pub fn ask(service: &Service, request: service::Request) -> Result<service::Reply> {
    service.execute(&request, |_| unreachable!("it names no backing"), &mut |_| Ok(()))
}

pub fn on_keys(service: &Service, action: KeyAction) -> Result<KeyReply> {
    service.execute_on_keys(&KeyRequest { passphrase: Some(PASSPHRASE.to_vec().into()), action })
}

/// What `snapshot diff` lists, from a snapshot to the present.
pub fn changes_since(fs: &Fs, snapshot: &Snapshot) -> Result<Vec<Difference>> {
    let mut found = Vec::new();
    fs.diff([snapshot.tree(), Tree::LIVE], Ino::ROOT, &mut |_, difference| {
        found.push(difference);
        Ok(())
    })?;
    found.sort();
    found.dedup_by(|next, difference| difference.absorb(next));
    Ok(found)
}
