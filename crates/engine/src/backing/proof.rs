//! A challenge to show that a shard is there, whole, and the short answer that is computed from it without a key.
//! docs/security.md has the argument.

use borsh::{BorshDeserialize, BorshSerialize};

use crate::code::gf::{Matrix, Plan};
use crate::crypto::{Block, Combiner, SegmentKeys, TAG};

/// Each step of a sketch makes so many random sums, and so misses a difference once in 256⁸ times.
const SUMS: usize = 8;
/// The first step adds up slices. Each later one cuts the sums before it into pieces of such a length, and adds up those.
const PIECES: [usize; 2] = [512, 16];
const SKETCH: usize = SUMS * PIECES[1];

/// They bound the work that a client can ask for.
const MAX_SLICE: u32 = 8192;
const MAX_SLICES: usize = 1 << 16;
const MAX_ROWS: u32 = 1024;
const MAX_BYTES: u64 = 64 << 20;

#[derive(Clone, Copy, BorshSerialize, BorshDeserialize)]
pub struct Challenge {
    /// It is fresh for each segment, and the same for all its shards.
    pub seed: [u8; 32],
    pub rows: u32,
    /// With the tags.
    pub row_len: u32,
    /// The length of all slices but a row's last, without the tag.
    pub slice: u32,
}

pub struct Answer<'a> {
    pub header: &'a [u8],
    /// One sum of all slices, and the same sum of their tags.
    slice: &'a [u8],
    tag: Block,
    sketches: &'a [u8],
}

impl<'a> Answer<'a> {
    /// Those of all rows of a segment are a codeword, as the rows are.
    pub fn sketch(&self, row_of_the_shard: usize) -> &'a [u8] {
        &self.sketches[row_of_the_shard * SKETCH..][..SKETCH]
    }
}

/// One step of a sketch.
struct Fold {
    plan: Plan,
    piece: usize,
    pieces: usize,
}

impl Fold {
    fn apply<'a>(&self, pieces: impl Iterator<Item = &'a [u8]>) -> Vec<u8> {
        let (pieces, mut sums): (Vec<&[u8]>, _) = (pieces.collect(), vec![0; SUMS * self.piece]);
        let mut last = pieces[self.pieces - 1].to_vec();
        last.resize(self.piece, 0);
        let piece = |number: usize| if number == self.pieces - 1 { &last[..] } else { pieces[number] };
        self.plan.apply(piece, &mut sums.chunks_mut(self.piece).collect::<Vec<_>>());
        sums
    }
}

/// The block that lies so many `from_the_end`. GMAC pads a slice to whole blocks, and counts powers from its end.
fn block_of(slice: &[u8], from_the_end: usize) -> Block {
    let Some(number) = slice.len().div_ceil(TAG).checked_sub(from_the_end + 1) else { return [0; TAG] };
    let rest = &slice[number * TAG..];
    rest.first_chunk().copied().unwrap_or_else(|| std::array::from_fn(|at| rest.get(at).copied().unwrap_or(0)))
}

impl Challenge {
    /// All else here relies on this.
    pub fn is_valid(&self) -> bool {
        (1..=MAX_SLICE).contains(&self.slice)
            && (1..=MAX_ROWS).contains(&self.rows)
            && (1..=MAX_BYTES).contains(&(u64::from(self.rows) * u64::from(self.row_len)))
            && self.rows as usize * self.columns() <= MAX_SLICES
            && self.row_len as usize - (self.columns() - 1) * self.stride() > TAG
    }

    fn stride(&self) -> usize {
        self.slice as usize + TAG
    }

    fn columns(&self) -> usize {
        (self.row_len as usize).div_ceil(self.stride())
    }

    fn slice_len(&self, column: usize) -> usize {
        (self.row_len as usize - column * self.stride()).min(self.stride()) - TAG
    }

    fn combined_len(&self) -> usize {
        self.slice_len(0).next_multiple_of(TAG)
    }

    pub fn len_of_rows(&self) -> usize {
        self.rows as usize * self.row_len as usize
    }

    /// Without the shard's header.
    pub fn answer_len(&self) -> usize {
        self.combined_len() + TAG + self.rows as usize * SKETCH
    }

    fn folds(&self) -> [Fold; 3] {
        let mut scalars = blake3::Hasher::new_keyed(&self.seed).update(b"sketch").finalize_xof();
        let mut fold = |pieces: usize, piece: usize| {
            let mut matrix = vec![0; SUMS * pieces];
            scalars.fill(&mut matrix);
            Fold { plan: Plan::from_matrix(&Matrix::from_rows(pieces, matrix.chunks(pieces))), piece, pieces }
        };
        [
            fold(self.columns(), self.slice_len(0)),
            fold((SUMS * self.slice_len(0)).div_ceil(PIECES[0]), PIECES[0]),
            fold(SUMS * PIECES[0] / PIECES[1], PIECES[1]),
        ]
    }

