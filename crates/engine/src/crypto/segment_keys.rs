//! The keys of one segment: for its blocks, its slices' tags, its digests and its headers.
//!
//! Tags come from `aws-lc-rs` on every processor, since it is several times as fast at GMAC as `ring`.

use std::sync::OnceLock;

use aws_lc_rs::aead::{Aad, LessSafeKey, Nonce};
use zeroize::Zeroizing;

use super::chain::KeyEpoch;
use super::cipher::{Cipher, TAG, aws_lc_key, nonce};
use super::keyring::Keyring;
use crate::base::sabotage::{self, Bug};

struct Gmac {
    key: Zeroizing<[u8; 32]>,
    /// Most reads do without.
    schedule: OnceLock<LessSafeKey>,
}

impl Gmac {
    fn new(key: Zeroizing<[u8; 32]>) -> Gmac {
        Gmac { key, schedule: OnceLock::new() }
    }

    fn schedule(&self) -> &LessSafeKey {
        self.schedule.get_or_init(|| aws_lc_key(&self.key))
    }

    fn tag(&self, row: usize, column: usize, bytes: &[u8]) -> [u8; TAG] {
        let nonce = Nonce::assume_unique_for_key(nonce(row, column));
        let made = self.schedule().seal_in_place_separate_tag(nonce, Aad::from(bytes), &mut []);
        made.expect("a slice is short").as_ref().try_into().expect("a tag has 16 bytes")
    }
}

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
        let nonce = Nonce::assume_unique_for_key(nonce(row, column));
        self.tags.schedule().open_in_place_separate_tag(nonce, Aad::from(bytes), tag, &mut []).is_ok()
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
