//! AES-256-GCM for blocks and small records, and GMAC for slices.
//!
//! A segment is never changed, so a key and nonce never cover two different contents. Repair keeps
//! that true by storing a shard only after it has proved to be the original.
//!
//! Two libraries share the work: `ring` encrypts twice as fast where there is VAES but no AVX-512,
//! and `aws-lc-rs` is several times as fast at GMAC.

use std::sync::{LazyLock, OnceLock};

use aws_lc_rs::aead as gmac;
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use zeroize::Zeroizing;

use super::{Entropy, MasterKey};
use crate::base::sabotage::{self, Bug};

pub const TAG: usize = 16;
const SALT: usize = 16;
const RECORD_HEAD: usize = 4 + SALT;

/// The first 16 bytes of a BLAKE3 hash.
pub type Digest = [u8; 16];

pub fn digest(bytes: &[u8]) -> Digest {
    *blake3::hash(bytes).as_bytes().first_chunk().expect("a hash has 32 bytes")
}

fn nonce(a: usize, b: usize) -> [u8; 12] {
    let mut bytes = [0; 12];
    bytes[..4].copy_from_slice(&(a as u32).to_le_bytes());
    bytes[4..8].copy_from_slice(&(b as u32).to_le_bytes());
    bytes
}

pub(super) struct Cipher(LessSafeKey);

impl Cipher {
    pub fn new(key: &[u8; 32]) -> Cipher {
        Cipher(LessSafeKey::new(UnboundKey::new(&AES_256_GCM, key).expect("the key has 32 bytes")))
    }

    /// `sealed` is one tag longer than `plain`.
    pub fn seal(&self, number: usize, plain: &[u8], sealed: &mut [u8]) {
        let (text, tag) = sealed.split_at_mut(plain.len());
        text.copy_from_slice(plain);
        let made =
            self.0.seal_in_place_separate_tag(Nonce::assume_unique_for_key(nonce(number, 0)), Aad::empty(), text);
        tag.copy_from_slice(made.expect("a block is short").as_ref());
    }

    #[must_use]
    pub fn open(&self, number: usize, sealed: &[u8], plain: &mut [u8]) -> bool {
        let Some((text, tag)) = sealed.split_last_chunk::<TAG>().filter(|(text, _)| text.len() == plain.len()) else {
            return false;
        };
        plain.copy_from_slice(text);
        self.0
            .open_in_place_separate_tag(
                Nonce::assume_unique_for_key(nonce(number, 0)),
                Aad::empty(),
                (*tag).into(),
                plain,
                0..,
            )
            .is_ok()
    }
}

impl Drop for Cipher {
    fn drop(&mut self) {
        // `ring` does not wipe a key schedule, so another takes its place.
        static BLANK: LazyLock<Cipher> = LazyLock::new(|| Cipher::new(&[0; 32]));
        self.0 = BLANK.0.clone();
        std::hint::black_box(&self.0);
    }
}

pub struct SegmentKeys {
    blocks: Cipher,
    tag_key: Zeroizing<[u8; 32]>,
    header_key: Zeroizing<[u8; 32]>,
    /// Most reads do without.
    tags: OnceLock<gmac::LessSafeKey>,
}

impl SegmentKeys {
    pub fn new(master: &MasterKey, segment: &[u8; 16]) -> SegmentKeys {
        SegmentKeys {
            blocks: Cipher::new(&master.derive("blocks", segment)),
            tag_key: master.derive("tags", segment),
            header_key: master.derive("header", segment),
            tags: OnceLock::new(),
        }
    }

    fn tags(&self) -> &gmac::LessSafeKey {
        self.tags.get_or_init(|| {
            gmac::LessSafeKey::new(
                gmac::UnboundKey::new(&gmac::AES_256_GCM, &self.tag_key[..]).expect("the key has 32 bytes"),
            )
        })
    }

    pub fn seal_block(&self, block: usize, plain: &[u8], sealed: &mut [u8]) {
        self.blocks.seal(block, plain, sealed);
    }

    #[must_use]
    pub fn open_block(&self, block: usize, sealed: &[u8], plain: &mut [u8]) -> bool {
        self.blocks.open(block, sealed, plain)
    }

    pub fn seal_header(&self, role: usize, plain: &[u8], sealed: &mut [u8]) {
        Cipher::new(&self.header_key).seal(role, plain, sealed);
    }

