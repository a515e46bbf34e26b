//! AES-256-GCM for blocks and small records.
//!
//! A segment is never changed, so a key and nonce never cover two different contents. Repair keeps
//! that true by storing a shard only after it has proved to be the original.

use std::sync::LazyLock;

use zeroize::Zeroizing;

use super::processor::has_aes_with_avx512;
use super::{Entropy, SecretKey};

pub const TAG: usize = 16;
const SALT: usize = 16;
const RECORD_HEAD: usize = 4 + SALT;

/// The first 16 bytes of a BLAKE3 hash.
pub type Digest = [u8; 16];

pub fn digest(bytes: &[u8]) -> Digest {
    *blake3::hash(bytes).as_bytes().first_chunk().expect("a hash has 32 bytes")
}

pub(super) fn nonce(a: usize, b: usize) -> [u8; 12] {
    let mut bytes = [0; 12];
    bytes[..4].copy_from_slice(&(a as u32).to_le_bytes());
    bytes[4..8].copy_from_slice(&(b as u32).to_le_bytes());
    bytes
}

/// `aws-lc-rs` is the faster where there is AVX-512, and needs no copy. Elsewhere `ring` is up to twice as fast.
pub(super) enum Cipher {
    Ring(Box<ring::aead::LessSafeKey>),
    AwsLc(aws_lc_rs::aead::LessSafeKey),
}

impl Cipher {
    pub fn new(key: &[u8; 32]) -> Cipher {
        if has_aes_with_avx512() { Cipher::of_aws_lc(key) } else { Cipher::of_ring(key) }
    }

    fn of_ring(key: &[u8; 32]) -> Cipher {
        Cipher::Ring(Box::new(ring_key(key)))
    }

    fn of_aws_lc(key: &[u8; 32]) -> Cipher {
        Cipher::AwsLc(aws_lc_key(key))
    }

    /// `sealed` is one tag longer than `plain`.
    pub fn seal(&self, number: usize, plain: &[u8], sealed: &mut [u8]) {
        let (text, tag) = sealed.split_at_mut(plain.len());
        match self {
            Cipher::Ring(key) => {
                use ring::aead::{Aad, Nonce};
                text.copy_from_slice(plain);
                let made =
                    key.seal_in_place_separate_tag(Nonce::assume_unique_for_key(nonce(number, 0)), Aad::empty(), text);
                tag.copy_from_slice(made.expect("a block is short").as_ref());
            }
            Cipher::AwsLc(key) => {
                use aws_lc_rs::aead::{Aad, Nonce};
                let nonce = Nonce::assume_unique_for_key(nonce(number, 0));
                key.seal_out_of_place_scatter(nonce, Aad::empty(), plain, text, &[], tag).expect("a block is short");
            }
        }
    }

    #[must_use]
    pub fn open(&self, number: usize, sealed: &[u8], plain: &mut [u8]) -> bool {
        let Some((text, tag)) = sealed.split_last_chunk::<TAG>().filter(|(text, _)| text.len() == plain.len()) else {
            return false;
        };
        match self {
            Cipher::Ring(key) => {
                use ring::aead::{Aad, Nonce};
                plain.copy_from_slice(text);
                let nonce = Nonce::assume_unique_for_key(nonce(number, 0));
                key.open_in_place_separate_tag(nonce, Aad::empty(), (*tag).into(), plain, 0..).is_ok()
            }
            Cipher::AwsLc(key) => {
                use aws_lc_rs::aead::{Aad, Nonce};
                let nonce = Nonce::assume_unique_for_key(nonce(number, 0));
                key.open_separate_gather(nonce, Aad::empty(), text, tag, plain).is_ok()
            }
        }
    }
}

pub(super) fn aws_lc_key(key: &[u8; 32]) -> aws_lc_rs::aead::LessSafeKey {
    use aws_lc_rs::aead::{AES_256_GCM, LessSafeKey, UnboundKey};
    LessSafeKey::new(UnboundKey::new(&AES_256_GCM, key).expect("the key has 32 bytes"))
}

fn ring_key(key: &[u8; 32]) -> ring::aead::LessSafeKey {
    use ring::aead::{AES_256_GCM, LessSafeKey, UnboundKey};
    LessSafeKey::new(UnboundKey::new(&AES_256_GCM, key).expect("the key has 32 bytes"))
}

impl Drop for Cipher {
    fn drop(&mut self) {
        // `ring` does not wipe a key schedule, so another takes its place.
        static BLANK: LazyLock<ring::aead::LessSafeKey> = LazyLock::new(|| ring_key(&[0; 32]));
        if let Cipher::Ring(key) = self {
            **key = BLANK.clone();
            std::hint::black_box(key);
        }
    }
}

/// Of a record with so many bytes of text.
pub fn sealed_len(plain: usize) -> usize {
    RECORD_HEAD + plain + TAG
}

impl SecretKey {
    /// A record under a key of its own: its length, a salt, the ciphertext and a tag. Zeros are
    /// added to `plain` to make the whole a multiple of `unit`.
    pub fn seal_record(&self, purpose: &str, plain: &[u8], unit: usize, entropy: &Entropy) -> Vec<u8> {
        let mut record = vec![0; sealed_len(plain.len()).next_multiple_of(unit)];
        let mut padded = Zeroizing::new(vec![0; record.len() - RECORD_HEAD - TAG]);
        padded[..plain.len()].copy_from_slice(plain);
        let len = record.len() as u32;
        let (head, sealed) = record.split_at_mut(RECORD_HEAD);
        head[..4].copy_from_slice(&len.to_le_bytes());
        entropy.fill(&mut head[4..]);
        Cipher::new(&self.derive(purpose, head)).seal(0, &padded, sealed);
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
    fn both_libraries_make_the_same_bytes_and_refuse_a_changed_one() {
        let ciphers = [Cipher::of_ring(&[7; 32]), Cipher::of_aws_lc(&[7; 32])];
        for len in [0, 1, 15, 16, 17, 255, 256, 1000, 8191, 8192] {
            let plain: Vec<u8> = (0..len).map(|at| (at * 31) as u8).collect();
            let mut sealed = [vec![1; len + TAG], vec![2; len + TAG]];
            ciphers.iter().zip(&mut sealed).for_each(|(cipher, sealed)| cipher.seal(5, &plain, sealed));
            assert_eq!(sealed[0], sealed[1]);
            sealed[1][len / 2] ^= 1;
            for cipher in &ciphers {
                let mut opened = vec![9; len];
                assert!(cipher.open(5, &sealed[0], &mut opened) && opened == plain);
                assert!(!cipher.open(6, &sealed[0], &mut opened) && !cipher.open(5, &sealed[1], &mut opened));
            }
        }
    }

    #[test]
    fn a_record_opens_only_whole_and_for_its_purpose() {
        let master = SecretKey::generate(&Entropy::System);
        let record = master.seal_record("root", b"hello", 64, &Entropy::System);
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
