//! The mask of Liu and others for `weak-mbr`: pᵢ = sᵢ ⊕ h(sk, s₁ ‖ … ‖ sᵢ₋₁), where sk is the hash
//! of the key symbols. A symbol is a whole slice, and h is BLAKE3.

use crate::gf::{Field, Gf256};

#[derive(Clone, Copy, PartialEq)]
pub enum Direction {
    Mask,
    Unmask,
}

pub fn apply(direction: Direction, data: &mut [u8], keys: &[u8], slice: usize) {
    let mut chain = blake3::Hasher::new_keyed(blake3::hash(keys).as_bytes());
    let mut pad = vec![0; slice];
    for symbol in data.chunks_mut(slice) {
        chain.finalize_xof().fill(&mut pad);
        if direction == Direction::Mask {
            chain.update(symbol);
        }
        Gf256::add_scaled(symbol, &pad, 1);
        if direction == Direction::Unmask {
            chain.update(symbol);
        }
    }
}
