//! The product under attack: simulated backings, a deterministic simulator, fuzzing, and the forger.

mod disk;
mod faults;
mod forge;
mod fuzz;
#[cfg(test)]
mod mending;
mod model;
mod rig;
mod run;
#[cfg(test)]
mod scenes;
mod speeds;
#[cfg(test)]
mod straits;
mod takeover;
#[cfg(test)]
mod tests;
#[cfg(test)]
mod writers;

pub use forge::{forge, label_of_format};
pub use fuzz::fuzz;
pub use run::simulate;
pub use speeds::drive_speeds;
