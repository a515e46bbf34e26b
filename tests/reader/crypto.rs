//! Derived keys, sealed records and proofs.

use crate::records::{Key, whole};
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};

pub fn stream(hasher: &blake3::Hasher, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    hasher.finalize_xof().fill(&mut bytes);
    bytes
}

pub fn derive_long(key: &Key, purpose: &str, salt: &[u8], len: usize) -> Vec<u8> {
    stream(blake3::Hasher::new_keyed(key).update(purpose.as_bytes()).update(&[0]).update(salt), len)
}

pub fn derive(key: &Key, purpose: &str, salt: &[u8]) -> Key {
    whole(&derive_long(key, purpose, salt, 32))
}

pub fn maintenance_key(master: &Key) -> Key {
    derive(master, "maintenance", b"")
}

pub fn proof(master: &Key, purpose: &str, bytes: &[u8]) -> Key {
    derive(master, &format!("proof of {purpose}"), bytes)
}

pub fn digest(bytes: &[u8]) -> [u8; 16] {
    whole(&blake3::hash(bytes).as_bytes()[..16])
}

fn cipher(key: &Key) -> LessSafeKey {
    LessSafeKey::new(UnboundKey::new(&AES_256_GCM, key).unwrap())
}

fn nonce(a: usize, b: usize) -> Nonce {
    Nonce::assume_unique_for_key(whole(&[a as u32, b as u32, 0].map(u32::to_le_bytes).concat()))
}

pub fn decrypt(key: &Key, a: usize, sealed: &[u8]) -> Option<Vec<u8>> {
    Some(cipher(key).open_in_place(nonce(a, 0), Aad::empty(), &mut sealed.to_vec()).ok()?.to_vec())
}

pub fn tag(key: &Key, row: usize, column: usize, slice: &[u8]) -> Vec<u8> {
    cipher(key).seal_in_place_separate_tag(nonce(row, column), Aad::from(slice), &mut []).unwrap().as_ref().to_vec()
}

/// The text of the sealed record that `bytes` start with, and what follows that record.
pub fn unseal<'a>(key: &Key, purpose: &str, bytes: &'a [u8]) -> Option<(Vec<u8>, &'a [u8])> {
    let (record, rest) = bytes.split_at_checked(whole::<u32>(bytes.get(..4)?) as usize)?;
    let (salt, sealed) = record.split_at_checked(20)?;
    Some((decrypt(&derive(key, purpose, salt), 0, sealed)?, rest))
}
