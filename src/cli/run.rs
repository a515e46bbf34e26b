//! From the process's arguments to the command that they name.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::CommandFactory;

use regenfs_engine::base::error::{Context, Result};
use regenfs_engine::service::Request;

use super::access::target::Target;
use super::arguments::args::{Cli, Command, EventCommand};
use super::arguments::parse;
use super::commands::{
    bench, check, event, export, far_end, generator, history, init, key, maintain, plan, salvage, setup, snapshot,
    status, unmount, versions, web,
};
use super::daemon::mount;
use super::rendering::output::say;
use super::system::{logging, paths, process};

/// Runs the `regenfs` command with this process's arguments.
pub fn main() -> ExitCode {
    process::note_inherited();
    logging::start();
    process::harden();
    let arguments: Vec<OsString> = std::env::args_os().collect();
    let name = arguments.first().and_then(|name| Path::new(name).file_name()?.to_str());
    let outcome = match (name, arguments.get(1)) {
        (Some(setup::UMOUNT_HELPER), _) => Ok(unmount::as_helper(&arguments[1..])),
        (Some(setup::GENERATOR), Some(directory)) => generator::generate(directory.as_ref()),
        _ => run(parse::parse(arguments)),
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
        Command::Web(args) => web::web(&args),
        Command::History { json, pool } => history::history(&pool, json),
        Command::Event(EventCommand::Test { mountpoint }) => event::test_the_hook(&mountpoint),
        Command::Versions { json, path } => versions::versions(&path, json),
        Command::Scrub { stop: true, pool, .. } => maintain::stop_the_scrub(&pool),
        Command::Scrub { json, proof, pool, .. } => maintain::scrub(&pool, proof, json),
        Command::Check { json, pool } => check::check(&pool, json),
        Command::Repair { salvage: true, pool, .. } => salvage::repair(&pool),
        Command::Repair { accept_salvage, pool, .. } => maintain::repair(&pool, accept_salvage),
        Command::Replace { mountpoint, old, new } => {
            let target = Target::mounted(&mountpoint)?;
            target.change(Request::Replace { old: absolute(&old)?, new: target.new_backing(&new)? })
        }
        Command::Add { spare, site, mountpoint, dir } => {
            let target = Target::mounted(&mountpoint)?;
            target.change(Request::Add { path: target.new_backing(&dir)?, spare, site })
        }
        Command::Site { mountpoint, name, dirs } => {
            let paths = dirs.iter().map(|dir| absolute(dir)).collect::<Result<_>>()?;
            Target::mounted(&mountpoint)?.change(Request::Site { name, paths })
        }
        Command::Clear { mountpoint, dirs } => {
            let paths = dirs.iter().map(|dir| absolute(dir)).collect::<Result<_>>()?;
            Target::mounted(&mountpoint)?.change(Request::Clear { paths })
        }
        Command::Remove { mountpoint, dir } => {
            Target::mounted(&mountpoint)?.change(Request::Remove { path: absolute(&dir)? })
        }
        Command::Reshape { code, dry_run, yes, mountpoint } => {
            maintain::reshape(&mountpoint, code.request(), dry_run, yes)
        }
        Command::Compress { existing, mountpoint, compression } => {
            maintain::compress(&mountpoint, compression, existing)
        }
        Command::Snapshot(command) => snapshot::snapshot(command),
        Command::Setup => setup::setup(),
        Command::Export(args) if args.salvage => salvage::export(&args),
        Command::Export(args) => export::export(&args),
        Command::Passwd(args) => key::passwd(&args),
        Command::Key(command) => key::key(command),
        Command::Plan(args) => plan::plan(&args),
        Command::Bench => bench::bench(),
        Command::Serve(args) => far_end::serve(args),
        Command::Retained(command) => far_end::retained(command),
        Command::Manual { dir } => clap_mangen::generate_to(Cli::command(), dir).cannot("write the manual").map(|()| 0),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "regenfs", &mut script);
            say(String::from_utf8_lossy(&script)).map(|()| 0)
        }
    }
}
