//! Notices backings that go, come or change. An unchanged one costs a few cached `stat` calls.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::sighting::{STEADY, Sighting, Site, Standing};
use super::state::Presence;
use super::{Given, Members, Pool, shard_dir_of};
use crate::backing::{Batch, GIVE_UP, Lane, Stamp};
use crate::base::error::reason;
use crate::base::text::lower_first;
use crate::crypto::{MasterKey, PoolId};

/// A probe that takes longer is picked up by a later round.
const PROBE_WAIT: Duration = Duration::from_millis(200);

fn describe(error: &std::io::Error) -> String {
    if error.kind() == std::io::ErrorKind::NotFound { "not there".to_owned() } else { lower_first(reason(error)) }
}

/// Looks at all of `given` at once. Stalled drives are waited for until `enough` have answered.
pub fn inspect(
    given: &[Given],
    pool: Option<(PoolId, &Arc<MasterKey>)>,
    enough: usize,
) -> Vec<Result<Sighting, String>> {
    let mut batch = Batch::new();
    for (i, Given { drive, .. }) in given.iter().enumerate() {
        let pool = pool.map(|(id, key)| (id, key.clone()));
        // A failure is an answer too.
        batch.submit(i, drive, Lane::Ordered, move |backing| {
            Ok(Sighting::take(backing, pool.as_ref().map(|(id, key)| (*id, &**key))))
        });
    }
    let mut results = batch.finish(|answered| answered.len() >= enough);
    results.sort_by_key(|result| result.0);
    results.into_iter().map(|(_, result)| result.and_then(|seen| seen).map_err(|error| describe(&error))).collect()
}

impl Pool {
    /// One round: probes every path, looks closer at what has changed, mends labels and roots,
    /// and puts spares to work.
    pub fn watch(&self) {
        self.probe();
        let _order = self.order.lock();
        self.reinspect(self.changed_sites(true));
        self.heal();
        self.engage_spares(false, Members::EMPTY);
    }

    /// Reads all labels and roots again, whether or not they seem to have changed.
    pub fn recheck(&self) {
        let _order = self.order.lock();
        let all = (0..self.state.lock().sites.len()).collect();
        self.reinspect(all);
        self.heal();
    }

    /// Notices what has changed, unless another thread is at work on the backings. Writes nothing.
    pub fn glance(&self) {
        if let Some(_order) = self.order.try_lock_for(PROBE_WAIT) {
            self.probe();
            self.reinspect(self.changed_sites(false));
        }
    }

    /// [`Self::glance`], if a request has found a backing changed.
    pub fn watch_if_unsure(&self) {
        let unsure = self.state.lock().unsure;
        if unsure {
            self.glance();
        }
    }

    /// Says whether the backings have changed since `changes` was counted. While one of `members`
    /// has dropped out of late, it waits for that.
    pub(super) fn await_change(&self, changes: u64, members: Members) -> bool {
        self.watch_if_unsure();
        let is_awaited = |presence: &Presence| {
            presence.seat.is_none() && presence.dropped.is_some_and(|when| when.elapsed() < GIVE_UP)
        };
        while self.changes() == changes {
            if !members.iter().any(|member| self.state.lock().presence.get(&member).is_some_and(is_awaited)) {
                return false;
            }
            std::thread::sleep(PROBE_WAIT);
            self.glance();
        }
        true
    }

    fn probe(&self) {
        let (mut batch, shard_dir) = (Batch::new(), shard_dir_of(self.id));
        let mut state = self.state.lock();
        let unsure = std::mem::take(&mut state.unsure);
        let due = |site: &mut Site| {
            let (drive, interval) = (&site.given.drive, site.given.drive.backing().probe_interval());
            // One that is in use is asked more often, for its free space.
            let in_use = drive.writes() != site.writes && site.probed.elapsed() >= interval / 15;
            let is_due =
                unsure || in_use || site.calm < STEADY || site.sighting.is_err() || site.probed.elapsed() >= interval;
            is_due.then(|| {
                site.probed = Instant::now();
                (site.given.drive.clone(), site.probe.clone(), site.spent)
            })
        };
        let sites: Vec<_> = state.sites.iter_mut().filter_map(due).collect();
        drop(state);
        for (drive, slot, spent) in sites {
            drive.backing().rest();
            if !drive.is_busy(Lane::Probe) {
                batch.submit((), &drive, Lane::Probe, move |backing| {
                    let answer = backing.probe(shard_dir).map(|probe| (probe.stamp, probe.space));
                    *slot.lock() = Some((answer, spent));
                    Ok(())
                });
            }
        }
        let deadline = Instant::now() + PROBE_WAIT;
        while batch.next_within(deadline.saturating_duration_since(Instant::now())).is_some() {}
    }

    /// Takes in the probes' answers, and returns the sites that need a closer look. Only the
    /// `regular` rounds lie far enough apart to show that a site is steady.
    fn changed_sites(&self, regular: bool) -> Vec<usize> {
        let state = &mut *self.state.lock();
        let mut changed = Vec::new();
        for (i, site) in state.sites.iter_mut().enumerate() {
            let Some((answer, spent)) = site.probe.lock().take() else { continue };
            match (answer, &mut site.sighting) {
                (Err(error), _) => site.sighting = Err(describe(&error)),
                (Ok((stamp, space)), Ok(seen)) if (Stamp { shards: seen.stamp.shards, ..stamp }) == seen.stamp => {
                    let (writes, same) = (site.given.drive.writes(), stamp.shards == seen.stamp.shards);
                    // Shards that come or go while we write nothing are someone else's doing.
                    let meddled = !same
                        && writes.is_some()
                        && writes == site.writes
                        && matches!(site.standing, Standing::Member(_));
                    state.changes += u64::from(meddled);
                    site.calm = if same {
                        site.calm.saturating_add(regular.into())
                    } else if site.calm >= STEADY {
                        site.calm
                    } else {
                        0
                    };
                    (seen.stamp, seen.space, site.writes) = (stamp, space, writes);
                    site.charge_since(spent);
                }
                _ => changed.push(i),
            }
        }
        changed
    }

    /// The caller holds `order`.
    pub(super) fn reinspect(&self, mut sites: Vec<usize>) {
        let state = self.state.lock();
        let (all, spent): (_, Vec<u128>) = (state.given(), state.sites.iter().map(|site| site.spent).collect());
        drop(state);
        sites.retain(|&i| !all[i].drive.is_stalled());
        let given: Vec<Given> = sites.iter().map(|&i| all[i].clone()).collect();
        let sightings = inspect(&given, Some((self.id, &self.key)), 0);
        let mut state = self.state.lock();
        for (i, sighting) in sites.into_iter().zip(sightings) {
            let site = &mut state.sites[i];
            // A drive that stalls is failing, not gone.
            if sighting.is_ok() || !site.given.drive.is_stalled() {
                let stamp = |sighting: &Result<Sighting, String>| {
                    sighting.as_ref().ok().map(|seen| (seen.stamp.directory, seen.stamp.layout))
                };
                site.calm = if stamp(&site.sighting) == stamp(&sighting) { site.calm } else { 0 };
                (site.sighting, site.judged, site.writes) = (sighting, false, None);
                site.charge_since(spent[i]);
            }
        }
        state.reseat(self.id, self.settings.liars);
    }
}
