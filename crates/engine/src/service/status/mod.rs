//! The state of a pool, and what its owner is told about it.

mod advice;
mod assessment;
mod neglect;
mod shared_drives;
mod sites;
mod warnings;

pub use advice::{command, describe_loss, how_to_accept, nearly_nothing, reshape_command, salvage_commands};
pub use assessment::status;
pub use neglect::{about_an_overdue_scrub, about_low_space, about_the_schedule, knows_the_space};
