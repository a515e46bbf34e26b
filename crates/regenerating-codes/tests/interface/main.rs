//! The crate as its users see it.

mod liars;
mod mistakes;
mod repairs;
mod stripe;
mod vectors;
