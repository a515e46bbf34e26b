//! Space reclaim: copies the live bytes of sparse or short segments into new ones. The old ones
//! then die like any other. Changing a segment's code is the same copy.

use std::sync::Arc;

use super::commit_view::CommitView;
use super::ledger::{self, Edit, Fresh, Kind, LISTED_SPAN, Origin, Record, SHORT_CLASS, TINY_CLASS};
use crate::code::Params;
use crate::pool::{Descriptor, Staging};

use super::{Span, Store};
use crate::backing::SegmentId;
use crate::base::error::{Error, Result};
use crate::base::wire::{self, MALFORMED};

const MAX_VICTIMS: usize = 256;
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

impl Store {
    /// One round, if one is worth it. Says whether there was one.
    pub fn compact(&self, urgency: Urgency) -> Result<bool> {
        let _tidying = self.tidying.lock();
        if self.state.lock().danger.is_some() {
            return Ok(false);
        }
        for kind in [Kind::Pages, Kind::Data] {
            let victims = self.victims(kind, urgency)?;
            if !victims.is_empty() && self.copy_out(&victims)? {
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
            self.pool.watch();
            let room = self.pool.segments.room();
            if room.free > room.reserve || !self.compact(Urgency::Tight)? {
                return Ok(());
            }
        }
    }

    /// Writes segments anew in the pool's present code. Says whether any could be.
    pub fn rewrite(&self, ids: &[SegmentId]) -> Result<bool> {
        let _tidying = self.tidying.lock();
        // The ledger's own segments are not in it; a commit moves their pages.
        self.edit(Edit::Refresh);
        self.copy_out(ids)
    }

    fn victims(&self, kind: Kind, urgency: Urgency) -> Result<Vec<SegmentId>> {
        let view = self.commit_view();
        let tally = view.checkpoint.totals.kinds[kind as usize];
        let (sparse_below, tiny_from) = match urgency {
            Urgency::Busy => (if tally.dead() > tally.live.saturating_add(256 << 20) { 8 } else { 0 }, 128),
            Urgency::Idle if tally.dead() < 256 << 10 => (0, 8),
            Urgency::Idle => (if tally.dead() > tally.live / 8 { TINY_CLASS } else { 8 }, 8),
            Urgency::Tight => (TINY_CLASS, 4),
        };
        let capacity = self.largest_segment(self.pool.members.params()) as u64;
        let pick = |classes: std::ops::Range<u8>| {
            let (mut chosen, mut live) = (Vec::new(), 0);
            for id in ledger::untidy(&view.ledger(None), kind, classes, MAX_VICTIMS)? {
                live += u64::from(view.record(id)?.ok_or(MALFORMED)?.live);
                if live > capacity && !chosen.is_empty() {
                    break;
                }
                chosen.push(id);
            }
            Ok::<_, Error>(chosen)
        };
        let sparse = pick(0..sparse_below)?;
        if !sparse.is_empty() {
            return Ok(sparse);
        }
        if tally.tiny >= tiny_from {
            // Merging has to lessen their number, or it would never end.
            let tiny = pick(TINY_CLASS..TINY_CLASS + 1)?;
            return if tiny.len() > 2 { Ok(tiny) } else { pick(0..TINY_CLASS) };
        }
        if urgency != Urgency::Idle || tally.short < MANY_SHORT {
            return Ok(Vec::new());
        }
        // In a small pool no two may fit a segment.
        let short = pick(SHORT_CLASS..SHORT_CLASS + 1)?;
        Ok(if short.len() > 1 { short } else { Vec::new() })
    }

    fn copy_out(&self, victims: &[SegmentId]) -> Result<bool> {
        let (view, params) = (self.commit_view(), self.pool.members.params());
        let mut copier = Copier {
            store: self,
            params,
            capacity: self.largest_segment(params),
            open: Default::default(),
            staging: self.pool.segments.staging_of_new_segments(),
            staged: Vec::new(),
        };
        let mut copied = false;
        let outcome = victims.iter().try_for_each(|&id| {
            let Some(record) = view.record(id)? else { return Ok(()) };
            match live_bytes(self, &view, &record) {
                Ok(pieces) => {
                    pieces.iter().try_for_each(|(span, bytes)| copier.add(*span, bytes)).map(|()| copied = true)
                }
                // It stays where it is, and the failed read has asked for it to be examined.
                Err(Error::Unreadable(_)) => Ok(()),
                Err(error) => Err(error),
            }
        });
        drop(view);
        copier.finish(outcome)?;
        self.commit().map(|()| copied)
    }
}

/// What is live in a segment, in runs.
fn live_bytes(store: &Store, view: &CommitView, record: &Record) -> Result<Vec<(Span, Vec<u8>)>> {
    let stripe = store.pool.segments.stripe(record.descriptor.clone());
    let spans: Vec<Span> = match record.origin {
        Origin::Run(start) => vec![Span { start, len: record.written() }],
        Origin::Listed(_) => {
            let mut list = vec![0; (record.descriptor.len - record.written()) as usize];
            store.pool.segments.read(&stripe, record.written().into(), &mut list)?;
            list.chunks(LISTED_SPAN as usize).map(wire::decode).collect::<Result<_>>()?
        }
    };
    let mut runs: Vec<(Span, u32)> = Vec::new();
    for span in spans {
        for range in
            ledger::ranges(&view.ledger(None), span)?.iter().filter(|range| range.segment == record.descriptor.id)
        {
            match runs.last_mut() {
                Some((run, offset)) if run.end() == range.span.start && *offset + run.len == range.offset => {
                    run.len += range.span.len
                }
                _ => runs.push((range.span, range.offset)),
            }
        }
    }
    if runs.iter().map(|(run, _)| u64::from(run.len)).sum::<u64>() != u64::from(record.live.min(record.descriptor.len))
    {
        return Err(MALFORMED);
    }
    // One long read beats many short ones, but damage to dead bytes must not stop us.
    let mut whole = (runs.len() > 16).then(|| vec![0; record.written() as usize]);
    whole.take_if(|whole| store.pool.segments.read(&stripe, 0, whole).is_err());
    let read = |(span, offset): (Span, u32)| {
        let known = whole.as_ref().and_then(|whole| whole.get(offset as usize..)?.get(..span.len as usize));
        let mut bytes = known.map_or_else(|| vec![0; span.len as usize], <[u8]>::to_vec);
        known
            .map_or_else(|| store.pool.segments.read(&stripe, offset.into(), &mut bytes), |_| Ok(()))
            .map(|()| (span, bytes))
    };
    runs.into_iter().map(read).collect()
}

/// A segment that is being filled.
#[derive(Default)]
struct Copy {
    payload: Vec<u8>,
    spans: Vec<Span>,
}

struct Copier<'a> {
    store: &'a Store,
    params: Params,
    capacity: usize,
    /// One for each kind.
    open: [Copy; 2],
    staging: Staging,
    staged: Vec<(Fresh, Vec<Span>)>,
}

