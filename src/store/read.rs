//! Reading by address. A transaction notes where the bytes are; they are fetched outside the lock.

use std::sync::Arc;

use super::ahead::ReadAhead;
use super::commit_view::{CommitView, Located};
use super::tail::Contents;
use super::{Bytes, Span, Store, Txn};
use crate::base::buffer::Buffer;
use crate::base::error::Result;
use crate::base::wire::MALFORMED;

/// Decoding this much takes long enough for other requests to be served beside it.
const LONG_READ: usize = 64 << 10;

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
            reading.sources.push(match &sealed.contents {
                Contents::Waiting { bytes, .. } => Source::Memory(Bytes(bytes.clone(), part)),
                Contents::Written(fresh) => {
                    let whole = Span { start: sealed.start, len: sealed.len as u32 };
                    Source::Written(
                        Located { span: whole, descriptor: fresh.segment.descriptor.clone(), offset: 0 }.within(span),
                    )
                }
            });
        }
        let in_tail = overlap(state.tail.start, state.tail.len as u64);
        reading
            .sources
            .extend(in_tail.map(|part| Source::Memory(Buffer::from(state.tail.bytes()[part].to_vec()).into())));
        Ok(())
    }

    /// The committed part of `span`, for [`ReadAhead::start`].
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
        &self.ahead
    }

    pub fn read(&self, reading: Reading) -> Result<Bytes> {
        let Reading { view, sources, len } = reading;
        let mut parts = Vec::with_capacity(sources.len());
        for source in sources {
            let Source::Committed(mut span) = source else {
                parts.push(source);
                continue;
            };
            while let Some(bytes) = (span.len > 0).then(|| self.ahead.take(span)).flatten() {
                span = span.part(bytes.len() as u64, u64::from(span.len) - bytes.len() as u64);
                parts.push(Source::Memory(bytes));
            }
            if span.len > 0 {
                parts.extend(view.locate(span)?.into_iter().map(Source::Written));
            }
        }
        if let [Source::Memory(bytes)] = &parts[..] {
            return Ok(Bytes(bytes.0.clone(), bytes.1.clone()));
        }
        if len > LONG_READ {
            crate::base::blocking::announce();
        }
        let mut buffer = Buffer::new(len);
        let mut rest = &mut buffer[..];
        for part in parts {
            let mut next = |len: usize| rest.split_off_mut(..len).ok_or(MALFORMED);
            match part {
                Source::Zeros(len) => next(len)?.fill(0),
                Source::Memory(bytes) => next(bytes.len())?.copy_from_slice(&bytes),
                Source::Written(place) => view.read(&place, next(place.span.len as usize)?)?,
                Source::Committed(_) => unreachable!("located above"),
            }
        }
        // A recycled buffer holds other files' bytes wherever nothing was written.
        if rest.is_empty() { Ok(buffer.into()) } else { Err(MALFORMED) }
    }
}
