//! Shards on backings: storing, listing and deleting them.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use super::Pool;
use super::fence::Guard;
use super::roster::{MemberId, Members};
use super::segment::Descriptor;
use super::state::Seat;
use crate::backing::{self, Backing, Batch, Expected, Lane, Name, PATIENCE, SegmentId};
use crate::base::buffer::Buffer;
use crate::base::error::{Error, Result};
use crate::code::{Params, Regeneration, Roles};

const LARGE_SHARD: usize = 256 << 10;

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
        Some(guard) => guard.run(backing, expected, change),
        None => change(expected),
    }
}

impl Pool {
    pub fn reserve(&self) -> Reservation {
        let id = SegmentId(self.entropy.array());
        self.reserved.lock().insert(id);
        Reservation { id, all: self.reserved.clone() }
    }

    pub fn is_reserved(&self, id: SegmentId) -> bool {
        self.reserved.lock().contains(&id)
    }

    /// For a write to count. With `--liars`, fewer could not be read back.
    pub(super) fn shards_needed(&self, descriptor: &Descriptor) -> usize {
        descriptor.quorum().max(descriptor.params.k() + self.settings.liars)
    }

    /// Stores a segment durably, or fails. A reservation serves for one attempt only, since a second
    /// would put other random bytes under the same nonces.
    pub fn write(&self, reservation: &Reservation, params: Params, payload: &[u8]) -> Result<Descriptor> {
        self.claim()?;
        let mut state = self.state.lock();
        let params = if params.n() <= state.roster.active().len() { params } else { state.roster.params };
        let mut descriptor = Descriptor::new(reservation.id, params, payload.len());
        let (active, needed) = (state.roster.active(), self.shards_needed(&descriptor));
        let available = state.targets(|members| (members & active).len() >= needed);
        descriptor.placement = state.place(params, descriptor.shard_len() as u64, available);
        drop(state);

        let stripe = self.stripe(descriptor);
        let shards = stripe.encode(payload, &self.entropy);
        let digests = shards.iter().map(|shard| stripe.digest(shard.chunks(stripe.descriptor.row_len()))).collect();
        let descriptor = Descriptor { digests, ..stripe.descriptor };
        let shards = descriptor.placement.iter().copied().zip(shards).filter(|(member, _)| available.contains(*member));
        let usually_read = descriptor.members_of(Roles::below(params.n().min(params.k() + self.settings.liars)));
        let (holders, full) = self.put_all(descriptor.id, shards.collect(), needed, usually_read, None);
        if holders.len() < needed {
            // No commit of any writer names these, so no rival can need them.
            self.remove(holders.iter().map(|member| (member, descriptor.id)), None);
            return Err(if full { Error::Full } else { Error::NotDurable });
        }
        let mut state = self.state.lock();
        (descriptor.members() - holders).iter().for_each(|member| state.note_missed_shard(member));
        Ok(descriptor)
    }

    /// Stores verified shards, and returns the members that took theirs.
    pub fn put(&self, id: SegmentId, mut shards: Vec<(MemberId, Buffer)>) -> Members {
        let writable = self.writable();
        shards.retain(|(member, _)| writable.contains(*member));
        // A successor may have put another role of this segment there.
        self.put_all(id, shards, 0, Members::EMPTY, Some(self.guard())).0
    }

    /// Also says whether some backing was full. Large shards stay in the page cache only on the `hot` members.
    fn put_all(
        &self,
        id: SegmentId,
        shards: Vec<(MemberId, Buffer)>,
        needed: usize,
        hot: Members,
        guard: Option<Guard>,
    ) -> (Members, bool) {
        let mut batch = Batch::new();
        for (member, shard) in shards {
            let Some(seat) = self.seat(member) else { continue };
            let guard = guard.clone();
            batch.submit((member, seat.site, shard.len() as u64), &seat.drive, Lane::Write, move |backing| {
                guarded(guard, backing, seat.expected, |expected| backing.put(expected, Name::Shard(id), &shard))?;
                if shard.len() >= LARGE_SHARD && !hot.contains(member) {
                    backing.uncache(seat.expected, id);
                }
                Ok(())
            });
        }
        let results = batch.finish(|done| done.len() >= needed);
        let (mut state, mut holders, mut full) = (self.state.lock(), Members::EMPTY, false);
        for ((member, site, len), result) in results {
            match result {
                Ok(()) => {
                    holders.insert(member);
                    state.spend(site, len.next_multiple_of(4096));
                }
                Err(error) => {
                    if backing::is_full(&error) {
                        full = true;
                        state.spend(site, u64::MAX);
                    }
                    state.note_write_error(member, &error);
                }
            }
        }
        (holders, full)
    }