impl Copier<'_> {
    fn add(&mut self, mut span: Span, mut bytes: &[u8]) -> Result<()> {
        let kind = Kind::of(span);
        while !bytes.is_empty() {
            let Copy { payload, spans } = &mut self.open[kind as usize];
            let room = self.capacity - payload.len();
            let part = bytes.split_off(..bytes.len().min(room)).unwrap_or_default();
            payload.extend_from_slice(part);
            match spans.last_mut() {
                Some(last) if last.end() == span.start => last.len += part.len() as u32,
                _ => spans.push(span.part(0, part.len() as u64)),
            }
            span = span.part(part.len() as u64, bytes.len() as u64);
            if part.len() == room || spans.len() * LISTED_SPAN as usize >= self.capacity / 8 {
                self.stage(kind)?;
            }
        }
        Ok(())
    }

    fn stage(&mut self, kind: Kind) -> Result<()> {
        let Copy { mut payload, spans } = std::mem::take(&mut self.open[kind as usize]);
        if spans.is_empty() {
            return Ok(());
        }
        spans.iter().for_each(|span| wire::append(&mut payload, span));
        let reservation = self.store.pool.segments.reserve();
        let descriptor = Arc::new(self.store.pool.stage(&mut self.staging, &reservation, self.params, &payload)?);
        self.staged.push((Fresh { descriptor, _reservation: reservation }, spans));
        Ok(())
    }

    /// Hands the copies to the next commit. After an error, here or in `so_far`, it deletes them.
    fn finish(mut self, so_far: Result<()>) -> Result<()> {
        let staged = so_far.and_then(|()| self.stage(Kind::Data)).and_then(|()| self.stage(Kind::Pages));
        let segments = &self.store.pool.segments;
        let copies: Vec<Arc<Descriptor>> = self.staged.iter().map(|(fresh, _)| fresh.descriptor.clone()).collect();
        if let Err(error) = staged.and_then(|()| segments.publish(self.staging, &copies)) {
            segments.delete(copies.iter().flat_map(|copy| copy.placement.iter().map(|&member| (member, copy.id))));
            self.store.pool.members.glance_if_unsure();
            return Err(error);
        }
        self.staged.into_iter().for_each(|(fresh, spans)| self.store.edit(Edit::Copied(fresh, spans)));
        Ok(())
    }
}
