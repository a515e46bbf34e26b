//! The thin adapter between the kernel and `fs`.
//!
//! A round trip costs more than the work behind it, so the kernel is asked to keep everything and
//! to send nothing that it need not. That is sound because every change passes through it.
//! Its write-back cache stays off: writes then reach us in the order in which programs make them,
//! and `ENOSPC` reaches the program that caused it.

mod convert;
mod requests;
mod seeks;
mod turns;

use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::sync::Arc;

use fuser::{Config, MountOption, Session, SessionACL};

use crate::error::{Error, Result, reason};
use crate::fs::Fs;
use crate::text::shown;

pub const SUBTYPE: &str = "regenfs";
/// A thread that waits in `fsync` or for a slow drive leaves the others to serve.
const THREADS: usize = 8;

pub struct Mounted {
    session: Session<requests::Adapter>,
    pub brake: seeks::Brake,
}

/// The options of `-o` that are the kernel's business.
#[derive(Default)]
pub struct KernelOptions(Config);

impl KernelOptions {
    /// Says whether it knows `option`.
    pub fn add(&mut self, option: &str) -> bool {
        use MountOption::*;
        let (on, off) = match option {
            "allow_other" | "allow_root" => {
                self.0.acl = if option == "allow_other" { SessionACL::All } else { SessionACL::RootAndOwner };
                return true;
            }
            "ro" => (RO, RW),
            "dev" => (Dev, NoDev),
            "nodev" => (NoDev, Dev),
            "suid" => (Suid, NoSuid),
            "nosuid" => (NoSuid, Suid),
            "exec" => (Exec, NoExec),
            "noexec" => (NoExec, Exec),
            "sync" => (Sync, Async),
            "async" => (Async, Sync),
            _ => return false,
        };
        self.0.mount_options.retain(|earlier| *earlier != on && *earlier != off);
        self.0.mount_options.push(on);
        true
    }
}

pub fn mount(
    fs: Arc<Fs>,
    mountpoint: &Path,
    source: String,
    KernelOptions(mut config): KernelOptions,
) -> Result<Mounted> {
    // fuser passes its own `Subtype` only to fusermount, which root does without.
    let subtype = MountOption::CUSTOM(format!("subtype={SUBTYPE}"));
    let fixed = [MountOption::FSName(source), subtype, MountOption::DefaultPermissions, MountOption::NoAtime];
    config.mount_options.extend(fixed);
    config.n_threads = Some(THREADS);
    let turns = turns::Turns::new();
    let (questions, seeker) = seeks::Seeker::new(fs.clone());
    Session::new(requests::Adapter::new(fs, turns.clone(), questions), mountpoint, &config)
        .map(|session| Mounted { brake: seeker.start(session.notifier()), session })
        .and_then(|mounted| {
            mounted.connection().map(|connection| _ = turns.connection.set(connection)).map(|()| mounted)
        })
        .map_err(|error| {
            let advice = if !Path::new("/dev/fuse").exists() {
                "\nThere is no /dev/fuse: run `modprobe fuse`, or pass the device to the container."
            } else if error.to_string().contains("no FUSE mount helper") {
                "\nInstall the fuse3 package, which lets ordinary users mount."
            } else {
                ""
            };
            Error::Failed(format!("cannot mount on {}: {}{advice}", shown(mountpoint), reason(&error).trim()))
        })
}

impl Mounted {
    /// A second handle on the connection to the kernel.
    pub fn connection(&self) -> std::io::Result<OwnedFd> {
        self.session.as_fd().try_clone_to_owned()
    }

    /// Returns once the filesystem has been unmounted.
    pub fn serve(self) -> std::io::Result<()> {
        self.session.run()
    }
}
