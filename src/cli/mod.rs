//! The command line: arguments, prompts, tables and progress, and the daemon around a mount.

mod args;
mod bench;
mod boot;
mod confirm;
mod control;
mod daemon;
mod destination;
mod diff;
mod drives;
mod export;
mod generator;
mod init;
mod key;
mod known_paths;
mod last_seen;
mod lock;
mod logging;
mod mount;
mod mount_options;
mod mountpoint;
mod open;
mod output;
mod parse;
mod passphrase;
mod paths;
mod plan;
mod prometheus;
mod recognize;
mod run;
mod salvage;
mod setup;
mod shared_args;
mod shutdown;
mod snapshot;
mod sorted_differences;
mod state_dir;
mod status;
mod table;
mod target;
mod units;
mod unmount;
mod watchers;

use output::{say, say_json};
pub use run::main;
#[cfg(feature = "harness")]
pub use {
    args::Key,
    open::{How, distinct, open},
};
