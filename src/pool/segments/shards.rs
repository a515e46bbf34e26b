//! The segments of an open pool: storing, reading and deleting their shards.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;

use super::placement::{self, Balance, Room};
use super::read::Reader;
use super::staging::Staging;
use super::stripe::Stripe;
use super::suspects::Suspects;
use super::undeleted::Undeleted;
use crate::backing::{self, Backing, Batch, Expected, GIVE_UP, Lane, Name, PATIENCE, SegmentId};
use crate::base::buffer::Buffer;
use crate::base::error::{Error, Result};
use crate::base::sabotage::{self, Bug};
use crate::code::{Code, Params, Regeneration, Roles};
use crate::crypto::SegmentKeys;
use crate::pool::context::PoolContext;
use crate::pool::members::{Guard, Membership};
use crate::pool::records::{Descriptor, MemberId, Members};

const LARGE_SHARD: usize = 256 << 10;
const RECENT_KEYS: NonZeroUsize = NonZeroUsize::new(256).unwrap();
/// Jobs are short, so that other requests get their turn. On a far backing each job costs round trips of its own.
const DELETIONS_A_JOB: [usize; 2] = [8, 32];

struct Ids {
    next_counter: u64,
    reserved: BTreeSet<SegmentId>,
}

/// A fresh segment id. While it lives, that segment's shards are not taken for leftovers.
pub struct Reservation {
    pub id: SegmentId,
    all: Arc<Mutex<Ids>>,
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.all.lock().reserved.remove(&self.id);
    }
}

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

/// A new segment, encoded and placed.
struct Encoded {
    descriptor: Descriptor,
    /// For the members that can take theirs.
    shards: Vec<(MemberId, Buffer)>,
}

pub struct Segments {
    context: Arc<PoolContext>,
    members: Arc<Membership>,
    balance: Mutex<Balance>,
    ids: Arc<Mutex<Ids>>,
    pub undeleted: Undeleted,
    suspects: Suspects,
    /// Deriving them takes as long as opening a block.
    recent_keys: Mutex<LruCache<SegmentId, Arc<SegmentKeys>>>,
}

impl Segments {
    pub(in crate::pool) fn new(context: Arc<PoolContext>, members: Arc<Membership>, next_counter: u64) -> Segments {
        let recent_keys = Mutex::new(LruCache::new(RECENT_KEYS));
        Segments {
            context,
            members,
            balance: Mutex::default(),
            ids: Arc::new(Mutex::new(Ids { next_counter, reserved: BTreeSet::new() })),
            undeleted: Undeleted::default(),
            suspects: Suspects::default(),
            recent_keys,
        }
    }

    pub fn stripe(&self, descriptor: Descriptor) -> Stripe {
        let derive = || Arc::new(SegmentKeys::new(&self.context.key, &descriptor.id.bytes));
        let keys = self.recent_keys.lock().get_or_insert(descriptor.id, derive).clone();
        Stripe { code: Code::get(descriptor.params), keys, descriptor }
    }

    /// Fills `into` with the payload from `offset` on: right bytes, or an error.
    pub fn read(&self, stripe: &Stripe, offset: u64, into: &mut [u8]) -> Result<()> {
        Reader { members: &self.members, suspects: &self.suspects, settings: &self.context.settings }
            .read(stripe, offset, into)
    }

    /// Asks for a segment to be examined, and counts `corrupt` and `absent` shards against their members.
    pub fn suspect(&self, descriptor: &Descriptor, corrupt: Roles, absent: Roles) {
        self.suspects.add(&self.members, descriptor, corrupt, absent);
    }

    /// Each with the members that have been blamed.
    pub fn suspects(&self) -> BTreeMap<SegmentId, Members> {
        self.suspects.all()
    }

    pub fn clear_suspect(&self, id: SegmentId) {
        self.suspects.remove(id);
    }

    pub fn room(&self) -> Room {
        placement::room(&self.members.table())
    }

    /// The one of `members` with the most free space, if that takes `bytes` more.
    pub fn roomiest(&self, members: Members, bytes: u64) -> Option<MemberId> {
        let table = self.members.table();
        self.balance.lock().roomiest(&table, members, bytes)
    }

    pub fn reserve(&self) -> Reservation {
        let mut ids = self.ids.lock();
        let id = SegmentId::ordered(ids.next_counter, self.context.entropy.array());
        ids.next_counter += 1;
        ids.reserved.insert(id);
        Reservation { id, all: self.ids.clone() }
    }

