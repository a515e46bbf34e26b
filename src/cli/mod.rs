//! The command line: arguments, prompts, tables and progress, and the daemon around a mount.

mod args;
mod bench;
mod control;
mod daemon;
mod export;
mod init;
mod lock;
mod logging;
mod mount;
mod mountpoint;
mod open;
mod passphrase;
mod paths;
mod plan;
mod prometheus;
mod table;
mod target;
mod unmount;

use std::io::Write;
use std::process::ExitCode;

use clap::CommandFactory;

pub use open::forge;

use crate::backing;
use crate::error::{Context, Error, Result};
use crate::service::Request;
use args::{Cli, Command};
use target::Target;

/// Runs the `regenfs` command with this process's arguments.
pub fn main() -> ExitCode {
    let command = args::parse(std::env::args_os().collect());
    logging::start();
    daemon::harden();
    ExitCode::from(run(command).unwrap_or_else(|error| {
        log::error!("{error}");
        error.exit_code()
    }))
}

fn run(command: Command) -> Result<u8> {
    let absolute = |path: &std::path::Path| paths::absolute(path).map(std::path::PathBuf::into_os_string);
    match command {
        Command::Init(args) => init::init(&args),
        Command::Mount(args) => mount::mount(&args),
        Command::Unmount { mountpoint } => unmount::unmount(&mountpoint),
        Command::Status(args) => target::status(&args),
        Command::Scrub { json, pool } => target::scrub(&pool, json),
        Command::Repair { pool } => Target::open(&pool, false)?.conclude(Request::Repair),
        Command::Replace { mountpoint, old, new } => Target::mounted(&mountpoint)?
            .change(Request::Replace { old: absolute(&old)?, new: absolute(&new)? }, Some(&new)),
        Command::Add { spare, mountpoint, dir } => {
            Target::mounted(&mountpoint)?.change(Request::Add { path: absolute(&dir)?, spare }, Some(&dir))
        }
        Command::Remove { mountpoint, dir } => {
            Target::mounted(&mountpoint)?.change(Request::Remove { path: absolute(&dir)? }, None)
        }
        Command::Reshape { code, dry_run, mountpoint } => target::reshape(&mountpoint, code.request(), dry_run),
        Command::Export(args) => export::export(&args),
        Command::Passwd(args) => init::passwd(&args),
        Command::Plan(args) => plan::plan(&args),
        Command::Bench => bench::bench(),
        Command::Serve { escaped, dir, .. } => {
            let dir = if escaped { backing::unescape(&dir) } else { Some(dir) };
            backing::serve(dir.ok_or(Error::Usage("the path is not escaped as --escaped says".into()))?.as_ref())
                .cannot("serve")
                .map(|()| 0)
        }
        Command::Manual { dir } => clap_mangen::generate_to(Cli::command(), dir).cannot("write the manual").map(|()| 0),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "regenfs", &mut script);
            say(String::from_utf8_lossy(&script)).map(|()| 0)
        }
    }
}

/// A line on standard output. A reader that has gone, such as `head`, is no error.
fn say(text: impl std::fmt::Display) -> Result<()> {
    match writeln!(std::io::stdout(), "{text}") {
        Err(error) if error.kind() == std::io::ErrorKind::BrokenPipe => Ok(()),
        written => written.cannot("write to standard output"),
    }
}

fn say_json(value: &impl serde::Serialize) -> Result<()> {
    say(serde_json::to_string_pretty(value).cannot("write JSON")?)
}
