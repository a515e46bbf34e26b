//! `fsync`: through the log where the changes are few, and else by a commit. And the log's replay.

use super::journal::{Entry, MAX_DATA};
use super::{State, Store, journal};
use crate::base::clock;
use crate::base::error::Result;
use crate::base::wire::{self, MALFORMED};

impl State {
    /// The next record, if all that is not durable fits one. If it cannot be logged, a commit must follow.
    fn take_record(&mut self) -> Option<Vec<u8>> {
        let from = self.journal.data_end;
        if from < self.tail.start || self.frozen.is_some() || self.tail.end() - self.journal.data_end > MAX_DATA {
            return None;
        }
        let mut record = self.journal.entries.as_mut().map(std::mem::take)?;
        let pieces = &self.tail.summary.pieces;
        for piece in &pieces[pieces.partition_point(|piece| piece.span.end() <= from)..] {
            let start = piece.span.start.max(from);
            let bytes =
                &self.tail.bytes()[(start - self.tail.start) as usize..(piece.span.end() - self.tail.start) as usize];
            wire::append(&mut record, &Entry::Data(start, bytes, piece.owner.after(start - piece.span.start)));
        }
        (self.journal.data_end, self.unlogged_since) = (self.tail.end(), None);
        Some(record)
    }
}

impl Store {
    /// Makes every transaction so far durable. Callers that arrive together share the work.
    pub fn sync(&self) -> Result<()> {
        let wanted = self.state.lock().version;
        crate::base::blocking::announce();
        let committing = self.committing.lock();
        let mut state = self.state.lock();
        if state.durable.version >= wanted {
            return Ok(());
        }
        let (position, record) = (state.position(), state.take_record());
        drop(state);
        if record.is_some_and(|record| !record.is_empty() && self.pool.commits.log(&record)) {
            self.state.lock().durable = position;
            return Ok(());
        }
        let mut state = self.state.lock();
        state.journal.entries = None;
        state.unlogged_since.get_or_insert_with(clock::now);
        drop(state);
        self.commit_holding(&committing)
    }

    pub(super) fn replay(&self, record: &[u8]) -> Result<()> {
        let state = &mut *self.state.lock();
        for entry in journal::entries(record) {
            match entry? {
                Entry::Set(key, value) => state.open.files.overrule(key.into(), value.map(Into::into)),
                Entry::Refer(span, gained) => state.refer(span, gained),
                Entry::Data(start, data, owner) if start == state.tail.end() => self.append(state, &data, owner),
                Entry::Data(..) | Entry::Format1Data(..) => return Err(MALFORMED),
            }
        }
        state.journal.entries = None;
        self.changed(state);
        (state.durable, state.unlogged_since) = (state.position(), None);
        Ok(())
    }
}
