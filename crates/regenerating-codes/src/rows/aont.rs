//! The all-or-nothing transform of `aont-mbr`: three Feistel rounds over a whole column, which add no byte.
//! Its first 32 bytes are L and the rest R. Then L ⊕= H₁(R), R ⊕= G(L), L ⊕= H₂(R).

use crate::gf::{Field, Gf256};

const H1: &str = "regenfs 2026-12-24 aont-mbr H1";
const G: &str = "regenfs 2026-12-24 aont-mbr G";
const H2: &str = "regenfs 2026-12-24 aont-mbr H2";
/// The mask is made in pieces that stay in the nearest cache.
const PIECE: usize = 4096;

fn rounds(column: &mut [u8], first: &str, last: &str) {
    let (left, right) = column.split_at_mut(32);
    Gf256::add_scaled(left, &blake3::derive_key(first, right), 1);
    let (mut stream, mut mask) = (blake3::Hasher::new_derive_key(G).update(left).finalize_xof(), [0; PIECE]);
    for piece in right.chunks_mut(PIECE) {
        stream.fill(&mut mask[..piece.len()]);
        Gf256::add_scaled(piece, &mask[..piece.len()], 1);
    }
    Gf256::add_scaled(left, &blake3::derive_key(last, right), 1);
}

/// A column has at least one slice of 64 bytes.
pub fn apply(column: &mut [u8]) {
    rounds(column, H1, H2);
}

pub fn undo(column: &mut [u8]) {
    rounds(column, H2, H1);
}
