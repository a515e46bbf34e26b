//! Space reclaim: copies the live bytes of sparse or short segments into new ones. The old ones
//! then die like any other. Changing a segment's code is the same copy.

use super::commit_view::CommitView;
use super::copier::{Copier, live_pieces};
use super::fresh::Edit;
use super::record::{Kind, Record, SHORT_CLASS, TINY_CLASS};
use super::summary::Piece;
use super::{Store, ledger};
use crate::backing::SegmentId;
use crate::base::buffer::Buffer;
use crate::base::error::{Error, Result};
use crate::base::wire::MALFORMED;
use crate::pool::{Compression, Descriptor, Fit, Payload, Purpose};

pub const MAX_VICTIMS: usize = 256;
/// An idle pool merges segments that are less than half full, once there are this many of a kind.
const MANY_SHORT: u64 = 4;

#[derive(Clone, Copy, PartialEq)]
pub enum Urgency {
    /// Programs are writing: only keep the waste from growing without end.
    Busy,
    Idle,
    /// Space is short: take whatever can be had.
    Tight,
}

/// What a round is to copy.
struct Victims {
    ids: Vec<SegmentId>,
    /// With fewer that can be read, the round would gain nothing, and so be repeated for ever.
    least: usize,
}

impl Store {
    /// One round, if one is worth it. Says whether there was one.
    pub fn compact(&self, urgency: Urgency) -> Result<bool> {
        let _tidying = self.tidying.lock();
        if self.state.lock().danger.is_some() || (urgency != Urgency::Tight && self.has_lately_lacked_room()) {
            return Ok(false);
        }
        for kind in [Kind::Pages, Kind::Data] {
            let Victims { ids, least } = self.victims(kind, urgency)?;
            if ids.len() < least {
                continue;
            }
            let last_refusal = self.state.lock().copy_refused_at;
            let copied = match self.until_durable(|| self.copy_live_bytes(&ids, least)) {
                // A deletion that waits for this has to go on without.
                Err(Error::Full) => continue,
                copied => copied?,
            };
            self.commit()?;
            // The commit may have given the copies up.
            if copied && self.state.lock().copy_refused_at == last_refusal {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Frees all the space that can be freed now, as far as a waiting writer needs.
    pub fn reclaim(&self) -> Result<()> {
        self.commit()?;
        self.pool.commits.discard_log();
        loop {
            self.outlast_readers();
            while self.delete_dead() {}
            if self.pool.has_ample_room() {
                return Ok(());
            } else if !self.commit_view().checkpoint.history.is_empty() {
                self.forget_earlier_commits()?;
            } else if !self.free_or_compact()? {
                return Ok(());
            }
        }
    }

    /// One commit that gives space back. What deleted snapshots held goes first, so that it is not copied in vain, unless
    /// freeing it has used up the room. Says whether there was one.
    fn free_or_compact(&self) -> Result<bool> {
        let is_cramped = self.pool.segments.room_on_a_quorum() < self.pool.segments.room().reserve / 4;
        Ok((is_cramped && self.compact(Urgency::Tight)?)
            || self.free_held_and_commit()?
            || (!is_cramped && self.compact(Urgency::Tight)?))
    }

    pub fn forget_earlier_commits(&self) -> Result<()> {
        self.edit(Edit::ForgetEarlier);
        self.commit()
    }

    /// Writes segments anew in the pool's present code, and under its present key. Says whether any could be.
    pub fn rewrite(&self, ids: &[SegmentId]) -> Result<bool> {
        let _tidying = self.tidying.lock();
        self.copy_out(ids)
    }

    /// Whether the pool's compression would store a segment in another way. It reads one that is raw, to find out.
    pub fn would_repack(&self, descriptor: &Descriptor) -> bool {
        let (compression, segments) = (self.pool.members.compression(), &self.pool.segments);
        if descriptor.is_packed || descriptor.purpose.is_metadata() || compression == Compression::Off {
            return descriptor.is_packed;
        }
        let mut bytes = Buffer::new(descriptor.len as usize);
        segments.read_once(&segments.stripe(descriptor.clone()), 0, &mut bytes).is_ok()
            && Payload { params: descriptor.params, purpose: Purpose::Data, bytes: &bytes, compression }.would_shrink()
    }

    fn victims(&self, kind: Kind, urgency: Urgency) -> Result<Victims> {
        let view = self.commit_view();
        let tally = view.checkpoint.totals.kinds[kind as usize];
        let (sparse_below, tiny_from) = match urgency {
            Urgency::Busy => (if tally.dead() > tally.live.saturating_add(256 << 20) { 8 } else { 0 }, 128),
            Urgency::Idle if tally.dead() < 256 << 10 => (0, 8),
            Urgency::Idle => (if tally.dead() > tally.live / 8 { TINY_CLASS } else { 8 }, 8),
            Urgency::Tight => (TINY_CLASS, 4),
        };
        let capacity = self.largest_segment(self.pool.members.params(), kind) as u64;
        let room = self.room_for_a_copy() / if kind == Kind::Pages { 2 } else { 1 };
        let kept_below = self.pool.members.kept_below();
        let pick = |classes: std::ops::Range<u8>| {
            let (mut chosen, mut live, mut stored) = (Vec::new(), 0, 0);
            let untidy = ledger::untidy(&view.ledger(), kind, classes, [0; 16], MAX_VICTIMS)?;
            for id in untidy.into_iter().filter(|&id| Some(id) >= kept_below) {
                let record = view.record(id)?.ok_or(MALFORMED)?;
                if live + u64::from(record.live) > capacity && !chosen.is_empty() {
                    break;
                } else if stored + u64::from(record.live_weight) <= room {
                    (live, stored) = (live + u64::from(record.live), stored + u64::from(record.live_weight));
                    chosen.push(id);
                }
            }
            Ok::<_, Error>(chosen)
        };
        let sparse = pick(0..sparse_below)?;
        if !sparse.is_empty() {
            return Ok(Victims { ids: sparse, least: 1 });
        }
        if tally.tiny >= tiny_from {
            // Merging has to lessen their number, or it would never end.
            let tiny = pick(TINY_CLASS..TINY_CLASS + 1)?;
            return Ok(if tiny.len() > 2 {
                Victims { ids: tiny, least: 3 }
            } else {
                Victims { ids: pick(0..TINY_CLASS)?, least: 1 }
            });
        }
        if urgency != Urgency::Idle || tally.short < MANY_SHORT {
            return Ok(Victims { ids: Vec::new(), least: 1 });
        }
        // In a small pool no two may fit a segment.
        let short = pick(SHORT_CLASS..SHORT_CLASS + 1)?;
        let is_packed =
            |id: &SegmentId| view.segment(*id).is_ok_and(|found| found.is_some_and(|found| found.is_packed));
        // Without compression, what is packed and what is not go into two segments.
        let stay_apart = self.pool.members.compression() == Compression::Off
            && short.iter().any(is_packed)
            && !short.iter().all(is_packed);
        Ok(Victims { ids: short, least: 2 + usize::from(stay_apart) })
    }

    pub(super) fn copy_out(&self, victims: &[SegmentId]) -> Result<bool> {
        let copied = self.until_durable(|| self.copy_live_bytes(victims, 1))?;
        // The ledger's own segments are not in it; a commit moves their pages.
        self.edit(Edit::Refresh);
        self.commit().map(|()| copied)
    }

    /// Says whether at `least` so many could be read. Otherwise it copies none.
    fn copy_live_bytes(&self, victims: &[SegmentId], least: usize) -> Result<bool> {
        let (view, mut copier, mut copied) = (self.commit_view(), Copier::new(self, Fit::Everywhere), 0);
        let outcome = victims.iter().try_for_each(|&id| {
            // A twin goes with its first, and what is lost cannot be copied.
            let Some(record) = view.record(id)?.filter(|record| record.live > 0 && record.loss.is_none()) else {
                return Ok(());
            };
            copier.take_from(&record.descriptor);
            match live_bytes(self, &view, &record) {
                Ok(pieces) => {
                    pieces.iter().try_for_each(|(piece, bytes)| copier.add(*piece, bytes)).map(|()| copied += 1)
                }
                // It stays where it is, and the failed read has asked for it to be examined.
                Err(Error::Unreadable(_)) => Ok(()),
                Err(error) => Err(error),
            }
        });
        drop(view);
        if outcome.is_ok() && copied < least {
            copier.abandon();
            return Ok(false);
        }
        copier.finish(outcome).map(|()| true)
    }
}

/// The live bytes of a segment.
fn live_bytes(store: &Store, view: &CommitView, record: &Record) -> Result<Vec<(Piece, Vec<u8>)>> {
    let (copies, segments) = (view.copies_of(&record.descriptor)?, &store.pool.segments);
    let read = |offset: u64, into: &mut [u8]| match record.kind {
        Kind::Data => segments.read_once(&segments.stripe(copies.first.clone()), offset, into),
        Kind::Pages => segments.read_copies(&copies, offset, into),
    };
    let pieces = live_pieces(view, record, read)?;
    // One long read beats many short ones, but damage to dead bytes must not stop us.
    let mut whole = (pieces.len() > 16).then(|| vec![0; record.written() as usize]);
    whole.take_if(|whole| read(0, whole).is_err());
    let bytes_of = |(offset, piece): (u64, Piece)| {
        let known = whole.as_ref().and_then(|whole| whole.get(offset as usize..)?.get(..piece.span.len as usize));
        let mut bytes = known.map_or_else(|| vec![0; piece.span.len as usize], <[u8]>::to_vec);
        known.map_or_else(|| read(offset, &mut bytes), |_| Ok(())).map(|()| (piece, bytes))
    };
    pieces.into_iter().map(bytes_of).collect()
}
