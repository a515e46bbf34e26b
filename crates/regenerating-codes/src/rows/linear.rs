//! A linear code given by its generator matrix, over any field.

use super::{Role, Roles, rows_of};
use crate::gf::{Field, Matrix};
use crate::set::Small;

#[derive(Clone)]
pub struct Linear<F> {
    pub alpha: usize,
    /// nα × B. The columns of data symbols come before those of random symbols.
    pub generator: Matrix<F>,
    /// For each role, an n × α matrix: row f combines its stored rows into what it sends to f.
    pub outgoing: Vec<Matrix<F>>,
}

impl<F: Field> Linear<F> {
    pub fn rows(&self, roles: Roles) -> Matrix<F> {
        self.generator.pick_rows(rows_of(roles, self.alpha))
    }

    pub fn shard(&self, role: Role) -> Matrix<F> {
        self.rows(Roles::of(role))
    }

    /// Renames the message so that the first independent rows hold it as it is.
    pub fn systematic(mut self) -> Self {
        let information = self.generator.pick_rows(self.generator.independent_rows());
        self.generator = self.generator.times(&information.inverse().expect("the generator has full rank"));
        self
    }

    /// Lets each role store what it would send to `served(role)`, so that it helps those α roles
    /// by reading a single row.
    pub fn by_transfer(mut self, served: impl Fn(usize) -> Vec<usize>) -> Self {
        let mut generator = Matrix::zero(0, self.generator.width());
        for role in 0..self.outgoing.len() {
            let basis = self.outgoing[role].pick_rows(served(role));
            generator.append(&basis.times(&self.shard(Role::new(role))));
            self.outgoing[role] = self.outgoing[role].times(&basis.inverse().expect("any α projections are a basis"));
        }
        self.generator = generator;
        self
    }

    /// What `helper` sends to `lost`, in terms of the message.
    pub fn sent(&self, helper: Role, lost: Role) -> Matrix<F> {
        self.outgoing[helper.index()].pick_rows([lost.index()]).times(&self.shard(helper))
    }
}