    #[must_use]
    pub fn open_header(&self, role: usize, sealed: &[u8], plain: &mut [u8]) -> bool {
        Cipher::new(&self.header_key).open(role, sealed, plain)
    }

    /// Fills in the tag with which `slice` ends. `row` counts through all roles.
    pub fn tag_slice(&self, row: usize, column: usize, slice: &mut [u8]) {
        let (bytes, tag) = slice.split_at_mut(slice.len() - TAG);
        let made = self.tags().seal_in_place_separate_tag(
            gmac::Nonce::assume_unique_for_key(nonce(row, column)),
            gmac::Aad::from(&*bytes),
            &mut [],
        );
        tag.copy_from_slice(made.expect("a slice is short").as_ref());
    }

    #[must_use]
    pub fn slice_is_sound(&self, row: usize, column: usize, slice: &[u8]) -> bool {
        if sabotage::is_on(Bug::AcceptsAnyTag) {
            return true;
        }
        let (bytes, tag) = slice.split_at(slice.len() - TAG);
        self.tags()
            .open_in_place_separate_tag(
                gmac::Nonce::assume_unique_for_key(nonce(row, column)),
                gmac::Aad::from(bytes),
                tag,
                &mut [],
            )
            .is_ok()
    }
}

impl MasterKey {
    /// A record under a key of its own: its length, a salt, the ciphertext and a tag. Zeros are
    /// added to `plain` to make the whole a multiple of `unit`.
    pub fn seal_record(&self, purpose: &str, mut plain: Vec<u8>, unit: usize, entropy: &Entropy) -> Vec<u8> {
        let mut record = vec![0; (RECORD_HEAD + plain.len() + TAG).next_multiple_of(unit)];
        plain.resize(record.len() - RECORD_HEAD - TAG, 0);
        let len = record.len() as u32;
        let (head, sealed) = record.split_at_mut(RECORD_HEAD);
        head[..4].copy_from_slice(&len.to_le_bytes());
        entropy.fill(&mut head[4..]);
        Cipher::new(&self.derive(purpose, head)).seal(0, &plain, sealed);
        record
    }

    /// The record with which `bytes` start, and its length.
    pub fn open_record(&self, purpose: &str, bytes: &[u8]) -> Option<(Vec<u8>, usize)> {
        let len = u32::from_le_bytes(*bytes.first_chunk()?) as usize;
        let (head, sealed) = bytes.get(..len)?.split_at_checked(RECORD_HEAD)?;
        let mut plain = vec![0; sealed.len().checked_sub(TAG)?];
        Cipher::new(&self.derive(purpose, head)).open(0, sealed, &mut plain).then_some((plain, len))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tag_is_bound_to_pool_segment_row_column_and_every_byte() {
        let [master, other] = [1, 2].map(|seed| MasterKey::generate(&Entropy::seeded(seed)));
        let keys = SegmentKeys::new(&master, &[7; 16]);
        let mut slice = [9; 64 + TAG];
        keys.tag_slice(3, 5, &mut slice);
        assert!(keys.slice_is_sound(3, 5, &slice));
        assert!(!keys.slice_is_sound(4, 5, &slice) && !keys.slice_is_sound(3, 6, &slice));
        assert!(!SegmentKeys::new(&master, &[8; 16]).slice_is_sound(3, 5, &slice));
        assert!(!SegmentKeys::new(&other, &[7; 16]).slice_is_sound(3, 5, &slice));
        for at in 0..slice.len() {
            let mut changed = slice;
            changed[at] ^= 1;
            assert!(!keys.slice_is_sound(3, 5, &changed));
        }
    }

    #[test]
    fn a_record_opens_only_whole_and_for_its_purpose() {
        let master = MasterKey::generate(&Entropy::System);
        let record = master.seal_record("root", b"hello".to_vec(), 64, &Entropy::System);
        let (plain, len) = master.open_record("root", &record).unwrap();
        assert_eq!((&plain[..5], len), (&b"hello"[..], 64));
        assert!(master.open_record("log", &record).is_none());
        for at in 0..record.len() {
            let mut changed = record.clone();
            changed[at] ^= 0x10;
            assert!(
                master.open_record("root", &changed).is_none() && master.open_record("root", &record[..at]).is_none()
            );
        }
    }
}