    /// From the lowest counter that a later commit may still add, to the next that will be given out.
    pub fn open_counters(&self) -> Range<u64> {
        let ids = self.ids.lock();
        ids.reserved.first().and_then(|id| id.counter()).unwrap_or(ids.next_counter)..ids.next_counter
    }

    pub fn is_reserved(&self, id: SegmentId) -> bool {
        self.ids.lock().reserved.contains(&id) && !sabotage::is_on(Bug::SweepsUncommittedSegments)
    }

    /// For a write to count. With `--liars`, fewer could not be read back.
    pub(in crate::pool) fn shards_needed(&self, descriptor: &Descriptor) -> usize {
        descriptor.quorum().max(descriptor.params.k() + self.context.settings.liars)
    }

    /// Places a record of the log, which takes no share of the space.
    pub(in crate::pool) fn place_record(&self, params: Params, available: Members) -> Vec<MemberId> {
        let table = self.members.table();
        self.balance.lock().place(&table, params, 0, available)
    }

    fn encode(&self, reservation: &Reservation, params: Params, payload: &[u8]) -> Encoded {
        let table = self.members.table();
        let active = table.roster().active();
        let params = if params.n() <= active.len() { params } else { table.roster().params };
        let mut descriptor = Descriptor::new(reservation.id, params, payload.len());
        let needed = self.shards_needed(&descriptor);
        let available = table.targets(|members| (members & active).len() >= needed);
        descriptor.placement = self.balance.lock().place(&table, params, descriptor.shard_len() as u64, available);
        drop(table);

        let stripe = self.stripe(descriptor);
        let shards = stripe.encode(payload, &self.context.entropy);
        let digests = shards.iter().map(|shard| stripe.digest(shard.chunks(stripe.descriptor.row_len()))).collect();
        let descriptor = Descriptor { digests, ..stripe.descriptor };
        let shards = descriptor.placement.iter().copied().zip(shards).filter(|(member, _)| available.contains(*member));
        Encoded { shards: shards.collect(), descriptor }
    }

    /// The caller has claimed a term.
    pub(in crate::pool) fn write(
        &self,
        reservation: &Reservation,
        params: Params,
        payload: &[u8],
    ) -> Result<Descriptor> {
        let Encoded { descriptor, shards } = self.encode(reservation, params, payload);
        let (id, params, mut batch) = (descriptor.id, descriptor.params, Batch::new());
        let usually_read =
            descriptor.members_of(Roles::below(params.n().min(params.k() + self.context.settings.liars)));
        for (member, shard) in shards {
            let Some(handle) = self.members.table().handle(member).cloned() else { continue };
            let (expected, stays_cached) =
                (handle.expected, shard.len() < LARGE_SHARD || usually_read.contains(member));
            batch.submit((member, handle.location), &handle.drive, Lane::Write, move |backing| {
                backing.put(expected, Name::Shard(id), &shard)?;
                if !stays_cached {
                    backing.uncache(expected, id);
                }
                Ok(())
            });
        }
        let sent_to: Members = batch.outstanding().map(|(member, _)| member).collect();
        let results = batch.finish(|done| done.len() >= self.shards_needed(&descriptor));
        let (mut table, mut holders, mut was_full) = (self.members.table(), Members::EMPTY, false);
        for ((member, location), result) in results {
            match result {
                Ok(()) => {
                    holders.insert(member);
                    table.spend(location, (descriptor.shard_len() as u64).next_multiple_of(4096));
                }
                Err(error) if backing::is_full(&error) => {
                    was_full = true;
                    table.spend(location, u64::MAX);
                }
                Err(error) => table.note_write_error(member, &error),
            }
        }
        drop(table);
        if let Err(error) = self.conclude(&descriptor, holders, was_full) {
            // A write that was not answered may still land.
            (sent_to - holders).iter().for_each(|member| self.undeleted.note(member, &[id]));
            self.remove(holders.iter().map(|member| (member, id)), None);
            return Err(error);
        }
        Ok(descriptor)
    }

    /// Fails unless enough members hold a new segment.
    fn conclude(&self, descriptor: &Descriptor, holders: Members, was_full: bool) -> Result<()> {
        if holders.len() < self.shards_needed(descriptor) {
            return Err(if was_full { Error::Full } else { Error::NotDurable });
        }
        let mut table = self.members.table();
        (descriptor.members() - holders).iter().for_each(|member| table.note_missed_shard(member, descriptor.id));
        Ok(())
    }

    /// For [`Pool::stage`](crate::pool::Pool::stage).
    pub fn staging_of_new_segments(&self) -> Staging {
        Staging::new(self.members.clone(), None)
    }

