//! How background work stores shards: each is written while the next is being made, and all share their syncs.
//! None counts before [`Staging::publish`] names it.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use std::time::Duration;

use crate::base::sync::Mutex;

use crate::backing::{self, Backing, Batch, Expected, Lane, SegmentId};
use crate::base::buffer::Buffer;
use crate::pool::members::{Guard, Handle, Membership};
use crate::pool::records::{MemberId, Members};

/// Shards that may wait for one drive.
const QUEUED: usize = 3;
const GLANCE: Duration = Duration::from_millis(50);

/// A segment that no commit names yet needs no guard, since no other writer knows of it.
pub(super) fn guarded(
    guard: Option<Guard>,
    backing: &dyn Backing,
    expected: Expected,
    change: impl Fn(Expected) -> io::Result<()>,
) -> io::Result<()> {
    match guard {
        Some(guard) if backing.fences_shards() => guard.run(backing, expected, change),
        Some(guard) => guard.look(backing, expected).and_then(|()| change(expected)),
        None => change(expected),
    }
}

struct Target {
    handle: Handle,
    /// Its drive adds to this.
    staged: Arc<Mutex<Vec<SegmentId>>>,
}

pub struct Staging {
    members: Arc<Membership>,
    guard: Option<Guard>,
    /// A job that publishes returns its shards.
    batch: Batch<MemberId, Option<Vec<SegmentId>>>,
    targets: BTreeMap<MemberId, Target>,
    published: Published,
}

#[derive(Default)]
pub struct Published {
    pub shards: BTreeSet<(MemberId, SegmentId)>,
    /// The members that had no room for some shard.
    pub full: Members,
}

impl Staging {
    pub(super) fn new(members: Arc<Membership>, guard: Option<Guard>) -> Staging {
        Staging { members, guard, batch: Batch::default(), targets: BTreeMap::new(), published: Published::default() }
    }

    /// Waits for a turn, unless the drive has been stalled for `patience`.
    pub fn add(&mut self, member: MemberId, id: SegmentId, shard: Buffer, patience: Duration) {
        let Some(handle) = self.members.table().handle(member).cloned() else { return };
        let Target { handle, staged } = self.targets.entry(member).or_insert(Target { handle, staged: Arc::default() });
        let (Handle { drive, expected, location, .. }, staged) = (handle.clone(), staged.clone());
        while self.batch.outstanding().filter(|&other| other == member).count() >= QUEUED
            && drive.stalled_for() < patience
        {
            if let Some((member, result)) = self.batch.next_within(GLANCE) {
                self.note(member, result);
            }
        }
        self.members.table().spend(location, (shard.len() as u64).next_multiple_of(4096));
        let guard = self.guard.clone();
        self.batch.submit(member, &drive, Lane::Background, move |backing| {
            // A bucket takes the shard for good at once.
            guarded(guard.filter(|_| !backing.fences_shards()), backing, expected, |_| {
                backing.stage(expected, id, &shard)
            })?;
            staged.lock().push(id);
            Ok(None)
        });
    }

    fn note(&mut self, member: MemberId, result: io::Result<Option<Vec<SegmentId>>>) {
        match result {
            Ok(ids) => self.published.shards.extend(ids.into_iter().flatten().map(|id| (member, id))),
            Err(error) => {
                if backing::is_full(&error) {
                    self.published.full.insert(member);
                }
                self.members.table().note_refused_shard(member, self.targets[&member].handle.location, &error);
            }
        }
    }

    /// Stalled drives are not waited for.
    pub fn publish(self) -> Published {
        self.publish_at_least(&[])
    }

    /// Stalled drives are waited for until each of the `needed` segments has so many shards.
    pub(super) fn publish_at_least(mut self, needed: &[(SegmentId, usize)]) -> Published {
        let mut batch = Batch::default();
        for (&member, Target { handle, staged }) in &self.targets {
            let (guard, expected, staged) = (self.guard.clone(), handle.expected, staged.clone());
            batch.submit(member, &handle.drive, Lane::Background, move |backing| {
                let ids = staged.lock().clone();
                if !ids.is_empty() {
                    guarded(guard, backing, expected, |expected| backing.publish(expected, &ids))?;
                }
                Ok(Some(ids))
            });
        }
        let holders = |done: &[MemberId], id: &SegmentId| {
            done.iter().filter(|member| self.targets[member].staged.lock().contains(id)).count()
        };
        let mut results = batch.finish(|done| needed.iter().all(|(id, count)| holders(done, id) >= *count));
        results.extend(std::iter::from_fn(|| self.batch.next_within(Duration::ZERO)));
        results.into_iter().for_each(|(member, result)| self.note(member, result));
        self.published
    }
}
