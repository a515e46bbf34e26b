//! The regenerating codes: pure mathematics, no I/O.
//!
//! A stripe has n roles of α rows each; row `role · α + i` is a role's i-th. Its message has B
//! symbols: the data symbols, then any random ones. [`Code`] turns questions about rows into plans.

mod clay;
mod engine;
mod gabidulin;
mod hash_chain;
mod liars;
mod linear;
mod mbcr;
#[cfg(test)]
mod papers;
mod params;
mod product_matrix;
mod regenerate;
mod request;
#[cfg(test)]
mod tests;

pub use engine::{Code, Decoder, Have};
pub use params::{Family, Params};
pub use regenerate::Regeneration;
pub use request::Request;

use crate::set::{Set, Small};

/// A position in a code. Each segment says which member plays it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Role(u8);

pub type Roles = Set<Role>;

impl Small for Role {
    fn new(index: usize) -> Self {
        Self(index as u8)
    }

    fn index(self) -> usize {
        self.0.into()
    }
}

fn rows_of(roles: Roles, alpha: usize) -> impl Iterator<Item = usize> {
    roles.iter().flat_map(move |role| role.index() * alpha..(role.index() + 1) * alpha)
}
