//! What has changed since the last durable moment, in the form that the pool's log stores.
//! Past a small size it gives up, and `fsync` takes a commit.

use borsh::{BorshDeserialize, BorshSerialize};

use super::span::Span;
use super::summary::Owner;
use crate::base::error::Result;
use crate::base::wire;
use crate::base::wire::MALFORMED;
use crate::meta::{Changes, Key};

const MAX_CHANGES: usize = 256 << 10;
pub const MAX_DATA: u64 = 1 << 20;

/// A record is a sequence of these. Bytes are borrowed when written, and owned when read.
#[derive(BorshSerialize, BorshDeserialize)]
pub enum Entry<B> {
    Set(B, Option<B>),
    Refer(Span, bool),
    /// As format 1 has it, without an owner.
    Format1Data(u64, B),
    /// With its address.
    Data(u64, B, Owner),
}

/// The entries of a record. It ends after an error.
pub fn entries(mut record: &[u8]) -> impl Iterator<Item = Result<Entry<Vec<u8>>>> {
    std::iter::from_fn(move || {
        let entry = match (!record.is_empty()).then(|| Entry::<Vec<u8>>::deserialize(&mut record))? {
            Ok(Entry::Format1Data(start, data)) => Some(Entry::Data(start, data, Owner::default())),
            Ok(Entry::Set(key, _)) if key.len() > 1024 => None,
            entry => entry.ok(),
        };
        if entry.is_none() {
            record = &[];
        }
        Some(entry.ok_or(MALFORMED))
    })
}

pub struct Journal {
    /// `None` once the changes are too many, or some are missing.
    entries: Option<Vec<u8>>,
    /// The data below this address is durable.
    data_end: u64,
}

impl Journal {
    pub fn at(data_end: u64) -> Journal {
        Journal { entries: Some(Vec::new()), data_end }
    }

    /// The address from which the next record has to hold the data.
    pub fn data_end(&self) -> u64 {
        self.data_end
    }

    /// The entries for a record whose data ends at `data_end`. `None` if only a commit can save the changes.
    pub fn take(&mut self, data_end: u64) -> Option<Vec<u8>> {
        let entries = std::mem::take(self.entries.as_mut()?);
        self.data_end = data_end;
        Some(entries)
    }

    /// No record can be made until the next commit.
    pub fn give_up(&mut self) {
        self.entries = None;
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
