//! Agreeing on the pool's state: [terms and commits](terms), the [roots](roots) that carry them, the
//! [log](log) that follows each, and [healing](heal) a backing that has missed or lost one.
//! The first of them [converts](convert) a pool in format 1.

mod convert;
mod heal;
mod log;
mod log_reader;
mod roots;
mod settled;
mod terms;

pub use heal::Fix;
pub use settled::{Descent, Settled};
pub use terms::{AWAKE, Commits};

pub use log::Replay;
