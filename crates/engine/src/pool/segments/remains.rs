//! What is left of a damaged segment: each block that can still be decoded and is authentic.

use std::ops::Range;

use super::packing::unpack_frame;
use super::rows::Rows;
use super::stripe::Stripe;
use crate::crypto::TAG;
use crate::pool::records::{BLOCK, Descriptor, SEALED_BLOCK};

pub struct Remains {
    contents: Vec<u8>,
    /// Of a block, or of a frame.
    unit: usize,
    /// For each of those.
    is_whole: Vec<bool>,
}

impl Remains {
    pub fn nothing(len: u32) -> Remains {
        Remains::in_units(len, BLOCK)
    }

    fn in_units(len: u32, unit: usize) -> Remains {
        Remains { contents: vec![0; len as usize], unit, is_whole: vec![false; (len as usize).div_ceil(unit)] }
    }

    /// From what is left of a payload to what is left of its contents.
    fn unpacked(self, descriptor: &Descriptor) -> Remains {
        let Some(frames) = &descriptor.frames else {
            return if descriptor.is_packed { Remains::nothing(descriptor.len) } else { self };
        };
        let mut contents = Remains::in_units(frames.contents_len(), frames.frame_len());
        let parts = contents.contents.chunks_mut(contents.unit).zip(&mut contents.is_whole);
        for (frame, (into, is_whole)) in frames.under(0..u64::MAX).zip(parts) {
            *is_whole = self.get(frame.stored.clone()).is_some_and(|stored| unpack_frame(&frame, stored, into).is_ok());
        }
        contents
    }

    pub fn is_complete(&self) -> bool {
        !self.is_whole.contains(&false)
    }

    /// Takes what it lacks from another copy of the same payload.
    pub fn fill_from(&mut self, other: &Remains) {
        let own = self.contents.chunks_mut(BLOCK).zip(&mut self.is_whole);
        for ((block, is_whole), (theirs, &is_theirs_whole)) in
            own.zip(other.contents.chunks(BLOCK).zip(&other.is_whole))
        {
            if !*is_whole && is_theirs_whole && block.len() == theirs.len() {
                block.copy_from_slice(theirs);
                *is_whole = true;
            }
        }
    }

    /// How `range`, which is not empty, starts: with these bytes, or with so many that are lost.
    pub fn start_of(&self, range: Range<u64>) -> Result<&[u8], u64> {
        let (start, end) = (range.start as usize, (range.end as usize).min(self.contents.len()));
        if start >= end {
            return Err(range.end - range.start);
        }
        let blocks = &self.is_whole[start / self.unit..end.div_ceil(self.unit)];
        let alike = blocks.iter().take_while(|&&is_whole| is_whole == blocks[0]).count();
        let end = end.min((start / self.unit + alike) * self.unit);
        if blocks[0] { Ok(&self.contents[start..end]) } else { Err((end - start) as u64) }
    }

    pub fn get(&self, range: Range<u64>) -> Option<&[u8]> {
        self.start_of(range.clone()).ok().filter(|bytes| bytes.len() as u64 == range.end - range.start)
    }

    /// The parts of the contents that are not there.
    pub fn lost(&self) -> Vec<Range<u64>> {
        let (mut lost, mut at, len) = (Vec::new(), 0, self.contents.len() as u64);
        while at < len {
            let start = self.start_of(at..len);
            lost.extend(start.err().map(|missing| at..at + missing));
            at += start.map_or_else(|missing| missing, |bytes| bytes.len() as u64);
        }
        lost
    }
}

impl Stripe {
    /// `rows` has all columns.
    pub fn remains(&self, rows: &Rows, liars: usize) -> Remains {
        let (descriptor, symbols) = (&self.descriptor, self.descriptor.params.data_symbols());
        let mut sealed = vec![0; descriptor.columns() * descriptor.column_len()];
        for (column, bytes) in sealed.chunks_mut(descriptor.column_len()).enumerate() {
            let Ok(have) = self.check_column(rows, column, liars).trusted else { continue };
            let decoders = match self.code.decoder(have.clone(), 0..symbols) {
                Some(all) => vec![all],
                None => (0..symbols).filter_map(|one| self.code.decoder(have.clone(), one..one + 1)).collect(),
            };
            for decoder in decoders {
                decoder.run(|row| rows.slice(row, column), &mut bytes[..symbols * descriptor.slice_len(column)]);
            }
        }
        let mut remains = Remains::nothing(descriptor.len);
        for (number, plain) in remains.contents.chunks_mut(BLOCK).enumerate() {
            remains.is_whole[number] =
                self.keys.open_block(number, &sealed[number * SEALED_BLOCK..][..plain.len() + TAG], plain);
        }
        remains.unpacked(descriptor)
    }
}
