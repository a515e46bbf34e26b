//! Commands for a pool that is mounted, or that is opened here for the purpose.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};

use regenfs_engine::base::error::{Error, Result};
use regenfs_engine::base::mount_table::Mount;
use regenfs_engine::base::names::shown;
use regenfs_engine::base::text::counted;
use regenfs_engine::crypto::Passphrase;
use regenfs_engine::pool::BackingState;
use regenfs_engine::service::{Options, Reply, Request, Service, Status, word};

use super::drives;
use super::open::{Credential, Exclusive, How, Opened, distinct, open};
use crate::cli::rendering::output::say;
use crate::cli::rendering::table;
use crate::cli::system::control::{Connection, unexpected};
use crate::cli::system::lock::Locks;
use crate::cli::system::mountpoint::{mount_at, mount_holding, mounted_at};
use crate::cli::system::state_dir::unsaved_history;
use crate::cli::system::{boot, paths};

pub const REFRESH: Duration = Duration::from_millis(400);

pub const SIZES_TELL: &str =
    "warning: this pool was chosen for secrecy, and the size of compressed data says something about it";

pub enum Target {
    Mounted(Mount),
    Here { service: Arc<Service>, passphrase: Option<Passphrase>, _locks: Locks },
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

    pub fn open<'a>(paths: &[OsString], key: impl Into<Credential<'a>>, read_only: bool) -> Result<Target> {
        Target::open_as(paths, key.into(), How::offline(read_only))
    }

    pub fn open_as(paths: &[OsString], credential: Credential, how: How) -> Result<Target> {
        let target = Target::at_rest(paths, credential, how)?;
        match (&target, credential) {
            (Target::Here { service, .. }, _) => service.start(),
            (Target::Mounted(_), Credential::MaintenanceKey(_)) => {
                log::warn!("warning: the pool is mounted, so the maintenance key was neither needed nor checked")
            }
            (Target::Mounted(_), Credential::Passphrase(_)) => {}
        }
        Ok(target)
    }

    /// A pool that is opened here does no background work.
    pub fn at_rest(paths: &[OsString], credential: Credential, how: How) -> Result<Target> {
        if let [path] = paths
            && let Some(mount) = mount_at(path.as_ref())?
        {
            return Ok(Target::Mounted(mount));
        }
        let backings = distinct(paths)?.paths;
        // One directory is never a pool, so it stands for the mount that it lies in.
        if let [path] = &backings[..]
            && let Some(mount) = mount_holding(path)?
        {
            log::warn!("{} lies inside the pool that is mounted on {}", shown(path), shown(&mount.point));
            return Ok(Target::Mounted(mount));
        }
        match open(&backings, credential, how) {
            Ok(Opened::MountedOn(mountpoint)) => Target::mounted(&mountpoint),
            Ok(Opened::Here(Exclusive { fs, locks, passphrase, recognition })) => {
                let unsaved_history = unsaved_history(fs.pool(), None);
                let service = Service::new(fs, Options { recognition, unsaved_history, ..Options::default() });
                Ok(Target::Here { service, passphrase, _locks: locks })
            }
            Err(Error::NoPool { may_be_absent: false, .. }) if backings.len() == 1 => Err(Error::Failed(format!(
                "no pool is mounted on {}, and it {}\nGive a mountpoint, or the backings of a pool. `regenfs status` lists your mounts.",
                shown(&backings[0]),
                if !backings[0].exists() && !regenfs_engine::backing::is_url(&backings[0]) {
                    "does not exist"
                } else {
                    "is no backing"
                }
            ))),
            Err(error) => Err(error),
        }
    }

    pub fn call(&self, request: &Request) -> Result<Reply> {
        match self {
            Target::Here { service, .. } => {
                let reply = service.execute(request, paths::given, &mut |_| Err(unexpected()));
                service.keep_unsaved_history();
                reply
            }
            Target::Mounted(_) => self.connect()?.call(request),
        }
    }

    /// To the daemon of a mounted pool.
    pub fn connect(&self) -> Result<Connection> {
        let Target::Mounted(mount) = self else { return Err(unexpected()) };
        Connection::to(mount, None).ok_or_else(|| {
            Error::Failed(format!(
                "the daemon of {} does not answer\nIf it has died, mount the pool again; nothing needs checking.",
                shown(&mount.point)
            ))
        })
    }

    /// For `add` and `replace`: the absolute path of a backing that was typed as `argument`, unless that was a slip.
    pub fn new_backing(&self, argument: &Path) -> Result<OsString> {
        let (new, status) = (paths::absolute(argument)?, self.status()?);
        drives::check_places(&[argument.into()], std::slice::from_ref(&new), &present_paths(&status))?;
        Ok(new.into())
    }

    pub fn status(&self) -> Result<Status> {
        self.call(&Request::Status).and_then(expect_status)
    }

    /// Shows the pool's progress until the reply comes. `meanwhile` sees each status, and may print.
    pub fn wait(&self, request: Request, mut meanwhile: impl FnMut(&Status)) -> Result<Reply> {
        let (sender, receiver) = mpsc::channel();
        let bar = progress_bar();
        let reply = std::thread::scope(|scope| {
            scope.spawn(move || sender.send(self.call(&request)));
            loop {
                match receiver.recv_timeout(REFRESH) {
                    Err(RecvTimeoutError::Timeout) => {
                        let Ok(status) = self.status() else { continue };
                        bar.suspend(|| meanwhile(&status));
                        if let Some(task) = status.task {
                            bar.set_length(task.bytes_total.max(1));
                            bar.set_position(task.bytes_done);
                            bar.set_message(table::pace(&task));
                            bar.set_prefix(word(task.name));
                        }
                    }
                    reply => return reply.expect("the calling thread sends a reply"),
                }
            }
        });
        bar.finish_and_clear();
        if let Target::Here { service, .. } = self {
            service.stop();
            service.close_the_history();
            service.flush()?;
        }
        reply
    }

    /// Runs a command whose exit code is the pool's health.
    pub fn conclude(&self, request: Request) -> Result<u8> {
        let status = self.wait(request, |_| ()).and_then(expect_status)?;
        say(table::render(&status)).map(|()| status.exit_code())
    }

    /// Runs a change of membership or code.
    pub fn change(&self, request: Request) -> Result<u8> {
        let new: Option<PathBuf> = match &request {
            Request::Add { path, .. } | Request::Replace { new: path, .. } => Some(path.into()),
            _ => None,
        };
        let changes_the_list = new.is_some() || matches!(request, Request::Remove { .. });
        let listing = |status: &Status| boot::how_to_list(status, &status.mountpoint.clone().unwrap_or_default().0);
        let has_new = |status: &Status| status.backings.iter().any(|backing| Some(&backing.path.0) == new.as_ref());
        // A replacement takes hours, and the machine may restart before its end.
        let mut has_said = false;
        let mut sites_before = self.status()?.can_lose_sites_at_best;
        let mut warn_of_fewer_sites = |status: &Status| {
            if let Some(now) = status.can_lose_sites_at_best
                && let Some(before) = sites_before.take_if(|before| now < *before)
            {
                log::warn!("warning: the pool can now lose {}, and no longer {before}", counted(now, "whole site"));
            }
        };
        let say_early = |status: &Status| {
            warn_of_fewer_sites(status);
            if status.task.is_some() && has_new(status) && !std::mem::replace(&mut has_said, true) {
                log::warn!("{}", listing(status));
            }
        };
        let status = self.wait(request, say_early).and_then(expect_status)?;
        warn_of_fewer_sites(&status);
        say(table::render(&status))?;
        if changes_the_list {
            say(format_args!("\n{}", listing(&status)))?;
        }
        let paths = present_paths(&status);
        let groups = drives::sharing_a_drive(&paths);
        groups
            .iter()
            .filter(|group| new.as_ref().is_some_and(|new| group.contains(&new)))
            .for_each(|group| drives::warn_of_sharing(group));
        Ok(0)
    }
}

fn present_paths(status: &Status) -> Vec<PathBuf> {
    let present = status.backings.iter().filter(|backing| backing.state != BackingState::Missing);
    present.map(|backing| backing.path.0.clone()).collect()
}

pub fn expect_status(reply: Reply) -> Result<Status> {
    if let Reply::Status(status) = reply { Ok(*status) } else { Err(unexpected()) }
}
