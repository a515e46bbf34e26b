//! Records on a backing are Borsh: fields in order, little-endian, lengths as 32 bits.

use borsh::{BorshDeserialize, BorshSerialize};

use crate::base::error::{Error, Result};

pub fn encode(value: &impl BorshSerialize) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(128);
    append(&mut bytes, value);
    bytes
}

pub fn append(bytes: &mut Vec<u8>, value: &impl BorshSerialize) {
    value.serialize(bytes).expect("writing to memory cannot fail");
}

/// Bytes after the record are ignored, so that a later release can add fields at its end.
pub fn decode<T: BorshDeserialize>(mut bytes: &[u8]) -> Result<T> {
    T::deserialize(&mut bytes).map_err(|_| MALFORMED)
}

pub const MALFORMED: Error = Error::Unreadable("a malformed record");
