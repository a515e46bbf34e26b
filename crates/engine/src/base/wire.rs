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

pub fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

pub fn append_unless_default<T: BorshSerialize + Default + PartialEq>(bytes: &mut Vec<u8>, value: &T) {
    if !is_default(value) {
        append(bytes, value);
    }
}

/// A record that ends a payload, and so is followed by its length.
pub fn with_length_after(value: &impl BorshSerialize) -> Vec<u8> {
    let mut bytes = encode(value);
    bytes.extend((bytes.len() as u32).to_le_bytes());
    bytes
}

/// Bytes after the record are ignored, so that a later release can add fields at its end.
pub fn decode<T: BorshDeserialize>(mut bytes: &[u8]) -> Result<T> {
    T::deserialize(&mut bytes).map_err(|_| MALFORMED)
}

pub const MALFORMED: Error = Error::Unreadable("a malformed record");

/// Encodes a struct as its length and then these fields, so that a later release can add fields at its
/// end even where something follows it. Such a `later` field is left out while it and all after it have their defaults,
/// as earlier releases leave them.
macro_rules! with_length {
    ($name:ident { $($field:ident),* $(,)? } $(later $($later:ident),+)?) => {
        impl borsh::BorshSerialize for $name {
            fn serialize<W: std::io::Write>(&self, writer: &mut W) -> std::io::Result<()> {
                let $name { $($field,)* $($($later,)+)? } = self;
                let mut bytes = Vec::with_capacity(160);
                $($crate::base::wire::append(&mut bytes, $field);)*
                $(
                    let mut end = bytes.len();
                    $(
                        $crate::base::wire::append(&mut bytes, $later);
                        if !$crate::base::wire::is_default($later) {
                            end = bytes.len();
                        }
                    )+
                    bytes.truncate(end);
                )?
                borsh::BorshSerialize::serialize(&bytes, writer)
            }
        }

        impl borsh::BorshDeserialize for $name {
            fn deserialize_reader<R: std::io::Read>(reader: &mut R) -> std::io::Result<Self> {
                let bytes: Vec<u8> = borsh::BorshDeserialize::deserialize_reader(reader)?;
                let rest = &mut &bytes[..];
                Ok($name {
                    $($field: borsh::BorshDeserialize::deserialize(rest)?,)*
                    $($($later: if rest.is_empty() { Default::default() } else { borsh::BorshDeserialize::deserialize(rest)? },)+)?
                })
            }
        }
    };
}
pub(crate) use with_length;

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, PartialEq)]
    struct Earlier {
        kept: u16,
    }
    with_length!(Earlier { kept });

    struct Later {
        kept: u16,
        added: u64,
    }
    with_length!(Later { kept, added });

    #[derive(Debug, PartialEq)]
    struct Optional {
        kept: u16,
        first: u8,
        second: u8,
    }
    with_length!(Optional { kept } later first, second);

    #[test]
    fn later_fields_are_left_out_only_at_the_end() {
        for (first, second, len) in [(0, 0, 6), (1, 0, 7), (0, 1, 8), (1, 1, 8)] {
            let record = Optional { kept: 9, first, second };
            assert_eq!((encode(&record).len(), decode(&encode(&record)).unwrap()), (len, record));
        }
    }

    #[test]
    fn a_record_in_a_list_can_grow() {
        let written = encode(&vec![Later { kept: 1, added: 7 }, Later { kept: 2, added: 7 }]);
        assert_eq!(decode::<Vec<Earlier>>(&written).unwrap(), [Earlier { kept: 1 }, Earlier { kept: 2 }]);
    }
}
