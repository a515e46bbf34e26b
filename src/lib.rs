//! regenfs is a FUSE filesystem that stripes encrypted regenerating-code shards over n drives.
//!
//! Its interface is the `regenfs` command; the library offers only [`main`]. This crate is the command line and
//! the FUSE adapter, on top of `regenfs-engine`. Each module imports only from those after it.

mod cli;

mod fuse;

pub use cli::main;
