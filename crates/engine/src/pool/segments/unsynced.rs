//! New segments that share their syncs. On a spinning drive, the two syncs of a shard take twice as long as its bytes.
//! Their contents stay in memory meanwhile, so a group that fails is simply written again.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use super::shards::{Reservation, Segments};
use super::write::{NewShard, Payload, Sent, Taken};
use crate::backing::{Batch, Drive, Lane, SegmentId};
use crate::base::error::Result;
use crate::pool::records::{Copies, Descriptor};

/// Its shards are staged. It counts only after [`Segments::sync`].
pub struct Unsynced(Sent);

/// The shards of a group that go to one backing.
struct Bundle {
    drive: Arc<Drive>,
    shards: Vec<NewShard>,
    holds: Vec<OwnedFd>,
}

/// It takes their holds.
fn bundles(group: &mut [Sent]) -> Vec<Bundle> {
    let mut by_backing = BTreeMap::new();
    for Taken { shard, drive, hold } in group.iter_mut().flat_map(|sent| &mut sent.taken) {
        // A member may have been found elsewhere between two segments.
        let backing = (shard.member, shard.expected.directory, shard.expected.layout);
        let bundle = by_backing.entry(backing).or_insert_with(|| Bundle {
            drive: drive.clone(),
            shards: Vec::new(),
            holds: Vec::new(),
        });
        bundle.shards.push(*shard);
        bundle.holds.extend(hold.take());
    }
    by_backing.into_values().collect()
}

impl Segments {
    pub(in crate::pool) fn write_unsynced(&self, reservation: &Reservation, payload: Payload) -> Result<Unsynced> {
        let sent = self.send(reservation, payload, |backing, NewShard { expected, id, .. }, bytes| {
            backing.stage_awaited(expected, id, bytes)
        });
        sent.map(Unsynced)
    }

    /// Makes all of them durable, or fails and removes all.
    pub fn sync(&self, group: Vec<Unsynced>) -> Result<Vec<Copies>> {
        let mut group: Vec<Sent> = group.into_iter().map(|Unsynced(sent)| sent).collect();
        for (shard, error) in self.publish_group(&mut group) {
            let Some(sent) = group.iter_mut().find(|sent| sent.copies.iter().any(|copy| copy.id == shard.id)) else {
                continue;
            };
            sent.taken.retain(|taken| (taken.shard.id, taken.shard.member) != (shard.id, shard.member));
            sent.failed.push((shard, error));
        }
        self.keep_or_take_back(&mut group)?;
        for sent in &group {
            sent.copies.iter().for_each(|copy| self.note_missed(copy, sent.holders(copy)));
        }
        Ok(group.into_iter().map(|sent| sent.copies).collect())
    }

    /// Returns the shards that may not be durable.
    fn publish_group(&self, group: &mut [Sent]) -> Vec<(NewShard, io::Error)> {
        let (mut bundles, mut batch) = (bundles(group), Batch::default());
        for (number, bundle) in bundles.iter_mut().enumerate() {
            let (shards, holds) = (bundle.shards.clone(), std::mem::take(&mut bundle.holds));
            batch.submit(number, &bundle.drive, Lane::Write, move |backing| {
                let _holds = holds;
                let ids: Vec<SegmentId> = shards.iter().map(|shard| shard.id).collect();
                backing.publish_awaited(shards[0].expected, &ids)?;
                shards.iter().for_each(|shard| shard.leave_the_cache(backing));
                Ok(())
            });
        }
        let is_durable = |done: &[usize], copy: &Descriptor| {
            let published = done.iter().flat_map(|&number| &bundles[number].shards);
            published.filter(|shard| shard.id == copy.id).count() >= self.shards_needed(copy)
        };
        let results =
            batch.finish(|done| group.iter().flat_map(|sent| sent.copies.iter()).all(|copy| is_durable(done, copy)));
        let mut failures = Vec::new();
        for (number, result) in results {
            let Err(error) = result else { continue };
            self.note_failure(bundles[number].shards[0], &error);
            failures.extend(bundles[number].shards.iter().map(|&shard| (shard, error.kind().into())));
        }
        failures
    }
}
