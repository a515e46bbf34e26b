//! The segments of an open pool: their ids, and reading, mending and deleting their shards.

use std::collections::{BTreeMap, BTreeSet};
use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use crate::base::sync::Mutex;
use crate::base::sync::Rank;
use lru::LruCache;

use super::cache_dir::CacheDir;
use super::cached;
use super::gather::Gather;
use super::packing::read_contents;
use super::placement::{self, Balance, Room};
use super::read::Reader;
use super::remains::Remains;
use super::staging::{Staging, guarded};
use super::stripe::Stripe;
use super::suspects::Suspects;
use super::undeleted::Undeleted;
use crate::backing::{Batch, GIVE_UP, Lane, Name, PATIENCE, SegmentId};
use crate::base::buffer::Buffer;
use crate::base::error::Result;
use crate::base::sabotage::{self, Bug};
use crate::code::{Params, Roles, code_for};
use crate::crypto::{Digest, KeyEpoch, Keyring, SegmentKeys};
use crate::pool::context::{PoolContext, Settings};
use crate::pool::members::{Guard, Membership};
use crate::pool::records::{BLOCK, Copies, Descriptor, MemberId, Members, shards_needed};

const RECENT_KEYS: NonZeroUsize = NonZeroUsize::new(256).unwrap();
/// Jobs are short, so that other requests get their turn. On a far backing each job costs round trips of its own.
const DELETIONS_A_JOB: [usize; 2] = [8, 32];

/// All that a segment's keys depend on: its id, its key epoch, its length, its purpose, and whether it is packed.
type KeyInputs = (SegmentId, KeyEpoch, u32, u8, bool);

struct Ids {
    next_counter: u64,
    reserved: BTreeSet<SegmentId>,
}

/// A fresh segment id. While it lives, the shards of that segment and its twin are not taken for leftovers.
pub struct Reservation {
    pub id: SegmentId,
    pub key_epoch: KeyEpoch,
    all: Arc<Mutex<Ids>>,
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.all.lock().reserved.remove(&self.id);
    }
}

pub struct Segments {
    context: Arc<PoolContext>,
    members: Arc<Membership>,
    balance: Mutex<Balance>,
    ids: Arc<Mutex<Ids>>,
    pub undeleted: Arc<Undeleted>,
    suspects: Suspects,
    cache_dir: OnceLock<CacheDir>,
    /// Deriving them takes as long as opening a block.
    recent_keys: Mutex<LruCache<KeyInputs, Arc<SegmentKeys>>>,
}

impl Segments {
    pub(in crate::pool) fn new(context: Arc<PoolContext>, members: Arc<Membership>, next_counter: u64) -> Segments {
        let recent_keys = Mutex::new(LruCache::new(RECENT_KEYS));
        Segments {
            context,
            members,
            balance: Mutex::default(),
            ids: Arc::new(Mutex::new(Ids { next_counter, reserved: BTreeSet::new() })),
            undeleted: Arc::default(),
            suspects: Suspects::default(),
            cache_dir: OnceLock::new(),
            recent_keys,
        }
    }

    pub(super) fn members(&self) -> &Membership {
        &self.members
    }

    pub(super) fn settings(&self) -> &Settings {
        &self.context.settings
    }

    pub(super) fn keyring(&self) -> &Keyring {
        &self.context.keys
    }

    fn keys_of(&self, descriptor: &Descriptor) -> Arc<SegmentKeys> {
        let Descriptor { id, key_epoch, len, purpose, is_packed, .. } = *descriptor;
        let derive = || Arc::new(Stripe::keys_for(self.keyring(), descriptor));
        self.recent_keys.lock().get_or_insert((id, key_epoch, len, purpose as u8, is_packed), derive).clone()
    }

    pub fn stripe(&self, descriptor: Descriptor) -> Stripe {
        Stripe { code: code_for(descriptor.params), keys: self.keys_of(&descriptor), descriptor }
    }

    pub(super) fn shards_of(&self, stripe: &Stripe, payload: &[u8]) -> (Vec<Buffer>, Vec<Digest>) {
        stripe.encode_and_digest(payload, &self.context.entropy)
    }

    /// Fills `into` with the contents from `offset` on: right bytes, or an error.
    pub fn read(&self, stripe: &Stripe, offset: u64, into: &mut [u8]) -> Result<()> {
        read_contents(&stripe.descriptor, offset, into, |offset, into| self.read_payload(stripe, offset, into))
    }

    /// As [`Self::read`], for a pass over much data: neither the page cache nor the cache directory keeps any of it.
    pub fn read_once(&self, stripe: &Stripe, offset: u64, into: &mut [u8]) -> Result<()> {
        let reader = Reader { leaves_the_page_cache: true, ..self.reader() };
        read_contents(&stripe.descriptor, offset, into, |offset, into| reader.read(stripe, offset, into))
    }

