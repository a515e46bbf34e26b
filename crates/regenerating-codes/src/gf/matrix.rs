//! Dense matrices over a byte-sized field, with the elimination that plans are worked out by.

use std::marker::PhantomData;
use std::ops::{Index, IndexMut};

use super::Field;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Matrix<F> {
    height: usize,
    width: usize,
    cells: Vec<u8>,
    field: PhantomData<F>,
}

impl<F: Field> Matrix<F> {
    pub fn zero(height: usize, width: usize) -> Self {
        Self { height, width, cells: vec![0; height * width], field: PhantomData }
    }

    pub fn from_fn(height: usize, width: usize, mut cell: impl FnMut(usize, usize) -> u8) -> Self {
        let cells = (0..height * width).map(|i| cell(i / width, i % width)).collect();
        Self { height, width, cells, field: PhantomData }
    }

    pub fn from_rows(width: usize, rows: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        let mut matrix = Self::zero(0, width);
        rows.into_iter().for_each(|row| matrix.push(row.as_ref()));
        matrix
    }

    pub fn identity(size: usize) -> Self {
        Self::from_fn(size, size, |r, c| u8::from(r == c))
    }

    pub fn vandermonde(points: &[u8], width: usize) -> Self {
        Self::from_fn(points.len(), width, |r, c| F::pow(points[r], c))
    }

    pub fn height(&self) -> usize {
        self.height
    }

    pub fn width(&self) -> usize {
        self.width
    }

    pub fn row(&self, r: usize) -> &[u8] {
        &self.cells[r * self.width..][..self.width]
    }

    fn row_mut(&mut self, r: usize) -> &mut [u8] {
        &mut self.cells[r * self.width..][..self.width]
    }

    pub fn rows(&self) -> impl Iterator<Item = &[u8]> {
        (0..self.height).map(|r| self.row(r))
    }

    pub fn push(&mut self, row: &[u8]) {
        assert_eq!(row.len(), self.width);
        self.cells.extend_from_slice(row);
        self.height += 1;
    }

    pub fn append(&mut self, below: &Self) {
        below.rows().for_each(|row| self.push(row));
    }

    pub fn pick_rows(&self, rows: impl IntoIterator<Item = usize>) -> Self {
        Self::from_rows(self.width, rows.into_iter().map(|r| self.row(r)))
    }

    pub fn pick_columns(&self, columns: impl IntoIterator<Item = usize>) -> Self {
        let columns: Vec<usize> = columns.into_iter().collect();
        Self::from_fn(self.height, columns.len(), |r, c| self[(r, columns[c])])
    }

    #[cfg(test)]
    pub fn transpose(&self) -> Self {
        Self::from_fn(self.width, self.height, |r, c| self[(c, r)])
    }

    pub fn times(&self, right: &Self) -> Self {
        assert_eq!(self.width, right.height);
        let mut product = Self::zero(self.height, right.width);
        for r in 0..self.height {
            for (k, &factor) in self.row(r).iter().enumerate().filter(|(_, f)| **f != 0) {
                F::add_scaled(product.row_mut(r), right.row(k), factor);
            }
        }
        product
    }

    pub fn times_vector(&self, vector: &[u8]) -> Vec<u8> {
        self.rows().map(|row| F::dot(row, vector)).collect()
    }

    /// The rows that do not depend on earlier ones.
    pub fn independent_rows(&self) -> Vec<usize> {
        Echelon::of(self, false).origins
    }

    #[cfg(test)]
    pub fn rank(&self) -> usize {
        self.independent_rows().len()
    }

    /// An X with X · self = `wanted`, which uses only [`Self::independent_rows`].
    pub fn express(&self, wanted: &Self) -> Option<Self> {
        let echelon = Echelon::of(self, true);
        let mut answer = Self::zero(wanted.height, self.height);
        for r in 0..wanted.height {
            let mut rest = wanted.row(r).to_vec();
            rest.resize(echelon.rows.width, 0);
            echelon.reduce(&mut rest);
            let (remainder, recipe) = rest.split_at(self.width);
            if remainder.iter().any(|&cell| cell != 0) {
                return None;
            }
            for (&origin, &factor) in echelon.origins.iter().zip(recipe) {
                answer[(r, origin)] = F::neg(factor);
            }
        }
        Some(answer)
    }

    pub fn inverse(&self) -> Option<Self> {
        assert_eq!(self.height, self.width);
        self.express(&Self::identity(self.width))
    }
}

/// A basis of a row space. Each row has a 1 at its pivot, where all later rows have 0, and may be
/// followed by its recipe in terms of the rows named by `origins`.
struct Echelon<F> {
    rows: Matrix<F>,
    pivots: Vec<usize>,
    origins: Vec<usize>,
}

impl<F: Field> Echelon<F> {
    fn of(matrix: &Matrix<F>, with_recipes: bool) -> Self {
        let recipe = if with_recipes { matrix.width.min(matrix.height) } else { 0 };
        let width = matrix.width + recipe;
        let mut echelon = Self { rows: Matrix::zero(0, width), pivots: Vec::new(), origins: Vec::new() };
        for (origin, row) in matrix.rows().enumerate() {
            if echelon.pivots.len() == matrix.width {
                break;
            }
            let mut row = row.to_vec();
            row.resize(width, 0);
            if with_recipes {
                row[matrix.width + echelon.pivots.len()] = 1;
            }
            echelon.reduce(&mut row);
            if let Some(pivot) = row[..matrix.width].iter().position(|&cell| cell != 0) {
                let mut scaled = vec![0; width];
                F::add_scaled(&mut scaled, &row, F::inv(row[pivot]));
                echelon.rows.push(&scaled);
                echelon.pivots.push(pivot);
                echelon.origins.push(origin);
            }
        }
        echelon
    }

    fn reduce(&self, row: &mut [u8]) {
        for (basis, &pivot) in self.rows.rows().zip(&self.pivots) {
            if row[pivot] != 0 {
                F::add_scaled(row, basis, F::neg(row[pivot]));
            }
        }
    }
}

impl<F> Index<(usize, usize)> for Matrix<F> {
    type Output = u8;

    fn index(&self, (r, c): (usize, usize)) -> &u8 {
        &self.cells[r * self.width + c]
    }
}

impl<F> IndexMut<(usize, usize)> for Matrix<F> {
    fn index_mut(&mut self, (r, c): (usize, usize)) -> &mut u8 {
        &mut self.cells[r * self.width + c]
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::gf::{Gf256, Prime};

    #[test]
    fn a_vandermonde_matrix_times_its_inverse_is_the_identity() {
        let bytes = Matrix::<Gf256>::vandermonde(&(1..=40).collect::<Vec<u8>>(), 40);
        assert_eq!(bytes.inverse().unwrap().times(&bytes), Matrix::identity(40));
        let small = Matrix::<Prime<13>>::vandermonde(&[0, 1, 3, 2], 4);
        assert_eq!(small.times(&small.inverse().unwrap()), Matrix::identity(4));
    }

    #[test]
    fn a_row_outside_the_span_cannot_be_expressed() {
        let known = Matrix::<Prime<5>>::from_rows(3, [[1, 2, 0], [2, 4, 0], [0, 1, 0]]);
        assert_eq!(known.independent_rows(), [0, 2]);
        assert_eq!(known.express(&Matrix::from_rows(3, [[1, 0, 0]])).unwrap().row(0), [1, 0, 3]);
        assert_eq!(known.express(&Matrix::from_rows(3, [[0, 0, 1]])), None);
    }
}
