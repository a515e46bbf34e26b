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
    let (mut pad, count) = (vec![0; slice], data.len().div_ceil(slice));
    for (number, symbol) in (1..).zip(data.chunks_mut(slice)) {
        let masks_another = number < count;
        chain.finalize_xof().fill(&mut pad);
        if masks_another && direction == Direction::Mask {
            chain.update(symbol);
        }
        Gf256::add_scaled(symbol, &pad, 1);
        if masks_another && direction == Direction::Unmask {
            chain.update(symbol);
        }
    }
}
