//! The inside of regenfs: all that runs without a mount or a terminal.
//!
//! **This crate has no stable interface.** Its items are public for the `regenfs` command and the simulator, which
//! pin its exact version. For the codes, use `regenerating-codes`.
//!
//! The modules are listed from the top layer down, and each imports only from those after it.

pub mod service;

pub mod fs;

pub mod store;

pub mod meta;

pub mod repair;

pub mod pool;

pub mod backing;

pub mod crypto;

pub mod code;

pub mod base;
