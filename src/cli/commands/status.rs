//! `status`: of one pool, or of every pool that this user has mounted.

use std::io::{IsTerminal, Write};

use regenfs_engine::base::error::{Error, Result};
use regenfs_engine::base::names::shown;
use regenfs_engine::service::Status;

use crate::cli::access::target::{REFRESH, Target};
use crate::cli::arguments::args;
use crate::cli::rendering::output::{say, say_json};
use crate::cli::rendering::{prometheus, table};
use crate::cli::system::mountpoint::regenfs_mounts;

/// The pools that answered, and the errors of the others.
#[derive(Default)]
struct Overview {
    pools: Vec<Status>,
    errors: Vec<Error>,
}

impl Overview {
    fn of_own_mounts() -> Result<Overview> {
        let (mut overview, mut devices) = (Overview::default(), Vec::new());
        let user = rustix::process::geteuid().as_raw();
        for mount in regenfs_mounts()?.into_iter().filter(|mount| mount.owner == Some(user)) {
            // A bind mount is the same pool again.
            if devices.contains(&mount.device) {
                continue;
            }
            devices.push(mount.device.clone());
            match Target::Mounted(mount).status() {
                Ok(status) => overview.pools.push(status),
                Err(error) => overview.errors.push(error),
            }
        }
        Ok(overview)
    }

    fn render(&self) -> String {
        let titled = |status: &Status| {
            format!("{}\n{}", shown(status.mountpoint.clone().unwrap_or_default()), table::render(status))
        };
        let parts: Vec<String> =
            self.pools.iter().map(titled).chain(self.errors.iter().map(Error::to_string)).collect();
        if parts.is_empty() {
            return "You have no pool mounted. For one that is not mounted, give its backings.".into();
        }
        parts.join("\n\n")
    }

    fn exit_code(&self) -> u8 {
        self.pools.iter().map(Status::exit_code).chain(self.errors.iter().map(Error::exit_code)).max().unwrap_or(0)
    }
}

pub fn status(args: &args::Status) -> Result<u8> {
    if args.paths.is_empty() {
        return status_of_all(args);
    }
    let target = Target::open(&args.paths, &args.key, true)?;
    if args.watch {
        return watch(|| Ok(table::render(&target.status()?)));
    }
    let status = target.status()?;
    match (args.json, args.prometheus) {
        (true, _) => say_json(&status),
        (_, true) => say(prometheus::render(std::slice::from_ref(&status))),
        _ => say(table::render(&status)),
    }?;
    Ok(status.exit_code())
}

fn status_of_all(args: &args::Status) -> Result<u8> {
    if args.watch {
        return watch(|| Ok(Overview::of_own_mounts()?.render()));
    }
    let overview = Overview::of_own_mounts()?;
    if args.json || args.prometheus {
        overview.errors.iter().for_each(|error| log::error!("{error}"));
    }
    match (args.json, args.prometheus) {
        (true, _) => say_json(&overview.pools),
        (_, true) => say(prometheus::render(&overview.pools)),
        _ => say(overview.render()),
    }?;
    Ok(overview.exit_code())
}

/// On a terminal it draws over itself. Into a pipe it prints each view that differs from the last.
fn watch(look: impl Fn() -> Result<String>) -> Result<u8> {
    let (mut out, mut last) = (std::io::stdout(), String::new());
    let redraws = out.is_terminal() && std::env::var_os("TERM").is_some_and(|term| term != "dumb");
    loop {
        let view = look()?;
        let text = if redraws {
            let rows = usize::from(console::Term::stdout().size().0);
            let lines: String = view.lines().take(rows - 1).map(|line| format!("\x1b[2K{line}\n")).collect();
            format!("\x1b[H{lines}\x1b[J")
        } else if view == last {
            String::new()
        } else {
            format!("{view}\n\n")
        };
        if out.write_all(text.as_bytes()).and_then(|()| out.flush()).is_err() {
            return Ok(0);
        }
        last = view;
        std::thread::sleep(REFRESH);
    }
}
