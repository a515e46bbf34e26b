//! A segment with its code and keys, and the tags and digests of its shards.

use std::sync::Arc;

use crate::base::buffer::Buffer;
use crate::base::set::Small;
use crate::base::wire;
use crate::code::{Role, Roles, RowCode};
use crate::crypto::{self, BlockKey, Keyring, SegmentKeys, TAG};
use crate::pool::records::{Descriptor, Purpose};

pub struct Stripe {
    pub descriptor: Descriptor,
    pub code: Arc<RowCode>,
    pub keys: Arc<SegmentKeys>,
}

impl Stripe {
    /// Whoever can rewrite a header must not be able to make a payload read as something else.
    pub fn keys_for(keyring: &Keyring, descriptor: &Descriptor) -> SegmentKeys {
        let shape = wire::encode(&(descriptor.len, descriptor.purpose, descriptor.is_packed));
        let contents = match descriptor.purpose {
            _ if !descriptor.id.is_ordered => BlockKey::Format1,
            Purpose::Ledger | Purpose::Head => BlockKey::Ledger(&shape),
            _ => BlockKey::Private(&shape),
        };
        SegmentKeys::new(keyring, descriptor.key_epoch, &descriptor.id.bytes, contents)
    }

    pub fn header(&self, role: Role) -> Vec<u8> {
        super::header::make(&self.descriptor, &self.keys, role)
    }

    /// With its header, and rows that are still to be filled.
    pub fn blank_shard(&self, role: Role) -> Buffer {
        let (mut shard, header) = (Buffer::new(self.descriptor.shard_len()), self.header(role));
        shard[..header.len()].copy_from_slice(&header);
        shard
    }

    /// Fills in all tags of a shard.
    pub fn tag_shard(&self, role: Role, shard: &mut [u8]) {
        let descriptor = &self.descriptor;
        for (row, bytes) in self.code.rows_of(Roles::of(role)).zip(descriptor.rows_in_mut(shard)) {
            for (column, slice) in bytes.chunks_mut(descriptor.slice as usize + TAG).enumerate() {
                self.keys.tag_slice(row, column, slice);
            }
        }
    }

    /// Whether a shard can be checked against the ledger.
    pub fn has_digests(&self) -> bool {
        !self.descriptor.digests.is_empty() && self.keys.can_digest()
    }

    /// Whether the slices of a shard, given as its rows, are those first written. `None` if that cannot be told.
    pub fn is_original<'a>(&self, role: Role, rows: impl Iterator<Item = &'a [u8]>) -> Option<bool> {
        let recorded = self.descriptor.digests.get(role.index()).filter(|_| self.has_digests())?;
        let mut tags = Vec::new();
        for (row, bytes) in self.code.rows_of(Roles::of(role)).zip(rows) {
            let slices = bytes.chunks(self.descriptor.slice as usize + TAG).enumerate();
            tags.extend(slices.map(|(column, slice)| self.keys.digest_slice(row, column, slice)));
        }
        Some(*recorded == crypto::digest(tags.as_flattened()))
    }
}