    /// For a shard with this `header` and these `rows`.
    pub fn answer<'a>(&self, header: &[u8], rows: impl Iterator<Item = &'a [u8]>) -> Vec<u8> {
        let tagged = rows.flat_map(|row| row.chunks(self.stride()));
        let (slices, tags): (Vec<&[u8]>, Vec<Block>) =
            tagged.filter_map(<[u8]>::split_last_chunk::<TAG>).map(|(slice, tag)| (slice, *tag)).unzip();
        let (combiner, mut answer, mut blocks) = (Combiner::new(&self.seed, slices.len()), header.to_vec(), Vec::new());
        for from_the_end in (0..self.combined_len() / TAG).rev() {
            blocks.clear();
            blocks.extend(slices.iter().map(|slice| block_of(slice, from_the_end)));
            answer.extend(combiner.combine(&blocks));
        }
        answer.extend(combiner.combine(&tags));
        let [first, later @ ..] = &self.folds();
        for row in slices.chunks(self.columns()) {
            let sums = first.apply(row.iter().copied());
            answer.extend(later.iter().fold(sums, |sums, fold| fold.apply(sums.chunks(fold.piece))));
        }
        answer
    }

    /// `None` if it has the wrong length.
    pub fn parse<'a>(&self, bytes: &'a [u8], header_len: usize) -> Option<Answer<'a>> {
        let (header, rest) = bytes.split_at_checked(header_len).filter(|(_, rest)| rest.len() == self.answer_len())?;
        let (slice, rest) = rest.split_at(self.combined_len());
        let (&tag, sketches) = rest.split_first_chunk()?;
        Some(Answer { header, slice, tag, sketches })
    }

    /// Whether the answer comes from slices that have the tags of the rows from `first_row` on.
    pub fn fits_the_tags(&self, answer: &Answer, keys: &SegmentKeys, first_row: usize) -> bool {
        let rows = first_row..first_row + self.rows as usize;
        let places = rows.flat_map(|row| (0..self.columns()).map(move |column| (row, column, self.slice_len(column))));
        keys.combination_is_sound(&self.seed, places, answer.slice, answer.tag)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::crypto::{BlockKey, Entropy, KeyEpoch, Keyring, SecretKey};

    fn keys_of(segment: u8) -> SegmentKeys {
        let keyring = Keyring::first(SecretKey::generate(&Entropy::seeded(1)));
        SegmentKeys::new(&keyring, KeyEpoch::FIRST, &[segment; 16], BlockKey::Private(&[]))
    }

    /// Its rows are the fifth and the sixth.
    fn shard_for(challenge: Challenge, seed: u64) -> Vec<u8> {
        let mut shard = vec![0; challenge.len_of_rows()];
        Entropy::seeded(seed).fill(&mut shard);
        for (row, bytes) in (4..).zip(shard.chunks_mut(challenge.row_len as usize)) {
            let slices = bytes.chunks_mut(challenge.stride()).enumerate();
            slices.for_each(|(column, slice)| keys_of(1).tag_slice(row, column, slice));
        }
        shard
    }

    fn answer_of(challenge: Challenge, shard: &[u8]) -> Vec<u8> {
        challenge.answer(&[], shard.chunks(challenge.row_len as usize))
    }

    /// Whole blocks, a short last slice, slices that end within a block, and a single slice.
    fn challenges() -> [Challenge; 4] {
        [(64, 240), (128, 224), (35, 51 * 2 + 23), (256, 80)].map(|(slice, row_len)| Challenge {
            seed: [7; 32],
            rows: 2,
            row_len,
            slice,
        })
    }

    #[test]
    fn an_answer_fits_only_its_own_seed_segment_and_rows_and_no_flipped_bit() {
        for challenge in challenges() {
            let (shard, keys) = (shard_for(challenge, 2), keys_of(1));
            let fits = |asked: Challenge, answer: &[u8], keys: &SegmentKeys, first_row: usize| {
                asked.fits_the_tags(&asked.parse(answer, 0).unwrap(), keys, first_row)
            };
            let answer = answer_of(challenge, &shard);
            assert!(challenge.is_valid() && fits(challenge, &answer, &keys, 4));
            assert!(!fits(Challenge { seed: [8; 32], ..challenge }, &answer, &keys, 4));
            assert!(!fits(challenge, &answer, &keys_of(2), 4) && !fits(challenge, &answer, &keys, 2));
            for at in 0..shard.len() {
                let mut changed = shard.clone();
                changed[at] ^= 1 << (at % 8);
                assert!(!fits(challenge, &answer_of(challenge, &changed), &keys, 4), "at {at}");
            }
        }
    }

    #[test]
    fn a_sketch_is_linear_and_depends_on_every_byte_of_the_slices_and_on_no_tag() {
        for challenge in challenges() {
            let sketch = |shard: &[u8]| challenge.parse(&answer_of(challenge, shard), 0).unwrap().sketch(0).to_vec();
            let sum = |a: &[u8], b: &[u8]| a.iter().zip(b).map(|(a, b)| a ^ b).collect::<Vec<u8>>();
            let [a, b] = [2, 3].map(|seed| shard_for(challenge, seed));
            assert_eq!(sketch(&sum(&a, &b)), sum(&sketch(&a), &sketch(&b)));
            for at in 0..challenge.row_len as usize {
                let mut changed = a.clone();
                changed[at] ^= 1;
                let is_in_a_tag = at % challenge.stride() >= challenge.slice_len(at / challenge.stride());
                assert_eq!(sketch(&changed) == sketch(&a), is_in_a_tag, "at {at}");
            }
        }
    }
}
