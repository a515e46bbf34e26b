//! Tests on simulated disks: the simulator itself, and single situations that its faults seldom reach.

mod alerts;
mod books;
mod cache_dir;
mod compression;
mod conversion;
mod counters;
mod far_ends;
mod fixtures;
mod groups;
mod history;
mod keys;
mod limits;
mod losses;
mod maintenance_key;
mod passes;
#[cfg(feature = "planted-faults")]
mod planted_faults;
mod reads;
mod repairs;
mod salvage;
mod simulation;
mod small_syncs;
mod snapshots;
mod takeovers;
mod timing;
mod writers;

/// The system's allocator takes a fifth of a simulation's time.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;
