//! The commands and flags that can be given. It does nothing with them.

pub mod args;
mod far_end_args;
pub mod parse;
pub mod shared_args;
pub mod units;
