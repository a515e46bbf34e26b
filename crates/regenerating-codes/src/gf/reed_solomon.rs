//! Reed–Solomon decoding by Berlekamp and Welch, in cubic time. It locates liars.

use super::{Field, Matrix};

pub fn evaluate<F: Field>(polynomial: &[u8], x: u8) -> u8 {
    polynomial.iter().rev().fold(0, |sum, &coefficient| F::add(F::mul(sum, x), coefficient))
}

/// The polynomial with `dimension` coefficients that misses at most half of the surplus values,
/// and the positions that it misses.
pub fn correct<F: Field>(points: &[u8], values: &[u8], dimension: usize) -> Option<(Vec<u8>, Vec<usize>)> {
    let errors = points.len().checked_sub(dimension)? / 2;
    // Q(x) = y · E(x) at every point, where the error locator E is monic of degree `errors`.
    let q_len = dimension + errors;
    let terms = Matrix::<F>::from_fn(q_len + errors, points.len(), |term, i| match term.checked_sub(q_len) {
        None => F::pow(points[i], term),
        Some(power) => F::neg(F::mul(values[i], F::pow(points[i], power))),
    });
    let leading = Matrix::from_fn(1, points.len(), |_, i| F::mul(values[i], F::pow(points[i], errors)));
    let mut solution = terms.express(&leading)?.row(0).to_vec();
    let (q, locator) = solution.split_at_mut(q_len);

    // Long division leaves Q / E in the upper part of Q.
    for top in (errors..q_len).rev() {
        let factor = F::neg(q[top]);
        F::add_scaled(&mut q[top - errors..top], locator, factor);
    }
    let polynomial = q[errors..].to_vec();
    let missed = |&i: &usize| evaluate::<F>(&polynomial, points[i]) != values[i];
    let wrong: Vec<usize> = (0..points.len()).filter(missed).collect();
    (wrong.len() <= errors).then_some((polynomial, wrong))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::gf::Gf256;

    #[test]
    fn errors_are_corrected_up_to_half_the_surplus_and_refused_beyond() {
        let points: Vec<u8> = (0..12).collect();
        let polynomial = vec![7, 0, 200, 31, 5];
        let mut values: Vec<u8> = points.iter().map(|&x| evaluate::<Gf256>(&polynomial, x)).collect();
        let mut wrong = Vec::new();
        for at in [0, 4, 9, 11] {
            assert_eq!(correct::<Gf256>(&points, &values, 5), Some((polynomial.clone(), wrong.clone())));
            values[at] ^= 0x41 + at as u8;
            wrong.push(at);
        }
        assert_eq!(correct::<Gf256>(&points, &values, 5), None);
    }
}
