//! Positions in a code, and their rows.

use crate::set::{Set, Small};

/// A position in a code. Each segment says which member plays it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Role(pub(super) u8);

pub type Roles = Set<Role>;

impl Small for Role {
    fn new(index: usize) -> Self {
        Self(index as u8)
    }

    fn index(self) -> usize {
        self.0.into()
    }
}

pub(super) fn rows_of(roles: Roles, alpha: usize) -> impl Iterator<Item = usize> {
    roles.iter().flat_map(move |role| role.index() * alpha..(role.index() + 1) * alpha)
}
