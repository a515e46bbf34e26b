//! Plays the attacker who has the key, on a pool that is not mounted: on each victim, every shard
//! gets wrong contents under valid tags. Only the code's algebra can then tell.

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;

/// Rewrites every shard on the victims with wrong contents under valid tags
#[derive(Parser)]
struct Forge {
    /// Read the passphrase from this file
    #[arg(long)]
    passfile: Option<PathBuf>,
    /// Take the passphrase from this command
    #[arg(long)]
    passcommand: Option<OsString>,
    /// A backing to forge
    #[arg(long, required = true, value_name = "DIR")]
    victim: Vec<PathBuf>,
    /// The pool's backings
    #[arg(required = true, value_name = "DIR")]
    dirs: Vec<OsString>,
}

fn main() -> ExitCode {
    let Forge { passfile, passcommand, victim, dirs } = Forge::parse();
    match regenfs::harness::forge_backings(&dirs, &victim, passfile.as_deref(), passcommand) {
        Ok(shards) => {
            println!("forged {shards} shards");
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("forge: {error}");
            error.exit_code().into()
        }
    }
}
