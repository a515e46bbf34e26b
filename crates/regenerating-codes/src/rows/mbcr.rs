//! The cooperative code of Jiekak and Le Scouarnec, as Koyluoglu, Rawat and Vishwanath use it.
//!
//! Role i has d primary symbols, of which z(j, i) is the combination kept by role j. It stores its
//! primary symbols as z(j, i) for the next d roles j, and then z(i, j) for all other roles j.

use super::linear::Linear;
use crate::gf::{Field, Matrix};

/// Where `other` comes among the n − 1 roles that follow `role`, cyclically.
fn rank_after(role: usize, other: usize, n: usize) -> usize {
    (other + n - role - 1) % n
}

/// The row in which `role` stores z(role, owner).
pub fn secondary_row(role: usize, owner: usize, n: usize, d: usize) -> usize {
    d + rank_after(role, owner, n)
}

pub fn mbcr<F: Field>(n: usize, k: usize, d: usize) -> Linear<F> {
    let (symbols, alpha) = (n * k + k * (d - k), d + n - 1);
    let cauchy = Matrix::<F>::from_fn(n - 1, d, |j, c| F::inv(F::sub((d + j) as u8, c as u8)));
    let spread = |role: usize| {
        let mut primary = Matrix::zero(d, symbols);
        for c in 0..k {
            primary[(c, role * k + c)] = 1;
            (k..d).for_each(|y| primary[(y, (n + y - k) * k + c)] = F::pow(role as u8 + 1, c));
        }
        cauchy.times(&primary)
    };
    let spreads: Vec<Matrix<F>> = (0..n).map(spread).collect();
    let from_stored = cauchy.pick_rows(0..d).express(&cauchy).expect("any d rows of a Cauchy matrix are a basis");

    let mut code = Linear { alpha, generator: Matrix::zero(0, symbols), outgoing: Vec::new() };
    for role in 0..n {
        code.generator.append(&spreads[role].pick_rows(0..d));
        for owner in (1..n).map(|step| (role + step) % n) {
            code.generator.push(spreads[owner].row(rank_after(owner, role, n)));
        }
        let sends =
            |to: usize, c: usize| if to == role || c >= d { 0 } else { from_stored[(rank_after(role, to, n), c)] };
        code.outgoing.push(Matrix::from_fn(n, alpha, sends));
    }
    code
}
