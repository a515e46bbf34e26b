//! New data, from `write` until a commit lists its segments. It owns the next address, and the bytes that are not durable.

mod queue;
mod sealed;
mod small_syncs;
mod sorting;
mod tail;

pub use queue::Ingest;
