//! Tools that put the product under attack.

mod forge;

pub use forge::forge;
