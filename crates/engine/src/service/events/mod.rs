//! Tells the owner what he has to know without looking: through the log, the history and the hook.

mod changes;
mod event;
mod observer;
mod problems;
mod repairs;

pub use event::{Event, EventKind};
pub use observer::Observer;
pub use repairs::note_the_end_of_a_repair;
