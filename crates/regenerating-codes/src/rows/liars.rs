//! Locates lying shards of the product-matrix codes in polynomial time, by Reed–Solomon decoding
//! as in the papers of Li and Shah. Each function looks at one byte position of a stripe.

use super::{Role, Roles};
use crate::gf::reed_solomon::{correct, evaluate};
use crate::gf::{Field, Matrix};
use crate::set::Small;

/// The evaluation points of a code. The first `zeroed` belong to the roles that shortening removed.
pub struct Points {
    pub xs: Vec<u8>,
    pub zeroed: usize,
}

impl Points {
    /// The shown roles' points, after those of the zeroed roles.
    fn of<T>(&self, shown: &[(Role, T)]) -> Vec<usize> {
        (0..self.zeroed).chain(shown.iter().map(|(role, _)| self.zeroed + role.index())).collect()
    }

    /// `None` if a zeroed role is among them: those cannot lie, so the decoding went astray.
    fn roles(&self, points: impl Iterator<Item = usize>) -> Option<Roles> {
        points.map(|point| point.checked_sub(self.zeroed).map(Role::new)).collect()
    }
}

/// Helpers' symbols for one repair are a Reed–Solomon word of dimension d.
pub fn among_helpers<F: Field>(points: &Points, d: usize, sent: &[(Role, u8)]) -> Option<Roles> {
    let all = points.of(sent);
    let xs: Vec<u8> = all.iter().map(|&point| points.xs[point]).collect();
    let values: Vec<u8> = std::iter::repeat_n(0, points.zeroed).chain(sent.iter().map(|help| help.1)).collect();
    let (_, wrong) = correct::<F>(&xs, &values, d + points.zeroed)?;
    points.roles(wrong.into_iter().map(|i| all[i]))
}

/// `shards` hold ψᵢM. The columns of M's off-diagonal block are Reed–Solomon words of dimension k,
/// and once they are known, so are the others. Returns the liars of the first column that has any.
pub fn in_mbr<F: Field>(points: &Points, k: usize, shards: &[(Role, Vec<u8>)]) -> Option<Roles> {
    let xs: Vec<u8> = shards.iter().map(|(role, _)| points.xs[role.index()]).collect();
    let d = shards.first()?.1.len();
    let mut columns: Vec<Vec<u8>> = vec![Vec::new(); d];
    for c in (0..d).rev() {
        let tail: Vec<u8> = if c < k { (k..d).map(|other| columns[other][c]).collect() } else { Vec::new() };
        let head =
            |(&x, (_, shard)): (&u8, &(Role, Vec<u8>))| F::sub(shard[c], F::mul(F::pow(x, k), evaluate::<F>(&tail, x)));
        let (column, wrong) = correct::<F>(&xs, &xs.iter().zip(shards).map(head).collect::<Vec<u8>>(), k)?;
        if !wrong.is_empty() {
            return Some(wrong.into_iter().map(|i| shards[i].0).collect());
        }
        columns[c] = column;
    }
    None
}

/// `shards` hold φᵢS₁ + λᵢφᵢS₂. Each pair of roles yields φᵢS₂φⱼ, a Reed–Solomon word for each j.
/// An honest role's word accuses only liars, and each liar is accused by more words than lie.
pub fn in_msr<F: Field>(points: &Points, psi: &Matrix<F>, k: usize, shards: &[(Role, Vec<u8>)]) -> Option<Roles> {
    let alpha = psi.width() / 2;
    let all = points.of(shards);
    let project = |i: usize, j: usize| match i.checked_sub(points.zeroed) {
        Some(shard) => F::dot(&shards[shard].1, &psi.row(all[j])[..alpha]),
        None => 0,
    };
    let lambda = |i: usize| psi[(all[i], alpha)];
    let mut accusations = vec![0; all.len()];
    for j in 0..all.len() {
        let others: Vec<usize> = (0..all.len()).filter(|&i| i != j).collect();
        // With α = 1 the word is constant, and any distinct points will do.
        let xs: Vec<u8> = others.iter().map(|&i| psi[(all[i], 1)]).collect();
        let pair = |&i: &usize| F::mul(F::sub(project(i, j), project(j, i)), F::inv(F::sub(lambda(i), lambda(j))));
        if let Some((_, wrong)) = correct::<F>(&xs, &others.iter().map(pair).collect::<Vec<u8>>(), alpha) {
            wrong.into_iter().for_each(|i| accusations[others[i]] += 1);
        }
    }
    let bound = shards.len().checked_sub(k)? / 2;
    points.roles((0..all.len()).filter(|&i| accusations[i] > bound).map(|i| all[i]))
}
