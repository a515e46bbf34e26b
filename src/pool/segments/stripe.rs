//! A segment with its code and keys, and the tags and digests of its shards.

use std::sync::Arc;

use crate::base::buffer::Buffer;
use crate::base::set::Small;
use crate::code::{Code, Role, Roles};
use crate::crypto::{self, Digest, SegmentKeys, TAG};
use crate::pool::records::Descriptor;

pub struct Stripe {
    pub descriptor: Descriptor,
    pub code: Arc<Code>,
    pub keys: Arc<SegmentKeys>,
}

impl Stripe {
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

    /// Of a shard, given as its rows.
    pub fn digest<'a>(&self, rows: impl Iterator<Item = &'a [u8]>) -> Digest {
        let slices = rows.flat_map(|row| row.chunks(self.descriptor.slice as usize + TAG));
        crypto::digest(&slices.map(|slice| &slice[slice.len() - TAG..]).collect::<Vec<_>>().concat())
    }

    /// Whether a shard whose tags are sound is the one first written. `None` if that was not recorded.
    pub fn is_original<'a>(&self, role: Role, rows: impl Iterator<Item = &'a [u8]>) -> Option<bool> {
        self.descriptor.digests.get(role.index()).map(|digest| *digest == self.digest(rows))
    }
}
