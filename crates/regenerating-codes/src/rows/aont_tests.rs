//! What fewer than k shards of `aont-mbr` tell, by rank. Section 5 of Liu and others leaves the transform open.

use super::code::RowCode;
use super::params::{Family, Params};
use super::{Roles, aont, product_matrix};
use crate::gf::{Field, Gf256, Matrix};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

fn rank(matrix: &Matrix<Gf256>) -> usize {
    matrix.independent_rows().len()
}

#[test]
fn every_set_of_k_minus_one_shards_leaves_d_minus_k_plus_one_symbols_undetermined() {
    let codes: Vec<Params> = (3..=8).flat_map(Params::all).filter(|params| params.family == Family::AontMbr).collect();
    assert_eq!(codes.len(), 56);
    for params in codes {
        let code = RowCode::new(params);
        assert_eq!(params.data_symbols(), params.symbols());
        for roles in code.all_roles().subsets(params.k() - 1) {
            let seen = code.generator().unwrap().pick_rows(code.rows_of(roles));
            assert_eq!(params.symbols() - rank(&seen), params.d() - params.k() + 1, "{params}, {roles:?}");
        }
    }
}

#[test]
fn one_wrong_bit_anywhere_spoils_every_part_of_the_column() {
    let column: [u8; 192] = StdRng::seed_from_u64(1).random();
    let mut transformed = column;
    aont::apply(&mut transformed);
    for at in 0..column.len() {
        let mut guess = transformed;
        guess[at] ^= 1;
        aont::undo(&mut guess);
        assert!(guess.chunks(8).zip(column.chunks(8)).all(|(guessed, right)| guessed != right));
    }
    aont::undo(&mut transformed);
    assert_eq!(transformed, column);
}

/// With p = `inverse`⁻¹ · s in the paper's code for n = 6, k = 3, d = 4: the pairs of shards that determine some sᵢ.
fn leaking_pairs(inverse: &Matrix<Gf256>) -> Vec<Roles> {
    let code = product_matrix::mbr(&Matrix::vandermonde(&[1, 2, 3, 4, 5, 6], 4), 3, |_| false);
    let leaks = |roles: &Roles| (0..9).any(|i| code.rows(*roles).express(&inverse.pick_rows([i])).is_some());
    Roles::below(6).subsets(2).filter(leaks).collect()
}

/// A matrix is a linear all-or-nothing transform if its inverse has no zero.
fn is_a_transform(inverse: &Matrix<Gf256>) -> bool {
    inverse.inverse().is_some() && (0..9).all(|r| !inverse.row(r).contains(&0))
}

fn cauchy() -> Matrix<Gf256> {
    Matrix::from_fn(9, 9, |r, c| Gf256::inv(r as u8 ^ (16 + c as u8)))
}

#[test]
fn the_linear_variant_hides_each_single_symbol_with_a_cauchy_matrix() {
    assert!(is_a_transform(&cauchy()));
    assert_eq!(leaking_pairs(&cauchy()), []);
}

#[test]
fn the_linear_variant_does_not_hide_them_with_every_transform() {
    let code = product_matrix::mbr::<Gf256>(&Matrix::vandermonde(&[1, 2, 3, 4, 5, 6], 4), 3, |_| false);
    let seen = code.rows(Roles::below(2));
    // Any combination of what two shards hold may be a row of the inverse.
    let with_row = |seed: u64| {
        let weights: [u8; 8] = StdRng::seed_from_u64(seed).random();
        let row = Matrix::from_fn(1, 8, |_, c| weights[c]).times(&seen);
        Matrix::from_fn(9, 9, |r, c| if r == 0 { row[(0, c)] } else { cauchy()[(r, c)] })
    };
    let inverse = (0..20).map(with_row).find(is_a_transform).unwrap();
    assert!(leaking_pairs(&inverse).contains(&Roles::below(2)));
}

#[test]
fn the_linear_variant_falls_to_d_minus_k_plus_one_guessed_symbols() {
    let code = product_matrix::mbr::<Gf256>(&Matrix::vandermonde(&[1, 2, 3, 4, 5, 6], 4), 3, |_| false);
    let mut known = code.rows(Roles::below(2));
    assert_eq!(rank(&known), 7);
    known.append(&cauchy().pick_rows(0..2));
    assert_eq!(rank(&known), 9);
}
