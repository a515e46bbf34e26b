//! From the tail to segments: appending, sealing, and the threads that write.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::MutexGuard;

use super::fresh::{Fresh, NewSegment};
use super::record::Kind;
use super::sorting::in_file_order;
use super::span::Span;
use super::state::{Batch, State, Store};
use super::summary::{Owner, Piece, Summary};
use super::tail::{Contents, Sealed, Tail};
use crate::base::buffer::Buffer;
use crate::base::clock;
use crate::base::error::Result;
use crate::code::Params;
use crate::meta::PAGE;
use crate::pool::{Descriptor, Payload, Purpose};

/// Uncommitted changes of this weight make a commit due. At twice that, writers wait for it.
pub const COMMIT_WEIGHT: usize = 12 << 20;
/// A reference to this many bytes changes about one byte of the ledger's draft.
const REFERRED_FOR_A_BYTE: u64 = 8 << 10;
const EDIT_WEIGHT: usize = 256;
/// A young pool's segments are this small, and grow with it. That evens out roles sooner.
const FIRST_CAPACITY: u64 = 2 << 20;
pub const RETRY: Duration = Duration::from_millis(250);

impl State {
    pub(super) fn seal(&mut self) {
        let Tail { start, len, buffer, summary } = {
            let end = self.tail.end();
            std::mem::replace(&mut self.tail, Tail::at(end))
        };
        if let Some((mut bytes, params)) = buffer {
            let summary = Summary { opening: self.opening, ..summary }.encode();
            bytes.truncate(len + summary.len());
            bytes[len..].copy_from_slice(&summary);
            self.sealed.push_back(Sealed {
                start,
                len,
                contents: Contents::Waiting { bytes: Arc::new(bytes), params, taken: false, failure: None },
            });
        }
    }

    pub(super) fn unwritten(&self) -> impl Iterator<Item = &Sealed> {
        self.sealed.iter().filter(|sealed| matches!(sealed.contents, Contents::Waiting { .. }))
    }

    /// Roughly, the bytes that the next commit will hold in memory, or write.
    pub(super) fn weight(&self) -> usize {
        let Batch { files, references, referred, touched, touched_in_ledger, edits, .. } = &self.open;
        let pages = (touched.len() + touched_in_ledger.len()) * PAGE;
        (files.weight() + 24 * references.len() + EDIT_WEIGHT * edits.len() + (referred / REFERRED_FOR_A_BYTE) as usize)
            .max(pages)
    }
}

impl Store {
    /// The reserve must hold a segment twice over, with its twin, or a full pool could not compact.
    pub(super) fn largest_segment(&self, params: Params, kind: Kind) -> usize {
        let part = self.pool.segments.room().reserve as usize / if kind == Kind::Data { 2 } else { 4 };
        Descriptor::capacity(params).min(part.max(128 << 10))
    }

    pub(super) fn append(&self, state: &mut State, mut data: &[u8], mut owner: Owner) {
        while !data.is_empty() {
            let grown = (state.view.live_bytes() + state.view.saved_bytes() + state.tail.start
                - state.view.checkpoint.data_end)
                / 4;
            let (buffer, _) = state.tail.buffer.get_or_insert_with(|| {
                let params = self.pool.members.params();
                let capacity = self.largest_segment(params, Kind::Data).min(1 << grown.max(FIRST_CAPACITY).ilog2());
                (Buffer::new(capacity), params)
            });
            let room = buffer.len() - state.tail.len - Summary::len_of(state.tail.summary.pieces.len() + 1);
            let part = data.split_off(..data.len().min(room)).unwrap_or_default();
            buffer[state.tail.len..][..part.len()].copy_from_slice(part);
            let span = Span { start: state.tail.start + state.tail.len as u64, len: part.len() as u32 };
            state.tail.summary.push(Piece { span, owner });
            (state.tail.len, owner) = (state.tail.len + part.len(), owner.after(part.len() as u64));
            if state.tail.len + Summary::len_of(state.tail.summary.pieces.len() + 1) >= buffer.len() {
                state.seal();
                self.sealed_changed.notify_all();
            }
        }
    }

    /// Writes the oldest sealed data below `end` that nobody else is writing. `None` if there is none.
    pub(super) fn write_next(&self, state: &mut MutexGuard<State>, end: u64) -> Result<Option<()>> {
        let next =
            state.sealed.iter_mut().filter(|sealed| sealed.start < end).find_map(|sealed| match &mut sealed.contents {
                Contents::Waiting { bytes, params, taken, .. } if !*taken => {
                    *taken = true;
                    Some((Span { start: sealed.start, len: sealed.len as u32 }, bytes.clone(), *params))
                }
                _ => None,
            });
        let Some((span, bytes, params)) = next else { return Ok(None) };
        let written = MutexGuard::unlocked(state, || {
            let (reservation, sorted) = (self.pool.segments.reserve(), in_file_order(&bytes));
            let (contents, spans) =
                sorted.as_ref().map_or((&bytes[..], vec![span]), |(sorted, summary)| (&sorted[..], summary.spans()));
            let payload = Payload {
                params,
                purpose: Purpose::Data,
                bytes: contents,
                compression: self.pool.members.compression(),
            };
            let copies =
                self.pool.write(&reservation, payload).inspect_err(|_| self.pool.members.glance_if_unsure())?;
            Ok(Contents::written(Fresh { segment: NewSegment::new(copies, spans), _reservation: reservation }))
        });
        let failure = written.as_ref().err().cloned();
        if let Some(sealed) = state.sealed.iter_mut().find(|sealed| sealed.start == span.start) {
            sealed.contents =
                written.unwrap_or_else(|error| Contents::Waiting { bytes, params, taken: false, failure: Some(error) });
        }
        self.sealed_changed.notify_all();
        failure.map_or(Ok(Some(())), Err)
    }

    /// Returns once all data below `end` is in segments.
    pub(super) fn write_up_to(&self, state: &mut MutexGuard<State>, end: u64) -> Result<()> {
        while state.unwritten().any(|sealed| sealed.start < end) {
            if self.write_next(state, end)?.is_none() {
                self.sealed_changed.wait(state);
            }
        }
        Ok(())
    }

    /// The life of a writer thread.
    pub fn run_writer(&self) {
        let mut state = self.state.lock();
        state.has_writers = true;
        while !state.stopping {
            match self.write_next(&mut state, u64::MAX) {
                Ok(Some(())) => {}
                Ok(None) => self.sealed_changed.wait(&mut state),
                Err(_) => MutexGuard::unlocked(&mut state, || clock::sleep(RETRY)),
            }
        }
        state.has_writers = false;
    }
}
