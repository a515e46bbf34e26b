//! What has changed since the last durable moment, in the form that the pool's log stores.
//! Past a small size it gives up, and `fsync` takes a commit.

use borsh::{BorshDeserialize, BorshSerialize};

use super::{Span, State, Store};
use crate::error::Result;
use crate::meta::{Changes, Key};
use crate::wire::{self, MALFORMED};

const MAX_CHANGES: usize = 256 << 10;
const MAX_DATA: u64 = 1 << 20;

/// A record is a sequence of these. Bytes are borrowed when written, and owned when read.
#[derive(BorshSerialize, BorshDeserialize)]
enum Entry<B> {
    Set(B, Option<B>),
    Refer(Span, bool),
    /// With its address.
    Data(u64, B),
}

pub struct Journal {
    entries: Option<Vec<u8>>,
    /// The data below this address is durable.
    data_end: u64,
}

impl Journal {
    pub fn at(data_end: u64) -> Journal {
        Journal { entries: Some(Vec::new()), data_end }
    }

    pub fn note<'a>(&mut self, keys: impl Iterator<Item = &'a Key>, changes: &Changes, references: &[(Span, bool)]) {
        let Some(entries) = &mut self.entries else { return };
        for key in keys {
            wire::append(entries, &Entry::Set(&key[..], changes.get(key).and_then(|change| change.value.as_deref())));
        }
        references.iter().for_each(|&(span, gained)| wire::append(entries, &Entry::<&[u8]>::Refer(span, gained)));
        self.entries.take_if(|entries| entries.len() > MAX_CHANGES);
    }
}

impl State {
    /// The next record, if all that is not durable fits one. If it cannot be logged, a commit must follow.
    fn take_record(&mut self) -> Option<Vec<u8>> {
        let skip = self.journal.data_end.checked_sub(self.tail.start)?;
        if self.frozen.is_some() || self.tail.end() - self.journal.data_end > MAX_DATA {
            return None;
        }
        let mut record = self.journal.entries.as_mut().map(std::mem::take)?;
        wire::append(&mut record, &Entry::Data(self.journal.data_end, &self.tail.bytes()[skip as usize..]));
        self.journal.data_end = self.tail.end();
        Some(record)
    }
}

impl Store {
    /// Makes every transaction so far durable. Callers that arrive together share the work.
    pub fn sync(&self) -> Result<()> {
        let wanted = self.state.lock().version;
        crate::waiting::announce();
        let committing = self.committing.lock();
        let mut state = self.state.lock();
        if state.durable.version >= wanted {
            return Ok(());
        }
        let (position, record) = (state.position(), state.take_record());
        drop(state);
        if record.is_some_and(|record| self.pool.log(&record)) {
            self.state.lock().durable = position;
            return Ok(());
        }
        self.state.lock().journal.entries = None;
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
        state.durable = state.position();
        Ok(())
    }
}
