//! Gabidulin precoding, which makes `mbcr` secret: symbol j is f(Xʲ) for the linearized polynomial
//! f(g) = Σ uᵢ g^(256^i), whose lowest coefficients are random.
//!
//! The field is GF(256)\[X\] modulo X^m − 2, with m dividing 255. There X^256 = ζX for
//! ζ = 2^(255/m), so f(Xʲ) = Xʲ · Σ ζ^(ij) uᵢ: M multiplications a byte, not M·m. A slice holds its m
//! coordinates as m equal runs, so that multiplying by Xʲ rotates it.

use crate::gf::{Field, Gf256, Matrix, Plan};

pub const MAX_SYMBOLS: usize = 255;

/// The extension's degree m, for M symbols.
pub fn degree(symbols: usize) -> usize {
    [15, 17, 51, 85].into_iter().find(|&m| m >= symbols).unwrap_or(MAX_SYMBOLS)
}

pub struct Gabidulin {
    symbols: usize,
    forward: Plan,
    backward: Plan,
}

impl Gabidulin {
    pub fn new(symbols: usize, data_symbols: usize) -> Self {
        let zeta = Gf256::pow(2, 255 / degree(symbols));
        let coefficient = |symbol: usize| (symbol + symbols - data_symbols) % symbols;
        let sums = Matrix::<Gf256>::from_fn(symbols, symbols, |j, symbol| Gf256::pow(zeta, coefficient(symbol) * j));
        let inverse = sums.inverse().expect("a Vandermonde matrix on the powers of ζ");
        Self {
            symbols,
            forward: Plan::from_matrix(&sums),
            backward: Plan::from_matrix(&inverse.pick_rows(0..data_symbols)),
        }
    }

    /// Replaces data and random symbols by the evaluations of their polynomial.
    pub fn apply(&self, message: &mut [u8]) {
        let slice = message.len() / self.symbols;
        let sums = self.forward.compute(slice, |i| &message[i * slice..][..slice]);
        for (j, (symbol, sum)) in message.chunks_mut(slice).zip(&sums).enumerate() {
            let shift = j * slice / degree(self.symbols);
            let (kept, wrapped) = sum.split_at(slice - shift);
            symbol[shift..].copy_from_slice(kept);
            symbol[..shift].fill(0);
            Gf256::add_scaled(&mut symbol[..shift], wrapped, 2);
        }
    }

    pub fn undo(&self, message: &[Vec<u8>], data: &mut [u8]) {
        let slice = message[0].len();
        let unshift = |(j, symbol): (usize, &Vec<u8>)| {
            let (wrapped, kept) = symbol.split_at(j * slice / degree(self.symbols));
            let mut sum = kept.to_vec();
            sum.resize(slice, 0);
            Gf256::add_scaled(&mut sum[kept.len()..], wrapped, Gf256::inv(2));
            sum
        };
        let sums: Vec<Vec<u8>> = message.iter().enumerate().map(unshift).collect();
        self.backward.apply(|j| &sums[j], &mut data.chunks_mut(slice).collect::<Vec<_>>());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn times(a: &[u8], b: &[u8]) -> Vec<u8> {
        let mut product = vec![0; a.len()];
        for (i, j) in (0..a.len()).flat_map(|i| (0..a.len()).map(move |j| (i, j))) {
            product[(i + j) % a.len()] ^= Gf256::mul(Gf256::mul(a[i], b[j]), if i + j >= a.len() { 2 } else { 1 });
        }
        product
    }

    #[test]
    fn precoding_evaluates_the_linearized_polynomial_of_the_paper() {
        let (symbols, data_symbols, m) = (12, 5, 15);
        let message: Vec<u8> = (0..symbols * m).map(|i| (i * i + 7 * i + 3) as u8).collect();
        let (data, random) = message.split_at(data_symbols * m);
        let mut precoded = message.clone();
        Gabidulin::new(symbols, data_symbols).apply(&mut precoded);
        for (j, actual) in precoded.chunks(m).enumerate() {
            let mut power: Vec<u8> = (0..m).map(|i| u8::from(i == j)).collect();
            let mut value = vec![0; m];
            for coefficient in random.chunks(m).chain(data.chunks(m)) {
                Gf256::add_scaled(&mut value, &times(coefficient, &power), 1);
                (0..8).for_each(|_| power = times(&power, &power));
            }
            assert_eq!(actual, value);
        }
    }
}
