//! Linear algebra over GF(256).

use std::sync::LazyLock;

pub type Matrix = Vec<Vec<u8>>;

static PRODUCTS: LazyLock<Matrix> = LazyLock::new(|| {
    let double = |x: u8| (x << 1) ^ ((x >> 7) * 0x1d);
    let product = |a: u8, b: u8| (0..8).rev().fold(0, |sum, bit| double(sum) ^ (a * ((b >> bit) & 1)));
    (0..=255).map(|a| (0..=255).map(|b| product(a, b)).collect()).collect()
});

pub fn mul(a: u8, b: u8) -> u8 {
    PRODUCTS[a as usize][b as usize]
}

pub fn pow(x: usize, exponent: usize) -> u8 {
    (0..exponent).fold(1, |power, _| mul(power, x as u8))
}

pub fn inverse(x: usize) -> u8 {
    pow(x, 254)
}

pub fn powers(x: usize, count: usize) -> Vec<u8> {
    (0..count).map(|exponent| pow(x, exponent)).collect()
}

pub fn unit(len: usize, at: usize) -> Vec<u8> {
    (0..len).map(|i| u8::from(i == at)).collect()
}

pub fn add(sum: &mut [u8], factor: u8, row: &[u8]) {
    let products = &PRODUCTS[factor as usize];
    sum.iter_mut().zip(row).for_each(|(sum, &x)| *sum ^= products[x as usize]);
}

/// The sum of `rows`, each times its factor.
pub fn combine(factors: &[u8], rows: &[Vec<u8>]) -> Vec<u8> {
    let mut sum = vec![0; rows[0].len()];
    factors.iter().zip(rows).for_each(|(&factor, row)| add(&mut sum, factor, row));
    sum
}

pub fn transpose(rows: &[Vec<u8>]) -> Matrix {
    (0..rows[0].len()).map(|column| rows.iter().map(|row| row[column]).collect()).collect()
}

/// The reduced row echelon form, without its rows of zeros.
pub fn reduce(mut rows: Matrix) -> Matrix {
    let mut rank = 0;
    for column in 0..rows[0].len() {
        let Some(found) = (rank..rows.len()).find(|&row| rows[row][column] != 0) else { continue };
        rows.swap(rank, found);
        let pivot = combine(&[inverse(rows[rank][column].into())], &rows[rank..]);
        for row in rows.iter_mut().filter(|row| row[column] != 0) {
            let factor = row[column];
            add(row, factor, &pivot);
        }
        rows[rank] = pivot;
        rank += 1;
    }
    rows.truncate(rank);
    rows
}

/// The one X with `left` · X = `right`. Missing rows of `right` are zero, and surplus equations must agree.
pub fn solve(left: &[Vec<u8>], right: &[Vec<u8>]) -> Matrix {
    let (unknowns, zero) = (left[0].len(), vec![0; right[0].len()]);
    let rows =
        reduce(left.iter().enumerate().map(|(i, row)| [&row[..], right.get(i).unwrap_or(&zero)].concat()).collect());
    assert!(rows.len() == unknowns && rows[unknowns - 1][unknowns - 1] == 1, "there is not exactly one solution");
    rows.iter().map(|row| row[unknowns..].to_vec()).collect()
}
