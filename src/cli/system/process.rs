//! The process around a mount: its limits, going into the background, and telling systemd.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::RawFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::OnceLock;

use rustix::process::{self, DumpableBehavior, Resource, Rlimit};

use regenfs_engine::base::buffer::tune_the_allocator;
use regenfs_engine::base::error::{Context, Error, Result};
use regenfs_engine::base::write_path;

/// The descriptors beyond the standard three that our caller left open. One may hold a lock of his.
static INHERITED: OnceLock<Vec<RawFd>> = OnceLock::new();

fn set_close_on_exec(fd: RawFd, closes: bool) -> bool {
    // SAFETY: it takes plain numbers, and fails on one that is no open descriptor.
    unsafe { libc::fcntl(fd, libc::F_SETFD, if closes { libc::FD_CLOEXEC } else { 0 }) == 0 }
}

/// Keeps the caller's descriptors from the programs that we start. It comes before anything is opened.
pub fn note_inherited() {
    let entries = std::fs::read_dir("/proc/self/fd").into_iter().flatten().flatten();
    let listed: Vec<RawFd> = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect();
    // The listing's own descriptor is closed by now, and drops out.
    INHERITED.get_or_init(|| listed.into_iter().filter(|&fd| fd > 2 && set_close_on_exec(fd, true)).collect());
}

/// For a command of the caller's own, which may read from one of them.
pub fn pass_on_inherited(command: &mut Command) -> &mut Command {
    let inherited = INHERITED.get().cloned().unwrap_or_default();
    let keep_open = move || {
        inherited.iter().for_each(|&fd| _ = set_close_on_exec(fd, false));
        Ok(())
    };
    // SAFETY: between fork and exec it only calls `fcntl`, which allocates nothing and takes no lock.
    unsafe { write_path::leave_out(command).pre_exec(keep_open) }
}

/// Keeps keys out of core dumps, and memory from creeping. None of it is worth failing for.
pub fn harden() {
    // A thread that dies must not leave a half-alive mount. The last commit is whole anyway.
    std::panic::set_hook(Box::new(|panic| {
        log::error!("{panic}\nThis is a bug in regenfs. The pool is as of its last commit; mount it again.");
        std::process::abort();
    }));
    let _ = process::set_dumpable_behavior(DumpableBehavior::NotDumpable);
    let _ = process::setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) });
    let most = process::getrlimit(Resource::Nofile).maximum;
    let _ = process::setrlimit(Resource::Nofile, Rlimit { current: most.map(|most| most.min(1 << 16)), maximum: most });
    tune_the_allocator();
}

pub enum Fork {
    /// With the exit code: 0 once the child serves, or else the child's own.
    Parent(u8),
    Child(Parent),
}

/// The process that waits for us to serve.
pub struct Parent(File);

/// The child keeps the terminal, for its prompt and its errors, until it detaches.
/// No other thread may run yet.
pub fn fork() -> Result<Fork> {
    let (reader, writer) = rustix::pipe::pipe_with(rustix::pipe::PipeFlags::CLOEXEC).cannot("start the daemon")?;
    // SAFETY: the process has one thread, so the child inherits no lock that is held.
    match unsafe { libc::fork() } {
        -1 => Err(std::io::Error::last_os_error()).cannot("start the daemon"),
        0 => Ok(Fork::Child(Parent(writer.into()))),
        child => {
            drop(writer);
            if File::from(reader).read_exact(&mut [0]).is_ok() {
                return Ok(Fork::Parent(0));
            }
            let ended = process::waitpid(process::Pid::from_raw(child), process::WaitOptions::empty())
                .cannot("wait for the daemon")?;
            let code = ended.and_then(|(_, status)| status.exit_status());
            code.map(|code| Fork::Parent(code as u8))
                .ok_or(Error::Failed("the daemon was killed while starting".into()))
        }
    }
}

impl Parent {
    /// Lets go of the terminal and of all else that the caller had open, and tells the parent that the mount serves.
    pub fn detach(mut self) -> std::io::Result<()> {
        for &fd in INHERITED.get().into_iter().flatten() {
            // SAFETY: nothing in this process owns it, and this runs once.
            unsafe { libc::close(fd) };
        }
        process::setsid()?;
        let null = File::options().read(true).write(true).open("/dev/null")?;
        rustix::stdio::dup2_stdin(&null)?;
        rustix::stdio::dup2_stdout(&null)?;
        rustix::stdio::dup2_stderr(&null)?;
        self.0.write_all(&[0])
    }
}

/// Does nothing unless systemd listens.
pub fn notify_systemd(state: &str) {
    let Some(name) = std::env::var_os("NOTIFY_SOCKET") else { return };
    let address = name
        .as_bytes()
        .strip_prefix(b"@")
        .map_or_else(|| SocketAddr::from_pathname(&name), SocketAddr::from_abstract_name);
    if let Err(error) = address.and_then(|address| UnixDatagram::unbound()?.send_to_addr(state.as_bytes(), &address)) {
        log::warn!("cannot notify systemd: {error}");
    }
}
