//! Space reclaim: copies the live bytes of sparse or tiny segments into new ones. The old ones
//! then die like any other. Changing a segment's code is the same copy.

use super::commit_view::CommitView;
use super::ledger::{self, Edit, Kind, LISTED_SPAN, Origin, Record, TINY_CLASS};
use super::pages::Output;
use super::{Span, Store};
use crate::backing::SegmentId;
use crate::base::error::{Error, Result};
use crate::base::wire::{self, MALFORMED};

const MAX_VICTIMS: usize = 256;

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
            Urgency::Idle if tally.dead() < 256 << 10 => (0, 16),
            Urgency::Idle => (if tally.dead() > tally.live / 8 { TINY_CLASS } else { 8 }, 16),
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
        if !sparse.is_empty() || tally.tiny < tiny_from {
            return Ok(sparse);
        }
        // Merging has to lessen their number, or it would never end.
        let tiny = pick(TINY_CLASS..TINY_CLASS + 1)?;
        if tiny.len() > 2 { Ok(tiny) } else { pick(0..TINY_CLASS) }
    }

    fn copy_out(&self, victims: &[SegmentId]) -> Result<bool> {
        let view = self.commit_view();
        let mut copiers = [(); 2].map(|()| Copier { store: self, output: Output::new(self), spans: Vec::new() });
        let mut copied = false;
        for &id in victims {
            let Some(record) = view.record(id)? else { continue };
            let copier = &mut copiers[record.kind as usize];
            match live_bytes(self, &view, &record) {
                Ok(pieces) => {
                    pieces.iter().try_for_each(|(span, bytes)| copier.add(*span, bytes)).map(|()| copied = true)?
                }
                // It stays where it is, and the failed read has asked for it to be examined.
                Err(Error::Unreadable(_)) => {}
                Err(error) => return Err(error),
            }
        }
        copiers.iter_mut().try_for_each(Copier::flush)?;
        drop(view);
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

struct Copier<'a> {
    store: &'a Store,
    output: Output<'a>,
    spans: Vec<Span>,
}

impl Copier<'_> {
    fn add(&mut self, mut span: Span, mut bytes: &[u8]) -> Result<()> {
        while !bytes.is_empty() {
            let room = self.output.capacity - self.output.payload.len();
            let part = bytes.split_off(..bytes.len().min(room)).unwrap_or_default();
            self.output.payload.extend_from_slice(part);
            match self.spans.last_mut() {
                Some(last) if last.end() == span.start => last.len += part.len() as u32,
                _ => self.spans.push(span.part(0, part.len() as u64)),
            }
            span = span.part(part.len() as u64, bytes.len() as u64);
            if part.len() == room || self.spans.len() * LISTED_SPAN as usize >= self.output.capacity / 8 {
                self.flush()?;
            }
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        self.spans.iter().for_each(|span| wire::append(&mut self.output.payload, span));
        self.output.flush()?;
        if let Some(fresh) = self.output.written.pop() {
            self.store.edit(Edit::Copied(fresh, std::mem::take(&mut self.spans)));
        }
        Ok(())
    }
}
