//! GMAC, which is AES-256-GCM of no text, and the linear function behind it.
//!
//! A tag is a polynomial in a secret point whose coefficients are the blocks of 16 bytes, plus a term that depends only on the nonce
//! and the length. Tags come from `aws-lc-rs` on every processor, since it is several times as fast at them as `ring`.

use std::sync::OnceLock;

use aws_lc_rs::aead::{Aad, LessSafeKey, Nonce};
use zeroize::Zeroizing;

use super::cipher::{TAG, aws_lc_key, nonce};

/// An element of GF(2¹²⁸).
pub type Block = [u8; TAG];

pub(super) fn add(a: Block, b: Block) -> Block {
    (u128::from_ne_bytes(a) ^ u128::from_ne_bytes(b)).to_ne_bytes()
}

pub(super) struct Gmac {
    key: Zeroizing<[u8; 32]>,
    /// Most reads do without.
    schedule: OnceLock<LessSafeKey>,
}

impl Gmac {
    pub fn new(key: Zeroizing<[u8; 32]>) -> Gmac {
        Gmac { key, schedule: OnceLock::new() }
    }

    fn schedule(&self) -> &LessSafeKey {
        self.schedule.get_or_init(|| aws_lc_key(&self.key))
    }

    pub fn tag(&self, row: usize, column: usize, bytes: &[u8]) -> Block {
        let nonce = Nonce::assume_unique_for_key(nonce(row, column));
        let made = self.schedule().seal_in_place_separate_tag(nonce, Aad::from(bytes), &mut []);
        made.expect("a slice is short").as_ref().try_into().expect("a tag has 16 bytes")
    }

    pub fn is_right(&self, row: usize, column: usize, bytes: &[u8], tag: &[u8]) -> bool {
        let nonce = Nonce::assume_unique_for_key(nonce(row, column));
        self.schedule().open_in_place_separate_tag(nonce, Aad::from(bytes), tag, &mut []).is_ok()
    }

    /// The polynomial alone. For a secret key, the result would give away the point, and must not be shown.
    pub fn polynomial(&self, bytes: &[u8]) -> Block {
        add(self.tag(0, 0, bytes), self.tag(0, 0, &vec![0; bytes.len()]))
    }
}

/// Adds up a fixed number of blocks, each times another power of an element that a seed determines.
pub struct Combiner {
    gmac: Gmac,
    of_zeros: Block,
}

impl Combiner {
    pub fn new(seed: &[u8; 32], count: usize) -> Combiner {
        let gmac = Gmac::new(Zeroizing::new(blake3::keyed_hash(seed, b"combiner").into()));
        Combiner { of_zeros: gmac.tag(0, 0, &vec![0; count * TAG]), gmac }
    }

    pub fn combine(&self, blocks: &[Block]) -> Block {
        add(self.gmac.tag(0, 0, blocks.as_flattened()), self.of_zeros)
    }
}
