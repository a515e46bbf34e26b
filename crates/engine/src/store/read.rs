//! Reading by address. A transaction notes where the bytes are; they are fetched outside the lock.

use std::sync::Arc;

use super::ahead::ReadAhead;
use super::clusters::{Cluster, clusters};
use super::commit_view::{CommitView, Located};
use super::tail::Contents;
use super::{Bytes, Span, Store, Txn};
use crate::base::buffer::Buffer;
use crate::base::error::Result;
use crate::base::wire::MALFORMED;

/// Decoding this much takes long enough for other requests to be served beside it.
const LONG_READ: usize = 64 << 10;
/// Pieces of one request that lie closer than this share a block, or nearly.
const NEAR: u64 = 8 << 10;

enum Source {
    Zeros(usize),
    Memory(Bytes),
    Written(Located),
    Committed(Span),
}

/// Bytes to be read, in order. They stay where they are while this lives.
pub struct Reading {
    view: Arc<CommitView>,
    sources: Vec<Source>,
    len: usize,
}

impl Reading {
    pub fn push_zeros(&mut self, len: usize) {
        self.sources.extend((len > 0).then_some(Source::Zeros(len)));
        self.len += len;
    }
}

impl Txn<'_, '_> {
    pub fn reading(&self) -> Reading {
        Reading { view: self.state.view.clone(), sources: Vec::new(), len: 0 }
    }

    pub fn push_span(&self, reading: &mut Reading, span: Span) -> Result<()> {
        let state = &*self.state;
        if span.end() > state.tail.end() {
            return Err(MALFORMED);
        }
        reading.len += span.len as usize;
        let overlap = |start: u64, len: u64| {
            let (from, to) = (span.start.max(start), span.end().min(start + len));
            (from < to).then(|| (from - start) as usize..(to - start) as usize)
        };
        let committed = overlap(0, state.view.checkpoint.data_end);
        reading.sources.extend(committed.map(|part| Source::Committed(span.part(0, part.len() as u64))));
        for sealed in state
            .sealed
            .iter()
            .skip(state.sealed.partition_point(|sealed| sealed.start + sealed.len as u64 <= span.start))
        {
            let Some(part) = overlap(sealed.start, sealed.len as u64) else { break };
            match &sealed.contents {
                Contents::Waiting { bytes, .. } => reading.sources.push(Source::Memory(Bytes(bytes.clone(), part))),
                Contents::Written(_, places) => {
                    let later = &places[places.partition_point(|place| place.span.end() <= span.start)..];
                    let under = later.iter().take_while(|place| place.span.start < span.end());
                    reading.sources.extend(under.map(|place| Source::Written(place.within(span))));
                }
            }
        }
        let in_tail = overlap(state.tail.start, state.tail.len as u64);
        reading
            .sources
            .extend(in_tail.map(|part| Source::Memory(Buffer::from(state.tail.bytes()[part].to_vec()).into())));
        Ok(())
    }

    /// The committed part of `span`.
    pub fn committed(&self, span: Span) -> Option<Span> {
        let len = self.state.view.checkpoint.data_end.saturating_sub(span.start).min(span.len.into());
        (len > 0).then(|| span.part(0, len))
    }

    pub fn commit_view(&self) -> Arc<CommitView> {
        self.state.view.clone()
    }
}

impl Store {
    pub fn ahead(&self) -> &ReadAhead {
        &self.caches.ahead
    }

    /// The start of a file may be one of many that are read in a walk.
    pub fn read(&self, reading: Reading, starts_a_file: bool) -> Result<Bytes> {
        let Reading { view, sources, len } = reading;
        let mut parts = Vec::with_capacity(sources.len());
        for source in sources {
            match source {
                Source::Committed(span) => parts.extend(view.locate(span)?.into_iter().map(Source::Written)),
                other => parts.push(other),
            }
        }
        if let Some(Source::Written(first)) = parts.first().filter(|_| starts_a_file) {
            view.note_a_visit(&first.descriptor, first.offset, first.span.len);
        }
        let at_hand = match &parts[..] {
            [Source::Memory(bytes)] => Some(Bytes(bytes.0.clone(), bytes.1.clone())),
            [Source::Written(Located { descriptor, offset, .. })] if !descriptor.is_packed => {
                self.ahead().take(descriptor.id, *offset..offset + len as u64)
            }
            _ => None,
        };
        if let Some(bytes) = at_hand.filter(|bytes| bytes.len() == len) {
            return Ok(bytes);
        }
        if len > LONG_READ {
            crate::base::blocking::announce();
        }
        let mut buffer = Buffer::new(len);
        let (mut rest, mut places, mut targets) = (&mut buffer[..], Vec::new(), Vec::new());
        for part in &parts {
            let mut next = |len: usize| rest.split_off_mut(..len).ok_or(MALFORMED);
            match part {
                Source::Zeros(len) => next(*len)?.fill(0),
                Source::Memory(bytes) => next(bytes.len())?.copy_from_slice(bytes),
                Source::Written(place) => {
                    targets.push(next(place.span.len as usize)?);
                    places.push(place);
                }
                Source::Committed(_) => unreachable!("located above"),
            }
        }
        // A recycled buffer holds other files' bytes wherever nothing was written.
        if !rest.is_empty() {
            return Err(MALFORMED);
        }
        view.read_places(&places, &mut targets).map(|()| buffer.into())
    }
}

impl CommitView {
    /// Fills each of `targets` from its place.
    pub(super) fn read_places(&self, places: &[&Located], targets: &mut [&mut [u8]]) -> Result<()> {
        for Cluster { descriptor, contents, members, .. } in clusters(places, NEAR) {
            let mut whole = (members.len() > 1).then(|| Buffer::new((contents.end - contents.start) as usize));
            // Damage to what lies between them must not stop us.
            whole.take_if(|whole| self.read(&descriptor, contents.start, whole).is_err());
            for i in members {
                match &whole {
                    Some(whole) => targets[i].copy_from_slice(
                        &whole[(places[i].offset - contents.start) as usize..][..places[i].span.len as usize],
                    ),
                    None => self.read(&descriptor, places[i].offset, targets[i])?,
                }
            }
        }
        Ok(())
    }
}
