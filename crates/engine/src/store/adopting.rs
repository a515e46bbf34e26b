//! What the benchmark of a large pool needs to know, or to do behind the write path's back.

use super::Store;
use super::fresh::{Fresh, NewSegment};
use super::span::Span;
use super::tail::{Contents, Sealed, Tail};
use crate::pool::{Copies, Descriptor, Reservation};

impl Store {
    /// The address that the next data gets.
    pub fn next_address(&self) -> u64 {
        self.state.lock().tail.end()
    }

    /// Takes a segment whose shards are there already for the next data, with one reference.
    pub fn adopt(&self, descriptor: Descriptor, reservation: Reservation) {
        let state = &mut *self.state.lock();
        state.seal();
        let (start, len) = (state.tail.end(), descriptor.len as usize);
        let segment = NewSegment::new(Copies::single(descriptor), vec![Span { start, len: len as u32 }]);
        let contents = Contents::written(Fresh { segment, _reservation: reservation });
        state.sealed.push_back(Sealed { start, len, contents });
        (state.tail, state.journal.entries) = (Tail::at(start + len as u64), None);
        self.changed(state);
    }

    /// Whether an `fsync` would have to wait for its turn.
    pub fn is_committing(&self) -> bool {
        self.committing.is_locked()
    }
}
