//! The segment that new data is being appended to.

use super::sealed::Sealed;
use crate::base::buffer::Buffer;
use crate::base::wire;
use crate::code::Params;
use crate::store::read::CommitView;
use crate::store::records::{Kind, Owner, Piece, Span, Summary, journal};
use crate::store::segment_size::largest_segment;

/// A young pool's segments are this small, and grow with it. That evens out roles sooner.
const FIRST_CAPACITY: u64 = 2 << 20;

pub struct Tail {
    start: u64,
    len: usize,
    /// It keeps room for the summary.
    buffer: Option<(Buffer, Params)>,
    summary: Summary,
}

impl Tail {
    pub fn at(start: u64) -> Tail {
        Tail { start, len: 0, buffer: None, summary: Summary::default() }
    }

    pub fn start(&self) -> u64 {
        self.start
    }

    pub fn end(&self) -> u64 {
        self.start + self.len as u64
    }

    pub fn bytes(&self) -> &[u8] {
        self.buffer.as_ref().map_or(&[], |(buffer, _)| &buffer[..self.len])
    }

    /// Takes as much from the start of `data` as fits, and says whether the tail is full now. `view` is the latest commit.
    /// A segment that begins now is no longer than `longest`.
    pub fn fill(&mut self, view: &CommitView, data: &mut &[u8], owner: Owner, longest: usize) -> bool {
        let (buffer, _) = self.buffer.get_or_insert_with(|| {
            let stored = view.live_bytes() + view.saved_bytes() + self.start - view.checkpoint().data_end;
            let params = view.pool().members.params();
            let for_this_size = 1 << (stored / 4).max(FIRST_CAPACITY).ilog2();
            (Buffer::new(largest_segment(view.pool(), params, Kind::Data).min(for_this_size).min(longest)), params)
        });
        let room = buffer.len() - self.len - Summary::len_of(self.summary.pieces.len() + 1);
        let part = data.split_off(..data.len().min(room)).unwrap_or_default();
        buffer[self.len..][..part.len()].copy_from_slice(part);
        self.summary.push(Piece { span: Span { start: self.start + self.len as u64, len: part.len() as u32 }, owner });
        self.len += part.len();
        self.len + Summary::len_of(self.summary.pieces.len() + 1) >= buffer.len()
    }

    /// Hands over what has been appended, with its summary, and starts anew behind it.
    pub fn seal(&mut self, opening: u64) -> Option<Sealed> {
        let Tail { start, len, buffer, summary } = std::mem::replace(self, Tail::at(self.end()));
        let ((mut bytes, params), summary) = (buffer?, Summary { opening, ..summary }.encode());
        bytes.truncate(len + summary.len());
        bytes[len..].copy_from_slice(&summary);
        Some(Sealed::in_memory(Span { start, len: len as u32 }, bytes, params))
    }

    /// Adds the data from the address `from` on to a record of the log.
    pub fn log_from(&self, from: u64, record: &mut Vec<u8>) {
        let pieces = &self.summary.pieces;
        for piece in &pieces[pieces.partition_point(|piece| piece.span.end() <= from)..] {
            let start = piece.span.start.max(from);
            let bytes = &self.bytes()[(start - self.start) as usize..(piece.span.end() - self.start) as usize];
            wire::append(record, &journal::Entry::Data(start, bytes, piece.owner.after(start - piece.span.start)));
        }
    }
}
