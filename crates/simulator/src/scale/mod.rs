//! The benchmark of a pool of 50 TB, on simulated drives.
//!
//! Its metadata is real, and is written by real commits. Its data segments have their full size, but are
//! [phantoms](phantoms): a [drive](drive) only notes that it holds them, and they are encoded when they are read.

mod build;
mod drive;
mod fsyncs;
mod inodes;
mod measure;
mod phantoms;
mod run;
mod snapshots;

pub use build::{fill_with_files, fill_with_segments};
pub use run::large_pool;
