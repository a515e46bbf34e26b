//! Commands for a pool that is mounted, or that is opened here for the purpose.

use std::io::IsTerminal;
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};

use super::control::Connection;
use super::lock::Locks;
use super::mountpoint::{mount_at, mounted_at};
use super::open::{How, Opened, distinct, open};
use super::{args, paths, prometheus, say, say_json, table};
use crate::code;
use crate::error::{Error, Result};
use crate::mounts::Mount;
use crate::pool::NO_POOL;
use crate::service::{Options, Reply, Request, Service, Status};
use crate::text::{counted, shown, size};

const REFRESH: Duration = Duration::from_millis(400);

pub enum Target {
    Mounted(Mount),
    Here { service: Arc<Service>, _locks: Locks },
}

/// It shows only on a terminal.
pub fn progress_bar() -> ProgressBar {
    let style =
        ProgressStyle::with_template("{prefix} [{wide_bar}] {percent:>3}% {msg}").expect("the template is valid");
    ProgressBar::new(1).with_style(style.progress_chars("=> "))
}

impl Target {
    pub fn mounted(path: &Path) -> Result<Target> {
        mounted_at(path).map(Target::Mounted)
    }

    pub fn open(pool: &args::Pool, read_only: bool) -> Result<Target> {
        if let [path] = &pool.paths[..]
            && let Some(mount) = mount_at(path.as_ref())?
        {
            return Ok(Target::Mounted(mount));
        }
        let backings = distinct(&pool.paths)?.0;
        match open(&backings, &pool.key, How::offline(read_only)) {
            Ok(Opened::MountedOn(mountpoint)) => Target::mounted(&mountpoint),
            Ok(Opened::Here(fs, locks)) => {
                let service = Service::new(fs, Options::default());
                service.start();
                Ok(Target::Here { service, _locks: locks })
            }
            Err(Error::TooFew(text)) if backings.len() == 1 && text.starts_with(NO_POOL) => {
                Err(Error::TooFew(format!(
                    "no pool is mounted on {}, and it is no backing\nGive a mountpoint, or the backings of a pool.",
                    shown(&backings[0])
                )))
            }
            Err(error) => Err(error),
        }
    }

    fn call(&self, request: &Request) -> Result<Reply> {
        match self {
            Target::Here { service, .. } => service.execute(request, paths::given),
            Target::Mounted(mount) => {
                let dead = || {
                    Error::Failed(format!(
                        "the daemon of {} does not answer\nIf it has died, mount the pool again; nothing needs checking.",
                        shown(&mount.point)
                    ))
                };
                Connection::to(mount, None).ok_or_else(dead)?.call(request)
            }
        }
    }

    fn status(&self) -> Result<Status> {
        self.call(&Request::Status).and_then(expect_status)
    }

    /// Shows the pool's progress until the reply comes.
    fn wait(&self, request: Request) -> Result<Reply> {
        let (sender, receiver) = mpsc::channel();
        let bar = progress_bar();
        let reply = std::thread::scope(|scope| {
            scope.spawn(move || sender.send(self.call(&request)));
            loop {
                match receiver.recv_timeout(REFRESH) {
                    Err(RecvTimeoutError::Timeout) if bar.is_hidden() => {}
                    Err(RecvTimeoutError::Timeout) => {
                        self.status().ok().and_then(|status| status.task).into_iter().for_each(|task| {
                            bar.set_length(task.bytes_total.max(1));
                            bar.set_position(task.bytes_done);
                            bar.set_message(table::pace(&task));
                            bar.set_prefix(task.name);
                        })
                    }
                    reply => return reply.expect("the calling thread sends a reply"),
                }
            }
        });
        bar.finish_and_clear();
        if let Target::Here { service, .. } = self {
            service.stop();
            service.flush()?;
        }
        reply
    }

    /// Runs a command whose exit code is the pool's health.
    pub fn conclude(&self, request: Request) -> Result<u8> {
        let status = self.wait(request).and_then(expect_status)?;
        say(table::render(&status)).map(|()| status.exit_code())
    }

    /// Runs a change of membership or code.
    pub fn change(&self, request: Request, new_backing: Option<&Path>) -> Result<u8> {
        say(table::render(&self.wait(request).and_then(expect_status)?))?;
        new_backing.map_or(Ok(()), |path| {
            say(format_args!("\nFrom now on, list {} among the backings when you mount, in fstab too.", shown(path)))
        })?;
        Ok(0)
    }
}

fn unexpected() -> Error {
    Error::Failed("the daemon gave an unexpected reply".into())
}

fn expect_status(reply: Reply) -> Result<Status> {
    if let Reply::Status(status) = reply { Ok(*status) } else { Err(unexpected()) }
}

pub fn status(args: &args::Status) -> Result<u8> {
    let target = Target::open(&args.pool, true)?;
    if args.watch {
        return watch(&target);
    }
    let status = target.status()?;
    match (args.json, args.prometheus) {
        (true, _) => say_json(&status),
        (_, true) => say(prometheus::render(&status)),
        _ => say(table::render(&status)),
    }?;
    Ok(status.exit_code())
}

/// On a terminal it draws over itself. Into a pipe it prints each view that differs from the last.
fn watch(target: &Target) -> Result<u8> {
    use std::io::Write;
    let (mut out, mut last) = (std::io::stdout(), String::new());
    let redraws = out.is_terminal() && std::env::var_os("TERM").is_some_and(|term| term != "dumb");
    loop {
        let view = table::render(&target.status()?);
        let text = match redraws {
            true => {
                let rows = usize::from(console::Term::stdout().size().0);
                format!(
                    "\x1b[H{}\x1b[J",
                    view.lines().take(rows - 1).map(|line| format!("\x1b[2K{line}\n")).collect::<String>()
                )
            }
            false if view == last => String::new(),
            false => format!("{view}\n\n"),
        };
        if out.write_all(text.as_bytes()).and_then(|()| out.flush()).is_err() {
            return Ok(0);
        }
        last = view;
        std::thread::sleep(REFRESH);
    }
}

pub fn scrub(pool: &args::Pool, json: bool) -> Result<u8> {
    let target = Target::open(pool, false)?;
    let Reply::Scrub(report) = target.wait(Request::Scrub)? else { return Err(unexpected()) };
    if json {
        return say_json(&report).map(|()| report.exit_code());
    }
    say(format_args!(
        "Checked {}, and wrote {} anew.",
        size(report.bytes_checked),
        counted(report.repaired as usize, "shard")
    ))?;
    for (heading, paths) in
        [("Damage was found on:", &report.corrupt_backings), ("These cannot be recovered in full:", &report.lost_files)]
    {
        paths.first().map_or(Ok(()), |_| say(heading))?;
        paths.iter().try_for_each(|path| say(format_args!("  {}", shown(path))))?;
    }
    say(match report.exit_code() {
        0 => "All is right.",
        3 => "All is readable, but redundancy is reduced; `regenfs status` says why.",
        _ => {
            "Attach any missing backings and scrub again. Otherwise delete those files, or restore them from elsewhere."
        }
    })?;
    Ok(report.exit_code())
}

pub fn reshape(mountpoint: &Path, code: code::Request, dry_run: bool) -> Result<u8> {
    let target = Target::mounted(mountpoint)?;
    let Reply::Text(plan) = target.call(&Request::PlanReshape(code.clone()))? else { return Err(unexpected()) };
    say(plan)?;
    if dry_run { Ok(0) } else { target.change(Request::Reshape(code), None) }
}