    /// Keeps the drives from being unmounted, as a shutdown would do, until the result is dropped. It does not wait.
    pub fn hold_drives(&self) -> impl Sized + use<> {
        let state = self.state.lock();
        let seats = state.seats(state.writable(PATIENCE));
        drop(state);
        let mut batch = Batch::new();
        for (_, seat) in seats.iter().filter(|(_, seat)| !seat.drive.backing().is_remote()) {
            batch.submit((), &seat.drive, Lane::Bulk, |backing| Ok(backing.hold()));
        }
        batch
    }

    fn seat(&self, member: MemberId) -> Option<Seat> {
        self.state.lock().seated(member).map(|(_, seat)| seat.clone())
    }

    /// Whether our latest commit is the only one that a later mount can find on top.
    pub fn may_delete(&self) -> bool {
        let state = self.state.lock();
        state.settled && !state.outdated
    }

    /// Deletes shards that no commit needs. What cannot be deleted now, a later survey finds.
    pub fn delete(&self, shards: impl IntoIterator<Item = (MemberId, SegmentId)>) {
        self.remove(shards, Some(self.guard()));
    }

    fn remove(&self, shards: impl IntoIterator<Item = (MemberId, SegmentId)>, guard: Option<Guard>) {
        let mut by_member: BTreeMap<MemberId, Vec<SegmentId>> = BTreeMap::new();
        shards.into_iter().for_each(|(member, id)| by_member.entry(member).or_default().push(id));
        let (mut batch, writable) = (Batch::new(), self.writable());
        for (member, ids) in by_member {
            let Some(seat) = self.seat(member).filter(|_| writable.contains(member)) else { continue };
            // Short jobs, so that a drive that is busy deleting does not look stalled.
            for ids in ids.chunks(16).map(<[SegmentId]>::to_vec) {
                let (guard, expected) = (guard.clone(), seat.expected);
                batch.submit(member, &seat.drive, Lane::Write, move |backing| {
                    guarded(guard, backing, expected, |expected| {
                        ids.iter().try_for_each(|&id| backing.delete(expected, Name::Shard(id)))
                    })
                });
            }
        }
        for (member, result) in batch.finish(|_| true) {
            if let Err(error) = result {
                self.state.lock().note_write_error(member, &error);
            }
        }
    }

    /// The shards in one subdirectory of each member that answers, sorted.
    pub fn list(&self, subdir: u8) -> BTreeMap<MemberId, Vec<SegmentId>> {
        let (mut batch, may_delete) = (Batch::new(), self.may_delete());
        let state = self.state.lock();
        // A successor's unfinished files are too young to be tidied, so the roots need not be read again.
        let (seats, is_ours) = (state.seats(state.readable(PATIENCE)), !state.has_seen_a_rival());
        drop(state);
        for (member, seat) in seats {
            batch.submit(member, &seat.drive, Lane::Bulk, move |backing| {
                let tidy = may_delete && seat.fit && is_ours;
                let mut ids = backing
                    .list(seat.expected, subdir, tidy)
                    .or_else(|error| if seat.fit { Err(error) } else { Ok(Vec::new()) })?;
                ids.retain(|id| id.subdir() == subdir);
                ids.sort_unstable();
                ids.dedup();
                Ok(ids)
            });
        }
        let listed = |(member, result): (MemberId, io::Result<Vec<SegmentId>>)| {
            Some((member, result.inspect_err(|error| self.note_read_error(member, error)).ok()?))
        };
        batch.finish(|_| true).into_iter().filter_map(listed).collect()
    }

    /// The members that can project their rows at the far end.
    pub fn computing(&self) -> Members {
        self.state.lock().members_that(|presence, seat| seat.drive.backing().computes() && !presence.lies)
    }

    /// `member` sent a false projection. From now on its rows are fetched as they are.
    pub fn distrust(&self, member: MemberId) {
        let mut state = self.state.lock();
        log::warn!("{} lied as a helper", state.name_of(member));
        state.note_corrupt(member);
        state.presence.entry(member).or_default().lies = true;
    }

    /// What the helpers among `members` send for a regeneration, by their position in it.
    pub fn project(&self, descriptor: &Descriptor, how: &Regeneration, members: Members) -> BTreeMap<usize, Buffer> {
        let mut batch = Batch::new();
        for (position, helper) in how.helpers.iter().enumerate() {
            let member = descriptor.member(helper.role);
            let Some(seat) = self.seat(member).filter(|_| members.contains(member)) else { continue };
            let (id, projection) = (descriptor.id, helper.projection.clone());
            let mut sent = Buffer::new(projection.height() * descriptor.row_len());
            batch.submit(position, &seat.drive, Lane::Bulk, move |backing| {
                backing.project(seat.expected, id, &projection, &mut sent).map(|()| sent)
            });
        }
        batch.finish(|_| true).into_iter().filter_map(|(position, sent)| Some((position, sent.ok()?))).collect()
    }
}
