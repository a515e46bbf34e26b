//! Maintenance restores redundancy, in rounds. In each, the `mender` sees to what reads have found damaged. The `comparer`
//! and the `rebuilder` go through the folders where something is known to be wrong, and then on with the full comparison.
//! The `sweeper` deletes leftovers. With that done, the `rewriter`, the `spreader` and the `scrubber` have their turns.
//!
//! Each of them keeps its own state. They take turns under one lock, so moving a shard and deleting one cannot overtake
//! each other. `plan` decides whose turn it is.

mod comparer;
mod flapping;
mod mender;
mod pacer;
mod plan;
mod rebuilder;
mod rewriter;
mod rotation;
mod round;
mod scrubber;
mod spreader;
mod sweeper;
mod timetable;
mod transfer;

pub use round::Maintenance;
pub use sweeper::{Sweep, delete_leftovers};
