//! The product under attack: simulated drives, a deterministic simulator, fuzzing, and the forger.
//! **This crate has no stable interface**, and is in no shipped binary.
//!
//! A `run` does random operations to a pool and to a `model`, among `faults`, a `takeover` and a `disaster`.
//! In a `crowd`, the pool's own threads run beside each `client` and `owner`, in an order that the `scheduler` picks.
//! Each error needs one of the `causes`, and once the faults stop, the pool has to show its `recovery`.

mod burst;
mod cable;
mod causes;
mod client;
mod costs;
mod crowd;
mod disaster;
mod disk;
mod expected;
mod faults;
mod filling;
mod forge;
mod fuzz;
mod history;
mod keys;
mod mechanics;
mod miscounting;
mod model;
mod owner;
mod real_pool;
mod recovery;
mod released;
mod restoring;
mod rewinding;
mod rig;
mod ruin;
mod run;
mod saved;
mod scale;
mod scheduler;
mod simulate;
mod sites;
mod snapshots;
mod speeds;
mod takeover;
#[cfg(test)]
mod tests;
mod tree_costs;

pub use costs::drive_costs;
pub use forge::{forge_backings, label_of_format};
pub use fuzz::fuzz;
pub use miscounting::{Miscount, miscount_a_file};
pub use scale::{fill_with_files, fill_with_segments, large_pool};
pub use simulate::{simulate, simulate_all};
pub use speeds::{drive_speeds, spinning_speeds};
pub use tree_costs::tree_costs;
