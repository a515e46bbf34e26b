//! The product-matrix codes of Rashmi, Shah and Kumar, with the secrecy of Shah and others: role i
//! holds ψᵢM. The encoding matrix Ψ is an argument, so that tests can pass the papers' own.

use super::linear::Linear;
use crate::gf::{Field, Matrix};

/// The cells on and above the diagonal of a symmetric matrix, row by row.
fn triangle(size: usize) -> impl Iterator<Item = (usize, usize)> {
    (0..size).flat_map(move |r| (r..size).map(move |c| (r, c)))
}

/// One symbol of the message: it stands at `cell` of a symmetric block of M, and at its mirror.
#[derive(Clone, Copy)]
struct Place {
    block: usize,
    cell: (usize, usize),
}

fn generator<F: Field>(psi: &Matrix<F>, alpha: usize, places: &[Place]) -> Matrix<F> {
    let mut generator = Matrix::zero(psi.height() * alpha, places.len());
    for (symbol, &Place { block, cell: (r, c) }) in places.iter().enumerate() {
        for role in 0..psi.height() {
            generator[(role * alpha + c, symbol)] = psi[(role, block * alpha + r)];
            generator[(role * alpha + r, symbol)] = psi[(role, block * alpha + c)];
        }
    }
    generator
}

/// The `mbr` code for an n × d matrix Ψ. Symbols for which `is_random(row of M)` come last.
pub fn mbr<F: Field>(psi: &Matrix<F>, k: usize, is_random: impl Fn(usize) -> bool) -> Linear<F> {
    let d = psi.width();
    let mut places: Vec<Place> = triangle(d).filter(|&(r, _)| r < k).map(|cell| Place { block: 0, cell }).collect();
    // As in the papers, the k × k block is filled before the block beside it.
    places.sort_by_key(|place| (is_random(place.cell.0), place.cell.1 >= k));
    Linear { alpha: d, generator: generator(psi, d, &places), outgoing: vec![psi.clone(); psi.height()] }
}

/// Ψ = [Φ ΛΦ] with φ = (1, x², x⁴, …) and λ = x. The papers' λ = x^α repeats in GF(2^8).
pub fn msr_psi<F: Field>(points: &[u8], alpha: usize) -> Matrix<F> {
    Matrix::from_fn(points.len(), 2 * alpha, |role, c| F::pow(points[role], 2 * (c % alpha) + c / alpha))
}

/// The `msr` code for an (n + i) × 2α matrix Ψ, whose first `zeroed` = i roles are held at zero
/// and left out, with {ℓ, m} secrecy.
pub fn msr<F: Field>(psi: &Matrix<F>, zeroed: usize, (l, m): (usize, usize)) -> Linear<F> {
    let alpha = psi.width() / 2;
    let hides =
        |Place { block, cell: (r, c) }: Place, l: usize, m: usize| if block == 0 { r < l } else { c + 1 < l || r < m };
    let mut places: Vec<Place> =
        (0..2).flat_map(|block| triangle(alpha).map(move |cell| Place { block, cell })).collect();
    places.sort_by_key(|&place| (hides(place, zeroed, 0), hides(place, l + zeroed, m)));
    let full = generator(psi, alpha, &places);

    // The last iα symbols are spent on cancelling what the others put into the zeroed roles.
    let (spent, free) = (zeroed * alpha, places.len() - zeroed * alpha);
    let (top, rest) = (full.pick_rows(0..spent), full.pick_rows(spent..full.height()));
    let solver = top.pick_columns(free..places.len()).inverse().expect("the spent symbols reach every zeroed row");
    let cancelling = solver.times(&top.pick_columns(0..free));
    let mut message = Matrix::identity(free);
    message.append(&Matrix::from_fn(spent, free, |r, c| F::neg(cancelling[(r, c)])));

    let phi = psi.pick_rows(zeroed..psi.height()).pick_columns(0..alpha);
    Linear { alpha, generator: rest.times(&message), outgoing: vec![phi.clone(); phi.height()] }
}