    /// For verified shards of segments that exist. A successor may have put another role of one there.
    pub fn staging_of_repairs(&self) -> Staging {
        Staging::new(self.members.clone(), Some(self.members.guard()))
    }

    /// The caller has claimed a term.
    pub(in crate::pool) fn stage(
        &self,
        staging: &mut Staging,
        reservation: &Reservation,
        params: Params,
        payload: &[u8],
    ) -> Descriptor {
        let Encoded { descriptor, shards } = self.encode(reservation, params, payload);
        for (member, shard) in shards {
            let are_others_enough =
                (descriptor.members() & self.members.writable()).len() >= self.shards_needed(&descriptor);
            staging.add(member, descriptor.id, shard, if are_others_enough { PATIENCE } else { GIVE_UP });
        }
        descriptor
    }

    /// Makes all the new segments that were staged durable, or fails.
    pub fn publish(&self, staging: Staging, segments: &[Arc<Descriptor>]) -> Result<()> {
        let writable = self.members.table().writable(GIVE_UP);
        let spare = |descriptor: &Arc<Descriptor>| {
            (descriptor.members() & writable).len().saturating_sub(self.shards_needed(descriptor))
        };
        let published = staging.publish(segments.iter().map(spare).min().unwrap_or(0));
        segments.iter().try_for_each(|descriptor| {
            let holders =
                descriptor.members().iter().filter(|&member| published.shards.contains(&(member, descriptor.id)));
            self.conclude(descriptor, holders.collect(), published.was_full)
        })
    }

    /// Stores verified shards of one segment that exists, and returns the members that took theirs.
    pub fn put(&self, id: SegmentId, shards: Vec<(MemberId, Buffer)>) -> Members {
        let (mut staging, writable) = (self.staging_of_repairs(), self.members.writable());
        for (member, shard) in shards.into_iter().filter(|(member, _)| writable.contains(*member)) {
            staging.add(member, id, shard, PATIENCE);
        }
        staging.publish(usize::MAX).shards.into_iter().map(|(member, _)| member).collect()
    }

    /// Deletes shards that no commit needs. What cannot be deleted now is noted in `undeleted`.
    pub fn delete(&self, shards: impl IntoIterator<Item = (MemberId, SegmentId)>) {
        self.remove(shards, Some(self.members.guard()));
    }

    fn remove(&self, shards: impl IntoIterator<Item = (MemberId, SegmentId)>, guard: Option<Guard>) {
        let mut by_member: BTreeMap<MemberId, Vec<SegmentId>> = BTreeMap::new();
        shards.into_iter().for_each(|(member, id)| by_member.entry(member).or_default().push(id));
        let (mut batch, writable) = (Batch::new(), self.members.writable());
        let handles = self.members.table().handles(writable);
        for (&member, ids) in &by_member {
            let Some(handle) = handles.get(&member) else {
                self.undeleted.note(member, ids);
                continue;
            };
            for chunk in ids.chunks(DELETIONS_A_JOB[usize::from(handle.drive.backing().is_remote())]) {
                let (guard, expected, ids) = (guard.clone(), handle.expected, chunk.to_vec());
                batch.submit((member, chunk), &handle.drive, Lane::Background, move |backing| {
                    let delete = |expected| ids.iter().try_for_each(|&id| backing.delete(expected, Name::Shard(id)));
                    guarded(guard, backing, expected, delete)
                });
            }
        }
        for ((member, ids), result) in batch.finish(|_| true) {
            if let Err(error) = result {
                self.undeleted.note(member, ids);
                self.members.table().note_write_error(member, &error);
            }
        }
    }

    /// What the helpers among `members` send for a regeneration, by their position in it.
    pub fn project(&self, descriptor: &Descriptor, how: &Regeneration, members: Members) -> BTreeMap<usize, Buffer> {
        let (mut batch, handles) = (Batch::new(), self.members.table().handles(members));
        for (position, helper) in how.helpers.iter().enumerate() {
            let Some(handle) = handles.get(&descriptor.member(helper.role)) else { continue };
            let (id, expected, projection) = (descriptor.id, handle.expected, helper.projection.clone());
            let mut sent = Buffer::new(projection.height() * descriptor.row_len());
            batch.submit(position, &handle.drive, Lane::Bulk, move |backing| {
                backing.project(expected, id, &projection, &mut sent).map(|()| sent)
            });
        }
        batch.finish(|_| true).into_iter().filter_map(|(position, sent)| Some((position, sent.ok()?))).collect()
    }
}
