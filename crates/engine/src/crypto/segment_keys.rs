//! The keys of one segment: for its blocks, its slices' tags, its digests and its headers.

use zeroize::Zeroizing;

use super::chain::KeyEpoch;
use super::cipher::{Cipher, TAG};
use super::gmac::{Block, Combiner, Gmac, add};
use super::keyring::Keyring;
use crate::base::sabotage::{self, Bug};

pub struct HeaderKey(Zeroizing<[u8; 32]>);

impl HeaderKey {
    pub fn new(keyring: &Keyring, epoch: KeyEpoch, segment: &[u8; 16]) -> HeaderKey {
        HeaderKey(keyring.of(epoch).maintenance.derive("header", segment))
    }

    pub fn seal(&self, role: usize, plain: &[u8], sealed: &mut [u8]) {
        Cipher::new(&self.0).seal(role, plain, sealed);
    }

    #[must_use]
    pub fn open(&self, role: usize, sealed: &[u8], plain: &mut [u8]) -> bool {
        Cipher::new(&self.0).open(role, sealed, plain)
    }
}

/// Which key a segment's blocks are under. The bytes say how to read the payload, and the key binds them.
pub enum BlockKey<'a> {
    Format1,
    /// The maintenance key opens it.
    Ledger(&'a [u8]),
    Private(&'a [u8]),
}

pub struct SegmentKeys {
    pub header: HeaderKey,
    tags: Gmac,
    /// The maintenance key lacks these two.
    blocks: Option<Cipher>,
    digests: Option<Gmac>,
}

impl SegmentKeys {
    pub fn new(keyring: &Keyring, epoch: KeyEpoch, segment: &[u8; 16], contents: BlockKey) -> SegmentKeys {
        let keys = keyring.of(epoch);
        let (master, maintenance) = (keys.master.as_ref(), &keys.maintenance);
        let (for_blocks, shape, for_tags, for_digests) = match contents {
            BlockKey::Format1 => (master, &[][..], master.unwrap_or(maintenance), "tags"),
            BlockKey::Ledger(shape) => (Some(maintenance), shape, maintenance, "digests"),
            BlockKey::Private(shape) => (master, shape, maintenance, "digests"),
        };
        SegmentKeys {
            header: HeaderKey::new(keyring, epoch, segment),
            tags: Gmac::new(for_tags.derive("tags", segment)),
            blocks: for_blocks.map(|key| Cipher::new(&key.derive("blocks", &[segment, shape].concat()))),
            digests: master.map(|key| Gmac::new(key.derive(for_digests, segment))),
        }
    }

    pub fn seal_block(&self, block: usize, plain: &[u8], sealed: &mut [u8]) {
        self.blocks
            .as_ref()
            .expect("only the master key wins a term, and so writes segments")
            .seal(block, plain, sealed);
    }

    #[must_use]
    pub fn open_block(&self, block: usize, sealed: &[u8], plain: &mut [u8]) -> bool {
        self.blocks.as_ref().is_some_and(|cipher| cipher.open(block, sealed, plain))
    }

    /// Fills in the tag with which `slice` ends. `row` counts through all roles.
    pub fn tag_slice(&self, row: usize, column: usize, slice: &mut [u8]) {
        let (bytes, tag) = slice.split_at_mut(slice.len() - TAG);
        tag.copy_from_slice(&self.tags.tag(row, column, bytes));
    }

    #[must_use]
    pub fn slice_is_sound(&self, row: usize, column: usize, slice: &[u8]) -> bool {
        if sabotage::is_on(Bug::AcceptsAnyTag) {
            return true;
        }
        let (bytes, tag) = slice.split_at(slice.len() - TAG);
        self.tags.is_right(row, column, bytes, tag)
    }

    /// Whether `slice` and `tag` are what the [`Combiner`] of `seed` makes of sound slices and their tags. `places` has the row, the
    /// column and the length of each.
    #[must_use]
    pub fn combination_is_sound(
        &self,
        seed: &[u8; 32],
        places: impl Iterator<Item = (usize, usize, usize)>,
        slice: &[u8],
        tag: Block,
    ) -> bool {
        // The tag of zeros is the part of any tag that does not depend on the bytes.
        let zeros = vec![0; slice.len()];
        let masks: Vec<Block> = places.map(|(row, column, len)| self.tags.tag(row, column, &zeros[..len])).collect();
        let expected = add(self.tags.polynomial(slice), Combiner::new(seed, masks.len()).combine(&masks));
        aws_lc_rs::constant_time::verify_slices_are_equal(&expected, &tag).is_ok()
    }

    pub fn can_digest(&self) -> bool {
        self.digests.is_some()
    }

    /// What a slice, which ends with its tag, adds to its shard's digest: a second tag, which is stored nowhere.
    pub fn digest_slice(&self, row: usize, column: usize, slice: &[u8]) -> [u8; TAG] {
        self.digests.as_ref().map_or([0; TAG], |gmac| gmac.tag(row, column, &slice[..slice.len() - TAG]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::crypto::{Entropy, SecretKey};

    #[test]
    fn a_tag_is_bound_to_pool_segment_row_column_and_every_byte() {
        let keys_of = |seed: u64, id: u8| {
            let keyring = Keyring::first(SecretKey::generate(&Entropy::seeded(seed)));
            SegmentKeys::new(&keyring, KeyEpoch::FIRST, &[id; 16], BlockKey::Private(&[]))
        };
        let (keys, mut slice) = (keys_of(1, 7), [9; 64 + TAG]);
        keys.tag_slice(3, 5, &mut slice);
        assert!(keys.slice_is_sound(3, 5, &slice));
        assert!(!keys.slice_is_sound(4, 5, &slice) && !keys.slice_is_sound(3, 6, &slice));
        assert!(!keys_of(1, 8).slice_is_sound(3, 5, &slice) && !keys_of(2, 7).slice_is_sound(3, 5, &slice));
        for at in 0..slice.len() {
            let mut changed = slice;
            changed[at] ^= 1;
            assert!(!keys.slice_is_sound(3, 5, &changed));
        }
    }
}