    fn reader(&self) -> Reader<'_> {
        Reader {
            members: &self.members,
            suspects: &self.suspects,
            settings: &self.context.settings,
            leaves_the_page_cache: false,
        }
    }

    /// As [`Self::read`], for the payload.
    pub fn read_payload(&self, stripe: &Stripe, offset: u64, into: &mut [u8]) -> Result<()> {
        let reader = self.reader();
        match self.cache_dir.get() {
            Some(cache) => cached::read(cache, stripe, offset, into, |offset, into| reader.read(stripe, offset, into)),
            None => reader.read(stripe, offset, into),
        }
    }

    pub fn use_cache_dir(&self, cache: CacheDir) {
        self.cache_dir.get_or_init(|| cache);
    }

    /// Puts a new segment's payload there.
    pub(super) fn remember(&self, descriptor: &Descriptor, payload: &[u8]) {
        self.cache_dir.get().inspect(|cache| cached::store(cache, &self.stripe(descriptor.clone()), 0, payload));
    }

    /// It is no longer in use.
    pub fn forget(&self, id: SegmentId) {
        self.cache_dir.get().inspect(|cache| cache.remove(id));
    }

    /// As [`Self::read`], with each block from whichever copy has it.
    pub fn read_copies(&self, copies: &Copies, offset: u64, into: &mut [u8]) -> Result<()> {
        let from_either = |offset: u64, into: &mut [u8]| {
            let mut read = |copy: &Descriptor| self.read(&self.stripe(copy.clone()), offset, into);
            read(&copies.first).or_else(|error| copies.twin.as_ref().map_or(Err(error), read))
        };
        let (outcome, first) = (from_either(offset, into), BLOCK - offset as usize % BLOCK);
        if outcome.is_ok() || copies.twin.is_none() || into.len() <= first {
            return outcome;
        }
        let (start, rest) = into.split_at_mut(first);
        from_either(offset, start)?;
        (offset + first as u64..)
            .step_by(BLOCK)
            .zip(rest.chunks_mut(BLOCK))
            .try_for_each(|(at, block)| from_either(at, block))
    }

    /// Reads all of its shards that are there.
    pub fn remains(&self, descriptor: &Descriptor) -> Remains {
        let stripe = self.stripe(descriptor.clone());
        let mut gather = Gather::of_whole_shards(&self.members, &stripe, GIVE_UP);
        gather.wait_for_all(GIVE_UP);
        stripe.remains(&gather.rows, self.context.settings.liars)
    }

    /// Asks for a segment to be examined, and counts `corrupt` and `absent` shards against their members.
    pub fn suspect(&self, descriptor: &Descriptor, corrupt: Roles, absent: Roles) {
        self.suspects.add(&self.members, descriptor, corrupt, absent);
    }

    /// Makes it a suspect, and blames no member.
    pub fn have_examined(&self, id: SegmentId) {
        self.suspects.add_unblamed(&self.members, id);
    }

    /// Each with the members that have been blamed.
    pub fn suspects(&self) -> BTreeMap<SegmentId, Members> {
        self.suspects.all()
    }

    pub fn clear_suspect(&self, id: SegmentId, is_lost: bool) {
        self.suspects.remove(id, is_lost);
    }

    pub fn room(&self) -> Room {
        placement::room(&self.members.table())
    }

    pub fn room_for_a_copy(&self) -> u64 {
        placement::room_for_a_copy(&self.members.table())
    }

    pub fn quorum_room(&self) -> placement::QuorumRoom {
        placement::QuorumRoom::of(&self.members.table())
    }

    pub fn room_on_a_quorum(&self) -> u64 {
        self.quorum_room().payload()
    }

    /// The one of `members` with the most free space, if that takes `bytes` more.
    pub fn roomiest(&self, members: Members, bytes: u64) -> Option<MemberId> {
        let table = self.members.table();
        self.balance.lock().roomiest(&table, members, bytes)
    }

    /// Whether `member` may be given a shard that it lacks. Its drive may be a new one, and too small, and data must not take the
    /// room that deleting needs.
    pub fn may_fill_a_gap(&self, descriptor: &Descriptor, member: MemberId) -> bool {
        descriptor.purpose.is_metadata()
            || placement::has_room_on(&self.members.table(), member, descriptor.shard_len() as u64)
    }

    pub fn reserve(&self) -> Reservation {
        // Under this lock, so that no later id gets an earlier key.
        let table = self.members.table();
        let mut ids = self.ids.lock();
        let id = SegmentId::ordered(ids.next_counter, self.context.entropy.array());
        ids.next_counter += 1;
        ids.reserved.insert(id);
        Reservation { id, key_epoch: table.roster().sharing.epoch(), all: self.ids.clone() }
    }

    /// No later id has a counter below `counter`.
    pub fn skip_counters_to(&self, counter: u64) {
        let mut ids = self.ids.lock();
        ids.next_counter = ids.next_counter.max(counter);
    }

    /// From the lowest counter that a later commit may still add, to the next that will be given out.
    pub fn open_counters(&self) -> Range<u64> {
        let ids = self.ids.lock();
        ids.reserved.first().and_then(|id| id.counter()).unwrap_or(ids.next_counter)..ids.next_counter
    }

    pub fn is_reserved(&self, id: SegmentId) -> bool {
        let reserved = &self.ids.lock().reserved;
        (reserved.contains(&id) || reserved.contains(&id.twin())) && !sabotage::is_on(Bug::SweepsUncommittedSegments)
    }

    /// For a write to count.
    pub(in crate::pool) fn shards_needed(&self, descriptor: &Descriptor) -> usize {
        shards_needed(descriptor.params, self.context.settings.liars)
    }

    /// The members for each role, as [`Balance::place`] chooses them.
    pub(in crate::pool) fn place(
        &self,
        params: Params,
        shard_len: u64,
        available: Members,
        taken: Members,
    ) -> Vec<MemberId> {
        let table = self.members.table();
        self.balance.lock().place(&table, params, shard_len, available, taken)
    }

    /// For [`Pool::stage`](crate::pool::Pool::stage).
    pub fn staging_of_new_segments(&self) -> Staging {
        Staging::new(self.members.clone(), None)
    }

    /// For verified shards of segments that exist. A successor may have put another role of one there.
    pub fn staging_of_repairs(&self) -> Staging {
        Staging::new(self.members.clone(), Some(self.members.guard()))
    }

    /// Stores verified shards of one segment that exists, and returns the members that took theirs.
    pub fn put(&self, id: SegmentId, shards: Vec<(MemberId, Buffer)>) -> Members {
        let (mut staging, writable) = (self.staging_of_repairs(), self.members.writable());
        for (member, shard) in shards.into_iter().filter(|(member, _)| writable.contains(*member)) {
            staging.add(member, id, shard, PATIENCE);
        }
        staging.publish().shards.into_iter().map(|(member, _)| member).collect()
    }

    /// Deletes shards that no commit needs. What cannot be deleted now is noted in `undeleted`.
    /// Those from before a salvage stay until it is accepted, and a comparison finds them then.
    pub fn delete(&self, shards: impl IntoIterator<Item = (MemberId, SegmentId)>) {
        let kept_below = self.members.kept_below();
        self.remove(shards.into_iter().filter(|&(_, id)| Some(id) >= kept_below), Some(self.members.guard()));
    }

    pub(super) fn remove(&self, shards: impl IntoIterator<Item = (MemberId, SegmentId)>, guard: Option<Guard>) {
        let mut by_member: BTreeMap<MemberId, Vec<SegmentId>> = BTreeMap::new();
        shards.into_iter().for_each(|(member, id)| by_member.entry(member).or_default().push(id));
        let (mut batch, writable) = (Batch::default(), self.members.writable() - self.members.left_behind());
        let handles = self.members.table().handles(writable);
        // The first of each job that has ended, perhaps after it was given up.
        let done = Arc::new(Mutex::ranked(Rank::Deletions, BTreeSet::new()));
        for (&member, ids) in &by_member {
            let Some(handle) = handles.get(&member) else {
                self.undeleted.note(member, ids);
                continue;
            };
            for chunk in ids.chunks(DELETIONS_A_JOB[usize::from(handle.drive.backing().is_remote())]) {
                let (guard, expected, ids) = (guard.clone(), handle.expected, chunk.to_vec());
                let (undeleted, done) = (self.undeleted.clone(), done.clone());
                batch.submit((member, chunk), &handle.drive, Lane::Background, move |backing| {
                    let delete = |expected| ids.iter().try_for_each(|&id| backing.delete(expected, Name::Shard(id)));
                    guarded(guard, backing, expected, delete)?;
                    done.lock().insert((member, ids[0]));
                    undeleted.forget(member, &ids);
                    Ok(())
                });
            }
        }
        for ((member, ids), result) in batch.finish(|_| true) {
            if let Err(error) = result {
                let done = done.lock();
                if !done.contains(&(member, ids[0])) {
                    self.undeleted.note(member, ids);
                }
                drop(done);
                self.members.table().note_write_error(member, &error);
            }
        }
    }
}
