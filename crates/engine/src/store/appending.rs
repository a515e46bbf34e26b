//! New data goes into the tail, which is sealed when it is full.

use std::sync::Arc;

use super::record::Kind;
use super::span::Span;
use super::state::{Batch, State, Store};
use super::summary::{Owner, Piece, Summary};
use super::tail::{Contents, Sealed, Step, Tail};
use crate::base::buffer::Buffer;
use crate::code::Params;
use crate::meta::PAGE;
use crate::pool::Descriptor;

/// Uncommitted changes of this weight make a commit due. At twice that, writers wait for it.
pub const COMMIT_WEIGHT: usize = 12 << 20;
/// A reference to this many bytes changes about one byte of the ledger's draft.
const REFERRED_FOR_A_BYTE: u64 = 8 << 10;
pub const STRETCH: u64 = 8 << 20;
/// The record of a packed segment has its table of frames. A commit holds that both parsed and encoded.
const STRETCH_WEIGHT: usize = 5 << 10;
const EDIT_WEIGHT: usize = 256;
/// A young pool's segments are this small, and grow with it. That evens out roles sooner.
const FIRST_CAPACITY: u64 = 2 << 20;

impl Batch {
    /// Roughly, the bytes of the ledger's records that its references change.
    pub(super) fn draft_weight(&self) -> usize {
        (self.referred / REFERRED_FOR_A_BYTE) as usize + STRETCH_WEIGHT * self.stretches.len()
    }
}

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
                contents: Contents::Waiting { bytes: Arc::new(bytes), params, step: Step::Queued(None) },
            });
        }
    }

    /// Those that are not durable, and so are in memory.
    pub(super) fn waiting(&self) -> impl Iterator<Item = &Sealed> {
        self.sealed.iter().filter(|sealed| sealed.step().is_some())
    }

    /// Those that take no room on the backings yet.
    pub(super) fn unwritten(&self) -> impl Iterator<Item = &Sealed> {
        self.sealed.iter().filter(|sealed| matches!(sealed.step(), Some(Step::Queued(_) | Step::Writing)))
    }

    /// Roughly, the bytes that the next commit will hold in memory, or write.
    pub(super) fn weight(&self) -> usize {
        let Batch { files, references, touched, touched_in_ledger, edits, .. } = &self.open;
        let pages = (touched.len() + touched_in_ledger.len()) * PAGE;
        (files.weight() + 24 * references.len() + EDIT_WEIGHT * edits.len() + self.open.draft_weight()).max(pages)
    }
}

impl Store {
    /// Half of the reserve must hold a segment of data, or one of pages with its twin and a commit. Otherwise a full
    /// pool could not compact.
    pub(super) fn largest_segment(&self, params: Params, kind: Kind) -> usize {
        let part = self.pool.segments.room().reserve as usize / if kind == Kind::Data { 2 } else { 8 };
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
}
