//! From a payload to its shards. Each column is sealed, coded and tagged while it is in the cache.

use super::stripe::Stripe;
use crate::base::buffer::Buffer;
use crate::crypto::{Digest, Entropy, TAG, digest};
use crate::pool::records::{BLOCK, SEALED_BLOCK};

impl Stripe {
    pub fn encode(&self, payload: &[u8], entropy: &Entropy) -> Vec<Buffer> {
        self.encode_with(payload, entropy, |_, _, _| ())
    }

    pub fn encode_and_digest(&self, payload: &[u8], entropy: &Entropy) -> (Vec<Buffer>, Vec<Digest>) {
        let (params, columns) = (self.descriptor.params, self.descriptor.columns());
        let mut tags = vec![[0; TAG]; params.rows() * columns];
        let shards = self.encode_with(payload, entropy, |row, column, slice| {
            tags[row * columns + column] = self.keys.digest_slice(row, column, slice);
        });
        (shards, tags.chunks(params.alpha() * columns).map(|tags| digest(tags.as_flattened())).collect())
    }

    /// `visit` sees each finished slice, with its row and its column.
    fn encode_with(
        &self,
        payload: &[u8],
        entropy: &Entropy,
        mut visit: impl FnMut(usize, usize, &[u8]),
    ) -> Vec<Buffer> {
        let (descriptor, params) = (&self.descriptor, self.descriptor.params);
        let mut shards: Vec<Buffer> = self.code.all_roles().iter().map(|role| self.blank_shard(role)).collect();
        let mut rows: Vec<&mut [u8]> = shards.iter_mut().flat_map(|shard| descriptor.rows_in_mut(shard)).collect();
        let mut message = Buffer::new(params.symbols() * descriptor.slice as usize + SEALED_BLOCK);
        let mut blocks = payload.chunks(BLOCK).enumerate();
        // The part of a block that did not fit the column before.
        let mut carried: Vec<u8> = Vec::new();
        for column in 0..descriptor.columns() {
            let slice = descriptor.slice_len(column);
            let data_len = params.data_symbols() * slice;
            let mut filled = carried.len();
            message[..filled].copy_from_slice(&carried);
            while let Some((number, block)) = (filled < data_len).then(|| blocks.next()).flatten() {
                self.keys.seal_block(number, block, &mut message[filled..][..block.len() + TAG]);
                filled += block.len() + TAG;
            }
            carried.clear();
            carried.extend_from_slice(&message[data_len.min(filled)..filled]);

            // Padding is random like the random symbols, so that it does not show the exact length.
            let message = &mut message[..params.symbols() * slice];
            entropy.fill(&mut message[filled.min(data_len)..]);
            let span = descriptor.span(column..column + 1);
            self.code
                .encode(message, &mut rows.iter_mut().map(|row| &mut row[span.start..][..slice]).collect::<Vec<_>>());
            for (row, bytes) in rows.iter_mut().enumerate() {
                self.keys.tag_slice(row, column, &mut bytes[span.clone()]);
                visit(row, column, &bytes[span.clone()]);
            }
        }
        shards
    }
}
