//! The command line: arguments, prompts, tables and progress, and the daemon around a mount.

mod args;
mod bench;
mod boot;
mod confirm;
mod control;
mod daemon;
mod drives;
mod export;
mod generator;
mod init;
mod lock;
mod logging;
mod mount;
mod mount_options;
mod mountpoint;
mod open;
mod passphrase;
mod paths;
mod plan;
mod prometheus;
mod setup;
mod shutdown;
mod status;
mod table;
mod target;
mod units;
mod unmount;

use std::ffi::OsString;
use std::io::Write;
use std::path::{Path, PathBuf};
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
    daemon::note_inherited();
    logging::start();
    daemon::harden();
    let arguments: Vec<OsString> = std::env::args_os().collect();
    let name = arguments.first().and_then(|name| Path::new(name).file_name()?.to_str());
    let outcome = match (name, arguments.get(1)) {
        (Some(setup::UMOUNT_HELPER), _) => Ok(unmount::as_helper(&arguments[1..])),
        (Some(setup::GENERATOR), Some(directory)) => generator::generate(directory.as_ref()),
        _ => run(args::parse(arguments)),
    };
    ExitCode::from(outcome.unwrap_or_else(|error| {
        log::error!("{error}");
        error.exit_code()
    }))
}

fn run(command: Command) -> Result<u8> {
    let absolute = |path: &Path| paths::absolute(path).map(PathBuf::into_os_string);
    match command {
        Command::Init(args) => init::init(&args),
        Command::Mount(args) => mount::mount(&args),
        Command::Unmount { force: false, mountpoint } => unmount::unmount(&mountpoint),
        Command::Unmount { force: true, mountpoint } => unmount::force(&mountpoint),
        Command::Status(args) => status::status(&args),
        Command::Scrub { json, pool } => target::scrub(&pool, json),
        Command::Repair { pool } => Target::open(&pool.paths, &pool.key, false)?.conclude(Request::Repair),
        Command::Replace { mountpoint, old, new } => {
            Target::mounted(&mountpoint)?.change(Request::Replace { old: absolute(&old)?, new: absolute(&new)? })
        }
        Command::Add { spare, mountpoint, dir } => {
            Target::mounted(&mountpoint)?.change(Request::Add { path: absolute(&dir)?, spare })
        }
        Command::Remove { mountpoint, dir } => {
            Target::mounted(&mountpoint)?.change(Request::Remove { path: absolute(&dir)? })
        }
        Command::Reshape { code, dry_run, yes, mountpoint } => {
            target::reshape(&mountpoint, code.request(), dry_run, yes)
        }
        Command::Setup => setup::setup(),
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
