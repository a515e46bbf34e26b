//! From columns to plain bytes. Each column's blocks are opened while it is still in the cache.

use std::ops::Range;

use super::rows::Rows;
use super::stripe::Stripe;
use crate::base::buffer::Buffer;
use crate::code::Decoder;
use crate::crypto::TAG;
use crate::pool::records::{BLOCK, SEALED_BLOCK};

/// What is left to fill, and where in the payload that is.
struct Target<'a> {
    into: &'a mut [u8],
    offset: usize,
}

pub struct Opener<'a> {
    stripe: &'a Stripe,
    target: Target<'a>,
    /// Room for the start of a block from earlier columns, for a column, and for a block that is wanted in part.
    scratch: Buffer,
    /// How far the sealed stream has been decoded.
    decoded: usize,
}

impl<'a> Opener<'a> {
    /// For the payload from `offset` on, which is not empty and lies within the segment.
    pub fn new(stripe: &'a Stripe, offset: usize, into: &'a mut [u8]) -> Opener<'a> {
        Opener {
            stripe,
            target: Target { into, offset },
            scratch: Buffer::new(SEALED_BLOCK + stripe.descriptor.column_len() + BLOCK),
            decoded: 0,
        }
    }

    /// The part of the sealed stream that is still needed.
    pub fn wanted(&self) -> Range<usize> {
        let Target { into, offset } = &self.target;
        let end = (offset + into.len()).div_ceil(BLOCK) * SEALED_BLOCK;
        offset / BLOCK * SEALED_BLOCK..end.min(self.stripe.descriptor.sealed_len())
    }

    pub fn is_done(&self) -> bool {
        self.target.into.is_empty()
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
        let end = SEALED_BLOCK + descriptor.column_len();
        // Where a slice is a block and needs no decoding, it is opened where it lies.
        if descriptor.slice_len(column) == SEALED_BLOCK {
            while let Some(block) = self.next_block(start + len)
                && let Some(row) = decoder.verbatim((block.start - start) / SEALED_BLOCK)
            {
                if !self.target.open(self.stripe, &rows.slice(row, column)[..block.len()], &mut self.scratch[end..]) {
                    return false;
                }
            }
            if self.next_block(start + len).is_none() {
                return true;
            }
        }
        if self.decoded == start && self.wanted().start < start {
            let carried = start - self.wanted().start;
            self.scratch.copy_within(end - carried..end, SEALED_BLOCK - carried);
        }
        decoder.run(|row| rows.slice(row, column), &mut self.scratch[SEALED_BLOCK..][..len]);
        self.decoded = start + len;
        while let Some(block) = self.next_block(self.decoded) {
            let (sealed, plain) = self.scratch.split_at_mut(end);
            if !self.target.open(self.stripe, &sealed[SEALED_BLOCK + block.start - start..][..block.len()], plain) {
                return false;
            }
        }
        true
    }

    /// Its place in the sealed stream, if one is still needed and does not go past `end`.
    fn next_block(&self, end: usize) -> Option<Range<usize>> {
        let wanted = self.wanted();
        Some(wanted.start..wanted.end.min(wanted.start + SEALED_BLOCK))
            .filter(|block| !self.is_done() && block.end <= end)
    }
}

impl Target<'_> {
    /// Takes what it needs of the block at `offset`, if that is authentic.
    fn open(&mut self, stripe: &Stripe, sealed: &[u8], plain: &mut [u8]) -> bool {
        let (number, skip, len) = (self.offset / BLOCK, self.offset % BLOCK, sealed.len() - TAG);
        let wanted = (len - skip).min(self.into.len());
        let is_authentic = if wanted == len {
            stripe.keys.open_block(number, sealed, &mut self.into[..len])
        } else {
            let is_authentic = stripe.keys.open_block(number, sealed, &mut plain[..len]);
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
