//! `fsync`: through the log where the changes are few, and else by a commit. And the log's replay.

use borsh::BorshDeserialize;

use super::journal::{Entry, MAX_DATA};
use super::{State, Store};
use crate::base::clock;
use crate::base::error::Result;
use crate::base::wire::{self, MALFORMED};

impl State {
    /// The next record, if all that is not durable fits one. If it cannot be logged, a commit must follow.
    fn take_record(&mut self) -> Option<Vec<u8>> {
        let skip = self.journal.data_end.checked_sub(self.tail.start)?;
        if self.frozen.is_some() || self.tail.end() - self.journal.data_end > MAX_DATA {
            return None;
        }
        let mut record = self.journal.entries.as_mut().map(std::mem::take)?;
        wire::append(&mut record, &Entry::Data(self.journal.data_end, &self.tail.bytes()[skip as usize..]));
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
        if record.is_some_and(|record| self.pool.commits.log(&record)) {
            self.state.lock().durable = position;
            return Ok(());
        }
        let mut state = self.state.lock();
        state.journal.entries = None;
        state.unlogged_since.get_or_insert_with(clock::now);
        drop(state);
        self.commit_holding(&committing)
    }

    pub(super) fn replay(&self, mut record: &[u8]) -> Result<()> {
        let state = &mut *self.state.lock();
        while !record.is_empty() {
            match Entry::<Vec<u8>>::deserialize(&mut record).map_err(|_| MALFORMED)? {
                Entry::Set(key, _) if key.len() > 1024 => return Err(MALFORMED),
                Entry::Set(key, value) => state.open.files.overrule(key.into(), value.map(Into::into)),
                Entry::Refer(span, gained) => state.refer(span, gained),
                Entry::Data(start, data) if start == state.tail.end() => self.append(state, &data),
                Entry::Data(..) => return Err(MALFORMED),
            }
        }
        state.journal.entries = None;
        self.changed(state);
        (state.durable, state.unlogged_since) = (state.position(), None);
        Ok(())
    }
}
