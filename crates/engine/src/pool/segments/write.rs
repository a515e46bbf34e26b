//! Stores new segments: metadata twice, and all else once. The caller has claimed a term.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use super::packing;
use super::shards::{Reservation, Segments};
use super::staging::Staging;
use super::straggler::finish_without_a_straggler;
use crate::backing::{self, Backing, Batch, Drive, Expected, GIVE_UP, Lane, Name, PATIENCE, SegmentId};
use crate::base::buffer::Buffer;
use crate::base::error::{Error, Result};
use crate::code::{Params, Roles};
use crate::pool::members::Handle;
use crate::pool::records::{Compression, Copies, Descriptor, MemberId, Members, Purpose};

const LARGE_SHARD: usize = 256 << 10;

/// What a new segment is to hold.
#[derive(Clone, Copy)]
pub struct Payload<'a> {
    pub params: Params,
    pub purpose: Purpose,
    pub bytes: &'a [u8],
    pub compression: Compression,
}

impl<'a> Payload<'a> {
    pub fn raw(params: Params, purpose: Purpose, bytes: &'a [u8]) -> Payload<'a> {
        Payload { params, purpose, bytes, compression: Compression::Off }
    }

    /// Whether compression would be worth its while.
    pub fn would_shrink(self) -> bool {
        packing::pack(self.bytes, self.compression).is_some()
    }
}

/// Whether a segment counts though some backing had no room for its shard.
#[derive(Clone, Copy, PartialEq)]
pub enum Fit {
    /// It does not, since it replaces one that has a shard there. A member that is behind is the exception: nobody counts
    /// on it, and deleting the old segments may be the only way to give it room.
    Everywhere,
    /// It does: what it holds is in greater danger now.
    OnAQuorum,
}

/// For the members that can take theirs.
type Shards = Vec<(MemberId, Buffer)>;
/// Returns what has to be held until the shard is durable.
type StoreShard = fn(&dyn Backing, NewShard, &[u8]) -> io::Result<Option<OwnedFd>>;

/// One shard of a new segment, and where it goes.
#[derive(Clone, Copy)]
pub(super) struct NewShard {
    pub id: SegmentId,
    pub member: MemberId,
    location: usize,
    pub expected: Expected,
    stays_cached: bool,
}

impl NewShard {
    /// For one that has been synced.
    pub fn leave_the_cache(self, backing: &dyn Backing) {
        if !self.stays_cached && !backing.is_remote() {
            backing.uncache(self.expected, Name::Shard(self.id));
        }
    }
}

/// A shard that its drive has taken.
pub(super) struct Taken {
    pub shard: NewShard,
    pub drive: Arc<Drive>,
    /// See [`Backing::stage_awaited`]. Closing it after its file was deleted would wait for the drive.
    pub hold: Option<OwnedFd>,
}

/// A new segment that enough drives have taken.
pub(super) struct Sent {
    pub copies: Copies,
    pub taken: Vec<Taken>,
    pub failed: Vec<(NewShard, io::Error)>,
}

impl Sent {
    pub fn holders(&self, copy: &Descriptor) -> Members {
        self.taken.iter().filter(|taken| taken.shard.id == copy.id).map(|taken| taken.shard.member).collect()
    }
}

impl Segments {
    /// Hands each copy to `send` as soon as it is encoded. It will go out on `lane`.
    fn encode(
        &self,
        reservation: &Reservation,
        payload: Payload,
        lane: Lane,
        mut send: impl FnMut(&Descriptor, Shards),
    ) -> Copies {
        let (roster, Reservation { id, key_epoch, .. }) = (self.members().roster(), reservation);
        let (id, key_epoch) = (*id, *key_epoch);
        let (active, Payload { params, purpose, bytes, compression }) = (roster.active(), payload);
        let params = if params.n() <= active.len() { params } else { roster.params };
        let (packed, frames) = packing::pack(bytes, compression).unzip();
        let (bytes, frames) = (packed.as_deref().unwrap_or(bytes), frames.map(Arc::new));
        let mut encode = |mut descriptor: Descriptor, taken: Members| {
            let needed = self.shards_needed(&descriptor);
            let (table, enough) = (self.members().table(), |members: Members| (members & active).len() >= needed);
            // Background work can wait for a slow member, and must not replace a whole segment by a lesser one.
            let available = if lane == Lane::Write { table.quick_targets(enough) } else { table.targets(enough) };
            drop(table);
            descriptor.placement = self.place(params, descriptor.shard_len() as u64, available, taken);
            self.members().note_placement(descriptor.members());
            let stripe = self.stripe(descriptor);
            let (shards, digests) = self.shards_of(&stripe, bytes);
            let descriptor = Descriptor { digests, ..stripe.descriptor };
            let placed = descriptor.placement.iter().copied().zip(shards);
            send(&descriptor, placed.filter(|(member, _)| available.contains(*member)).collect());
            descriptor
        };
        if purpose.is_metadata() {
            // The twin takes up a counter too, which bounds the files in a folder.
            drop(self.reserve());
        }
        let blank = Descriptor {
            is_packed: frames.is_some(),
            frames,
            key_epoch,
            ..Descriptor::new(id, params, purpose, bytes.len())
        };
        let first = encode(blank.clone(), Members::EMPTY);
        if purpose.is_metadata() {
            self.remember(&first, bytes);
        }
        let twin = Descriptor { id: id.twin(), is_twin: true, ..blank };
        Copies { twin: purpose.is_metadata().then(|| encode(twin, first.members())), first }
    }

