//! regenfs is a FUSE filesystem that stripes encrypted regenerating-code shards over n drives.
//!
//! Its interface is the `regenfs` command; the library offers only [`main`]. The modules are listed
//! from the top layer down, and each imports only from those after it.

#[cfg(feature = "harness")]
mod sim;

mod cli;

mod fuse;

mod service;

mod fs;

mod store;

mod meta;

mod repair;

mod pool;

mod backing;

mod crypto;

mod code;

mod gf;

mod base;

pub use cli::main;

/// For this repository's own examples, tests and benchmarks. It is no part of the interface, and
/// may change in any release.
#[cfg(feature = "harness")]
#[doc(hidden)]
pub mod harness {
    pub use crate::sim::{
        drive_costs, drive_speeds, fill_with_segments, forge_backings, fuzz, label_of_format, large_pool, simulate,
        spinning_speeds, tree_costs,
    };
}
