//! The thin adapter between the kernel and `fs`.
//!
//! A round trip costs more than the work behind it, so the kernel is asked to keep everything and
//! to send nothing that it need not. That is sound because every change passes through it, or is told to it.
//! Its write-back cache stays off: writes then reach us in the order in which programs make them,
//! and `ENOSPC` reaches the program that caused it.

mod caching;
mod convert;
mod dispatch;
mod interrupts;
mod mappings;
mod requests;

use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::sync::Arc;

use caching::Caching;
use fuser::{Config, MountOption, Session, SessionACL};
use rustix::mount::MountFlags;

use regenfs_engine::base::error::{Error, Result, reason};
use regenfs_engine::base::names::shown;
use regenfs_engine::fs::Fs;

pub const SUBTYPE: &str = "regenfs";
/// A thread that waits in `fsync` or for a slow drive leaves the others to serve.
const THREADS: usize = 8;

pub struct Mounted {
    session: Session<requests::Adapter>,
    pub mappings: mappings::Mappings,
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

    /// Whether nothing is known to stand in the way. An ordinary user needs the helper, and its leave to let others in.
    pub fn look_allowed(&self) -> bool {
        let in_path = |name: &str| {
            std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default()).any(|top| top.join(name).exists())
        };
        let lets_others_in = || {
            std::fs::read_to_string("/etc/fuse.conf")
                .is_ok_and(|text| text.lines().any(|line| line.trim() == "user_allow_other"))
        };
        rustix::process::geteuid().is_root()
            || ((in_path("fusermount3") || in_path("fusermount"))
                && (self.0.acl == SessionACL::Owner || lets_others_in()))
    }

    /// As mount(2) takes them.
    pub fn flags(&self) -> MountFlags {
        let has = |option: MountOption| self.0.mount_options.contains(&option);
        let mut flags = MountFlags::NOATIME;
        flags.set(MountFlags::RDONLY, has(MountOption::RO));
        flags.set(MountFlags::NODEV, !has(MountOption::Dev));
        flags.set(MountFlags::NOSUID, !has(MountOption::Suid));
        flags.set(MountFlags::NOEXEC, has(MountOption::NoExec));
        flags.set(MountFlags::SYNCHRONOUS, has(MountOption::Sync));
        flags
    }
}

pub fn mount(
    fs: Arc<Fs>,
    mountpoint: &Path,
    source: String,
    KernelOptions(mut config): KernelOptions,
) -> Result<Mounted> {
    let subtype = MountOption::Subtype(SUBTYPE.into());
    let fixed = [MountOption::FSName(source), subtype, MountOption::DefaultPermissions, MountOption::NoAtime];
    config.mount_options.extend(fixed);
    config.n_threads = Some(THREADS);
    let dispatcher = dispatch::Dispatcher::new();
    let mappings = mappings::Mappings::new(fs.clone());
    let caching = if config.acl == SessionACL::RootAndOwner { Caching::NONE } else { Caching::most() };
    let cannot_mount = |error: std::io::Error| {
        Error::Failed(format!("cannot mount on {}: {}{}", shown(mountpoint), reason(&error).trim(), advice_for(&error)))
    };
    let adapter = requests::Adapter::new(fs, dispatcher.clone(), mappings.clone(), caching);
    let session = Session::new(adapter, mountpoint, &config).map_err(cannot_mount)?;
    mappings.connect(session.notifier());
    let mounted = Mounted { session, mappings };
    let connection = mounted.connection().map_err(cannot_mount)?;
    dispatcher.connection.get_or_init(|| connection);
    Ok(mounted)
}

/// Before anything is written, so that a mount which cannot succeed changes nothing.
pub fn check_device() -> Result<()> {
    let Err(error) = std::fs::File::options().read(true).write(true).open("/dev/fuse") else { return Ok(()) };
    let advice = match error.raw_os_error() {
        Some(libc::EACCES) => "Have root run `chmod 666 /dev/fuse`, as the fuse3 package intends.",
        Some(libc::EPERM) => "Allow this container or service to use that device.",
        _ => "Have root run `modprobe fuse`, or pass the device to the container.",
    };
    Err(Error::Failed(format!("cannot open /dev/fuse: {}\n{advice} Nothing was changed.", reason(&error))))
}

fn advice_for(error: &std::io::Error) -> &'static str {
    match error.to_string() {
        text if text.contains("no FUSE mount helper") => {
            "\nInstall the fuse3 package, which lets ordinary users mount."
        }
        text if text.contains("user_allow_other") => "\nHave root add the line `user_allow_other` to /etc/fuse.conf.",
        _ => "",
    }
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
