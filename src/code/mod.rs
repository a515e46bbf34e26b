//! The regenerating codes: pure mathematics, no I/O.
//!
//! A stripe has n roles of α rows each; row `role · α + i` is a role's i-th. Its message has B
//! symbols: the data symbols, then any random ones. [`Code`] turns questions about rows into plans.

mod aont;
#[cfg(test)]
mod aont_tests;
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
mod regeneration;
mod request;
mod role;
#[cfg(test)]
mod tests;

pub use engine::{Code, Decoder, Have};
pub use params::{Family, Params};
pub use regeneration::Regeneration;
pub use request::Request;

use role::rows_of;
pub use role::{Role, Roles};