    pub(in crate::pool) fn write(&self, reservation: &Reservation, payload: Payload) -> Result<Copies> {
        let sent = self.send(reservation, payload, |backing, shard, bytes| {
            backing.put(shard.expected, Name::Shard(shard.id), bytes)?;
            shard.leave_the_cache(backing);
            Ok(None)
        })?;
        sent.copies.iter().for_each(|copy| self.note_missed(copy, sent.holders(copy)));
        Ok(sent.copies)
    }

    /// Has `store` run for each shard. Fails, and takes them back, unless enough members took theirs.
    pub(super) fn send(&self, reservation: &Reservation, payload: Payload, store: StoreShard) -> Result<Sent> {
        let (mut batch, mut drives) = (Batch::default(), BTreeMap::new());
        let copies = self.encode(reservation, payload, Lane::Write, |descriptor, shards| {
            let Descriptor { id, params, is_twin, .. } = *descriptor;
            let usually_read = descriptor.members_of(Roles::below(params.n().min(params.k() + self.settings().liars)));
            for (member, bytes) in shards {
                let Some(Handle { drive, expected, location, .. }) = self.members().table().handle(member).cloned()
                else {
                    continue;
                };
                let stays_cached = bytes.len() < LARGE_SHARD || (usually_read.contains(member) && !is_twin);
                let shard = NewShard { id, member, location, expected, stays_cached };
                batch.submit(shard, &drive, Lane::Write, move |backing| store(backing, shard, &bytes));
                drives.insert(location, drive);
            }
        });
        let enough = |done: &[NewShard]| {
            copies
                .iter()
                .all(|copy| done.iter().filter(|shard| shard.id == copy.id).count() >= self.shards_needed(copy))
        };
        // A small shard takes a round trip, however thin the line is.
        let results = match copies.first.shard_len() >= LARGE_SHARD {
            true => finish_without_a_straggler(self.members(), batch, |shard| shard.member, &copies, enough),
            false => batch.finish(enough),
        };
        let mut sent = Sent { copies, taken: Vec::new(), failed: Vec::new() };
        for (shard, result) in results {
            match result {
                Ok(hold) => {
                    let len = sent.copies.first.shard_len() as u64;
                    self.members().table().spend(shard.location, len.next_multiple_of(4096));
                    sent.taken.push(Taken { shard, drive: drives[&shard.location].clone(), hold });
                }
                Err(error) => {
                    self.note_failure(shard, &error);
                    sent.failed.push((shard, error));
                }
            }
        }
        self.keep_or_take_back(std::slice::from_mut(&mut sent)).map(|()| sent)
    }

    pub(super) fn note_failure(&self, shard: NewShard, error: &io::Error) {
        self.members().table().note_refused_shard(shard.member, shard.location, error);
    }

    /// Fails, and removes all of them, unless each has enough holders.
    pub(super) fn keep_or_take_back(&self, all: &mut [Sent]) -> Result<()> {
        let was_full = all.iter().flat_map(|sent| &sent.failed).any(|(_, error)| backing::is_full(error));
        let check = |sent: &Sent| {
            sent.copies.iter().try_for_each(|copy| self.check_holders(copy, sent.holders(copy), was_full))
        };
        let outcome = all.iter().try_for_each(check);
        if outcome.is_err() {
            // A write that was not answered may still land.
            all.iter()
                .flat_map(|sent| &sent.failed)
                .for_each(|(shard, _)| self.undeleted.note(shard.member, &[shard.id]));
            let taken = all.iter_mut().flat_map(|sent| sent.taken.drain(..));
            self.remove(taken.map(|taken| (taken.shard.member, taken.shard.id)).collect::<Vec<_>>(), None);
        }
        outcome
    }

    fn check_holders(&self, descriptor: &Descriptor, holders: Members, was_full: bool) -> Result<()> {
        if holders.len() < self.shards_needed(descriptor) {
            return Err(if was_full { Error::Full } else { Error::NotDurable });
        }
        Ok(())
    }

    pub(super) fn note_missed(&self, descriptor: &Descriptor, holders: Members) {
        let (mut table, id) = (self.members().table(), descriptor.id.min(descriptor.id.twin()));
        (descriptor.members() - holders).iter().for_each(|member| table.note_missed_shard(member, id));
    }

    pub(in crate::pool) fn stage(&self, staging: &mut Staging, reservation: &Reservation, payload: Payload) -> Copies {
        self.encode(reservation, payload, Lane::Background, |descriptor, shards| {
            for (member, shard) in shards {
                let are_others_enough =
                    (descriptor.members() & self.members().writable()).len() >= self.shards_needed(descriptor);
                staging.add(member, descriptor.id, shard, if are_others_enough { PATIENCE } else { GIVE_UP });
            }
        })
    }

    /// Makes all the new segments that were staged durable, or fails.
    pub fn publish(&self, staging: Staging, segments: &[&Descriptor], fit: Fit) -> Result<()> {
        let needed: Vec<_> =
            segments.iter().map(|descriptor| (descriptor.id, self.shards_needed(descriptor))).collect();
        let published = staging.publish_at_least(&needed);
        if fit == Fit::Everywhere && published.full.iter().any(|member| !self.members().table().is_behind(member)) {
            return Err(Error::Full);
        }
        segments.iter().try_for_each(|descriptor| {
            let held = descriptor.shards().filter(|shard| published.shards.contains(shard));
            let holders = held.map(|(member, _)| member).collect();
            self.check_holders(descriptor, holders, !published.full.is_empty())
                .map(|()| self.note_missed(descriptor, holders))
        })
    }
}
