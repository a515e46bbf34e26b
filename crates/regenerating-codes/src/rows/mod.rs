//! The codes, row by row: pure mathematics. A wrong argument panics here; the public interface checks them.
//!
//! A stripe has n roles of α rows each; row `role · α + i` is a role's i-th. Its message has B
//! symbols: the data symbols, then any random ones. [`RowCode`] turns questions about rows into plans.

mod aont;
#[cfg(test)]
mod aont_tests;
mod clay;
mod code;
mod cooperation;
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
mod regeneration;

mod role;
#[cfg(test)]
mod tests;

pub use code::{Decoder, Have, RowCode};
pub use cooperation::Newcomer;
pub use params::{Family, Params};
pub use regeneration::{Helper, Regeneration};

use role::rows_of;
pub use role::{Role, Roles};
