//! Which files have bytes that cannot be read.

mod list;
mod search;

pub use list::{all_lost_files, has_files_to_name, has_loss, losses, name_lost_files, names_of, run_naming};
