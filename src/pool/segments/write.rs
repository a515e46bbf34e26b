//! Stores new segments: metadata twice, and all else once. The caller has claimed a term.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::packing;
use super::shards::{Reservation, Segments};
use super::staging::Staging;
use crate::backing::{self, Batch, GIVE_UP, Lane, Name, PATIENCE, SegmentId};
use crate::base::buffer::Buffer;
use crate::base::error::{Error, Result};
use crate::code::{Params, Roles};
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

/// For the members that can take theirs.
type Shards = Vec<(MemberId, Buffer)>;

impl Segments {
    /// Hands each copy to `send` as soon as it is encoded.
    fn encode(&self, reservation: &Reservation, payload: Payload, mut send: impl FnMut(&Descriptor, Shards)) -> Copies {
        let (roster, Reservation { id, key_epoch, .. }) = (self.members().roster(), reservation);
        let (id, key_epoch) = (*id, *key_epoch);
        let (active, Payload { params, purpose, bytes, compression }) = (roster.active(), payload);
        let params = if params.n() <= active.len() { params } else { roster.params };
        let (packed, frames) = packing::pack(bytes, compression).unzip();
        let (bytes, frames) = (packed.as_deref().unwrap_or(bytes), frames.map(Arc::new));
        let mut encode = |mut descriptor: Descriptor, taken: Members| {
            let needed = self.shards_needed(&descriptor);
            let available = self.members().table().targets(|members| (members & active).len() >= needed);
            descriptor.placement = self.place(params, descriptor.shard_len() as u64, available, taken);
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
        let mut batch = Batch::new();
        let copies = self.encode(reservation, payload, |descriptor, shards| {
            let Descriptor { id, params, is_twin, .. } = *descriptor;
            let usually_read = descriptor.members_of(Roles::below(params.n().min(params.k() + self.settings().liars)));
            for (member, shard) in shards {
                let Some(handle) = self.members().table().handle(member).cloned() else { continue };
                let stays_cached = shard.len() < LARGE_SHARD || (usually_read.contains(member) && !is_twin);
                batch.submit((id, member, handle.location), &handle.drive, Lane::Write, move |backing| {
                    backing.put(handle.expected, Name::Shard(id), &shard)?;
                    if !stays_cached {
                        backing.uncache(handle.expected, id);
                    }
                    Ok(())
                });
            }
        });
        let mut unanswered: Vec<(MemberId, SegmentId)> =
            batch.outstanding().map(|(id, member, _)| (member, id)).collect();
        let results = batch.finish(|done| {
            copies.iter().all(|copy| done.iter().filter(|key| key.0 == copy.id).count() >= self.shards_needed(copy))
        });

        let (mut table, mut was_full) = (self.members().table(), false);
        let mut holders: BTreeMap<SegmentId, Members> = copies.iter().map(|copy| (copy.id, Members::EMPTY)).collect();
        for ((id, member, location), result) in results {
            match result {
                Ok(()) => {
                    holders.entry(id).or_default().insert(member);
                    unanswered.retain(|&shard| shard != (member, id));
                    table.spend(location, (copies.first.shard_len() as u64).next_multiple_of(4096));
                }
                Err(error) if backing::is_full(&error) => {
                    was_full = true;
                    table.spend(location, u64::MAX);
                }
                Err(error) => table.note_write_error(member, &error),
            }
        }
        drop(table);
        let outcome = copies.iter().try_for_each(|copy| self.conclude(copy, holders[&copy.id], was_full));
        if outcome.is_err() {
            // A write that was not answered may still land.
            unanswered.into_iter().for_each(|(member, id)| self.undeleted.note(member, &[id]));
            self.remove(holders.into_iter().flat_map(|(id, took)| took.iter().map(move |member| (member, id))), None);
        }
        outcome.map(|()| copies)
    }

    /// Fails unless enough members hold a new segment.
    fn conclude(&self, descriptor: &Descriptor, holders: Members, was_full: bool) -> Result<()> {
        if holders.len() < self.shards_needed(descriptor) {
            return Err(if was_full { Error::Full } else { Error::NotDurable });
        }
        let mut table = self.members().table();
        let id = descriptor.id.min(descriptor.id.twin());
        (descriptor.members() - holders).iter().for_each(|member| table.note_missed_shard(member, id));
        Ok(())
    }

    pub(in crate::pool) fn stage(&self, staging: &mut Staging, reservation: &Reservation, payload: Payload) -> Copies {
        self.encode(reservation, payload, |descriptor, shards| {
            for (member, shard) in shards {
                let are_others_enough =
                    (descriptor.members() & self.members().writable()).len() >= self.shards_needed(descriptor);
                staging.add(member, descriptor.id, shard, if are_others_enough { PATIENCE } else { GIVE_UP });
            }
        })
    }

    /// Makes all the new segments that were staged durable, or fails.
    pub fn publish(&self, staging: Staging, segments: &[&Descriptor]) -> Result<()> {
        let needed: Vec<_> =
            segments.iter().map(|descriptor| (descriptor.id, self.shards_needed(descriptor))).collect();
        let published = staging.publish_at_least(&needed);
        segments.iter().try_for_each(|descriptor| {
            let holders = descriptor.shards().filter(|shard| published.shards.contains(shard));
            self.conclude(descriptor, holders.map(|(member, _)| member).collect(), published.was_full)
        })
    }
}
