//! The segments of an open pool: storing, reading, listing and deleting their shards.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::num::NonZeroUsize;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;

use super::placement::{self, Balance, Room};
use super::read::Reader;
use super::stripe::Stripe;
use super::suspects::Suspects;
use crate::backing::{self, Backing, Batch, Expected, Lane, Name, PATIENCE, SegmentId};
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
/// Jobs are short, so that a drive that is busy deleting does not look stalled.
const DELETIONS_A_JOB: usize = 16;

/// A fresh segment id. While it lives, that segment's shards are not taken for leftovers.
pub struct Reservation {
    pub id: SegmentId,
    all: Arc<Mutex<BTreeSet<SegmentId>>>,
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.all.lock().remove(&self.id);
    }
}

/// A segment that no commit names yet needs no guard, since no other writer knows of it.
fn guarded(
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

/// How the shards of one segment are to be stored.
struct Delivery {
    /// Stalled drives are waited for until this many have taken theirs.
    needed: usize,
    /// Large shards stay in the page cache only on these.
    usually_read: Members,
    guard: Option<Guard>,
}

struct Delivered {
    holders: Members,
    /// Some backing was.
    was_full: bool,
}

pub struct Segments {
    context: Arc<PoolContext>,
    members: Arc<Membership>,
    balance: Mutex<Balance>,
    reserved: Arc<Mutex<BTreeSet<SegmentId>>>,
    /// The members that have missed a deletion since the last survey.
    untidy: Mutex<Members>,
    suspects: Suspects,
    /// Deriving them takes as long as opening a block.
    recent_keys: Mutex<LruCache<SegmentId, Arc<SegmentKeys>>>,
}

impl Segments {
    pub(in crate::pool) fn new(context: Arc<PoolContext>, members: Arc<Membership>) -> Segments {
        let recent_keys = Mutex::new(LruCache::new(RECENT_KEYS));
        Segments {
            context,
            members,
            balance: Mutex::default(),
            reserved: Arc::default(),
            untidy: Mutex::default(),
            suspects: Suspects::default(),
            recent_keys,
        }
    }

    pub fn stripe(&self, descriptor: Descriptor) -> Stripe {
        let derive = || Arc::new(SegmentKeys::new(&self.context.key, &descriptor.id.0));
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
        let id = SegmentId(self.context.entropy.array());
        self.reserved.lock().insert(id);
        Reservation { id, all: self.reserved.clone() }
    }

    pub fn is_reserved(&self, id: SegmentId) -> bool {
        self.reserved.lock().contains(&id) && !sabotage::is_on(Bug::SweepsUncommittedSegments)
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

    /// The caller has claimed a term.
    pub(in crate::pool) fn write(
        &self,
        reservation: &Reservation,
        params: Params,
        payload: &[u8],
    ) -> Result<Descriptor> {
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
        let usually_read =
            descriptor.members_of(Roles::below(params.n().min(params.k() + self.context.settings.liars)));
        let delivery = Delivery { needed, usually_read, guard: None };
        let Delivered { holders, was_full } = self.deliver(descriptor.id, shards.collect(), delivery);
        if holders.len() < needed {
            self.remove(holders.iter().map(|member| (member, descriptor.id)), None);
            return Err(if was_full { Error::Full } else { Error::NotDurable });
        }
        let mut table = self.members.table();
        (descriptor.members() - holders).iter().for_each(|member| table.note_missed_shard(member));
        Ok(descriptor)
    }

    /// Stores verified shards of a segment that exists, and returns the members that took theirs.
    pub fn put(&self, id: SegmentId, mut shards: Vec<(MemberId, Buffer)>) -> Members {
        let writable = self.members.writable();
        shards.retain(|(member, _)| writable.contains(*member));
        // A successor may have put another role of this segment there.
        let guard = Some(self.members.guard());
        self.deliver(id, shards, Delivery { needed: 0, usually_read: Members::EMPTY, guard }).holders
    }

    fn deliver(&self, id: SegmentId, shards: Vec<(MemberId, Buffer)>, delivery: Delivery) -> Delivered {
        let mut batch = Batch::new();
        for (member, shard) in shards {
            let Some(handle) = self.members.table().handle(member).cloned() else { continue };
            let (guard, expected) = (delivery.guard.clone(), handle.expected);
            let stays_cached = shard.len() < LARGE_SHARD || delivery.usually_read.contains(member);
            batch.submit((member, handle.location, shard.len() as u64), &handle.drive, Lane::Write, move |backing| {
                guarded(guard, backing, expected, |expected| backing.put(expected, Name::Shard(id), &shard))?;
                if !stays_cached {
                    backing.uncache(expected, id);
                }
                Ok(())
            });
        }
        let results = batch.finish(|done| done.len() >= delivery.needed);
        let (mut table, mut delivered) = (self.members.table(), Delivered { holders: Members::EMPTY, was_full: false });
        for ((member, location, len), result) in results {
            match result {
                Ok(()) => {
                    delivered.holders.insert(member);
                    table.spend(location, len.next_multiple_of(4096));
                }
                Err(error) if backing::is_full(&error) => {
                    delivered.was_full = true;
                    table.spend(location, u64::MAX);
                }
                Err(error) => table.note_write_error(member, &error),
            }
        }
        delivered
    }

    /// Deletes shards that no commit needs. What cannot be deleted now, a later survey finds.
    pub fn delete(&self, shards: impl IntoIterator<Item = (MemberId, SegmentId)>) {
        self.remove(shards, Some(self.members.guard()));
    }

    fn remove(&self, shards: impl IntoIterator<Item = (MemberId, SegmentId)>, guard: Option<Guard>) {
        let mut by_member: BTreeMap<MemberId, Vec<SegmentId>> = BTreeMap::new();
        shards.into_iter().for_each(|(member, id)| by_member.entry(member).or_default().push(id));
        let (mut batch, writable) = (Batch::new(), self.members.writable());
        let handles = self.members.table().handles(writable);
        for (member, ids) in by_member {
            let Some(handle) = handles.get(&member) else {
                self.untidy.lock().insert(member);
                continue;
            };
            for ids in ids.chunks(DELETIONS_A_JOB).map(<[SegmentId]>::to_vec) {
                let (guard, expected) = (guard.clone(), handle.expected);
                batch.submit(member, &handle.drive, Lane::Write, move |backing| {
                    let delete = |expected| ids.iter().try_for_each(|&id| backing.delete(expected, Name::Shard(id)));
                    guarded(guard, backing, expected, delete)
                });
            }
        }
        for (member, result) in batch.finish(|_| true) {
            if let Err(error) = result {
                self.untidy.lock().insert(member);
                self.members.table().note_write_error(member, &error);
            }
        }
    }

    /// Whether a survey would find shards to delete that could not be deleted in their time.
    pub fn has_leftovers(&self) -> bool {
        let writable = self.members.writable();
        !(*self.untidy.lock() & writable).is_empty()
    }

    /// A survey begins, which will find those.
    pub fn forget_leftovers(&self) {
        let (writable, mut untidy) = (self.members.writable(), self.untidy.lock());
        *untidy = *untidy - writable;
    }

    /// The shards in one subdirectory of each member that answers, sorted. With `tidy`, unfinished files go.
    pub(in crate::pool) fn list(&self, subdir: u8, tidy: bool) -> BTreeMap<MemberId, Vec<SegmentId>> {
        let table = self.members.table();
        let handles = table.handles(table.readable(PATIENCE));
        drop(table);
        let mut batch = Batch::new();
        for (member, handle) in handles {
            let (expected, is_set_up) = (handle.expected, handle.is_set_up);
            batch.submit(member, &handle.drive, Lane::Bulk, move |backing| {
                let mut ids = match backing.list(expected, subdir, tidy && is_set_up) {
                    Err(_) if !is_set_up => Vec::new(),
                    listed => listed?,
                };
                ids.retain(|id| id.subdir() == subdir);
                ids.sort_unstable();
                ids.dedup();
                Ok(ids)
            });
        }
        let mut listed = BTreeMap::new();
        for (member, result) in batch.finish(|_| true) {
            match result {
                Ok(ids) => _ = listed.insert(member, ids),
                Err(error) => self.members.table().note_read_error(member, &error),
            }
        }
        listed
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
