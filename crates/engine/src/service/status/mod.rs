//! The state of a pool, and what its owner is told about it.

mod advice;
mod assessment;
mod events;
mod shared_drives;
mod warnings;

pub use advice::{command, describe_loss, how_to_accept, reshape_command, salvage_commands};
pub use assessment::status;
pub use events::Events;
