//! From columns to plain bytes. Each column's blocks are opened while it is still in the cache.

use std::ops::Range;

use super::gather::Rows;
use super::segment::{BLOCK, SEALED_BLOCK, Stripe};
use crate::buffer::Buffer;
use crate::code::Decoder;
use crate::crypto::TAG;

pub struct Opener<'a> {
    stripe: &'a Stripe,
    /// What is left to fill, and where in the payload that is.
    into: &'a mut [u8],
    offset: usize,
    /// Room for the start of a block from earlier columns, and then for a column.
    scratch: Buffer,
    /// How far the sealed stream has been decoded.
    decoded: usize,
}

impl<'a> Opener<'a> {
    /// For the payload from `offset` on, which is not empty and lies within the segment.
    pub fn new(stripe: &'a Stripe, offset: usize, into: &'a mut [u8]) -> Opener<'a> {
        Opener { stripe, into, offset, scratch: Buffer::new(SEALED_BLOCK + stripe.descriptor.column_len()), decoded: 0 }
    }

    /// The part of the sealed stream that is still needed.
    pub fn wanted(&self) -> Range<usize> {
        let end = (self.offset + self.into.len()).div_ceil(BLOCK) * SEALED_BLOCK;
        self.offset / BLOCK * SEALED_BLOCK..end.min(self.stripe.descriptor.sealed_len())
    }

    pub fn is_done(&self) -> bool {
        self.into.is_empty()
    }

    /// Columns come in order, from the one that holds the start of [`Self::wanted`]. After a failure
    /// they start from there again. Says whether all blocks that end in this one are authentic.
    #[must_use]
    pub fn feed(&mut self, decoder: &Decoder, rows: &Rows, column: usize) -> bool {
        let descriptor = &self.stripe.descriptor;
        let (start, len) =
            (column * descriptor.column_len(), descriptor.params.data_symbols() * descriptor.slice_len(column));
        if self.is_done() || start + len <= self.wanted().start {
            return true;
        }
        if self.decoded == start && self.wanted().start < start {
            let carried = start - self.wanted().start;
            let end = SEALED_BLOCK + descriptor.column_len();
            self.scratch.copy_within(end - carried..end, SEALED_BLOCK - carried);
        }
        decoder.run(|row| rows.slice(row, column), &mut self.scratch[SEALED_BLOCK..][..len]);
        self.decoded = start + len;
        while !self.is_done() {
            let block = self.wanted().start..self.wanted().end.min(self.wanted().start + SEALED_BLOCK);
            if block.end > self.decoded {
                break;
            } else if !self.open(SEALED_BLOCK + block.start - start, block.len()) {
                return false;
            }
        }
        true
    }

    fn open(&mut self, at: usize, sealed_len: usize) -> bool {
        let (sealed, keys) = (&self.scratch[at..][..sealed_len], &self.stripe.keys);
        let (number, skip, len) = (self.offset / BLOCK, self.offset % BLOCK, sealed_len - TAG);
        let wanted = (len - skip).min(self.into.len());
        let is_authentic = if wanted == len {
            keys.open_block(number, sealed, &mut self.into[..len])
        } else {
            let mut plain = [0; BLOCK];
            let is_authentic = keys.open_block(number, sealed, &mut plain[..len]);
            self.into[..wanted].copy_from_slice(&plain[skip..skip + wanted]);
            is_authentic
        };
        if is_authentic {
            self.into = &mut std::mem::take(&mut self.into)[wanted..];
            self.offset += wanted;
        }
        is_authentic
    }
}
