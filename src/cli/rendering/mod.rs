//! Text for people and for scripts. It changes no pool.

pub mod confirm;
pub mod output;
pub mod prometheus;
pub mod sorted_differences;
pub mod table;
