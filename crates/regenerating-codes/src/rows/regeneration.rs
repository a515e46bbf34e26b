//! A regeneration: what each helper sends, and how newcomers make their rows from it.

use super::Role;
use crate::gf::{Gf256, Matrix, Plan};

pub struct Helper {
    pub role: Role,
    /// From its α stored rows to the rows that it sends.
    pub projection: Matrix<Gf256>,
    pub plan: Plan,
}

pub struct Regeneration {
    pub helpers: Vec<Helper>,
    /// From all sent rows, helper by helper, to the lost rows and then `checks` rows, which are
    /// zero unless a helper lies.
    pub plan: Plan,
    pub checks: usize,
    /// Rows that newcomers pass to each other.
    pub exchanged: usize,
}

impl Helper {
    pub(super) fn new(role: Role, projection: Matrix<Gf256>) -> Self {
        Self { role, plan: Plan::from_matrix(&projection), projection }
    }
}

impl Regeneration {
    pub fn rows_sent(&self) -> usize {
        self.helpers.iter().map(|helper| helper.projection.height()).sum()
    }
}
