//! Running programs, waiting, and making filesystems to fail.

use std::cell::{Cell, RefCell};
use std::ffi::OsStr;
use std::io::{Read, Seek};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::{LazyLock, Once};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, poll};
use rustix::process::{Pid, PidfdFlags, Signal, pidfd_open};

const LIMIT: Duration = Duration::from_secs(120);
const INSIDE: &str = "REGENFS_TEST_NAMESPACE";

/// The program under test: the one that `REGENFS_BINARY` names by its full path, or else the one that cargo has built.
pub fn binary() -> &'static str {
    static NAMED: LazyLock<Option<String>> = LazyLock::new(|| std::env::var("REGENFS_BINARY").ok());
    NAMED.as_deref().unwrap_or(env!("CARGO_BIN_EXE_regenfs"))
}

#[derive(Debug)]
pub struct Ran {
    pub code: i32,
    pub out: String,
    pub err: String,
}

impl Ran {
    #[track_caller]
    pub fn exits(self, code: i32) -> Ran {
        assert_eq!(self.code, code, "\n{}{}", self.out, self.err);
        self
    }

    #[track_caller]
    pub fn ok(self) -> Ran {
        self.exits(0)
    }

    #[track_caller]
    pub fn says(self, text: &str) -> Ran {
        assert!(self.out.contains(text) || self.err.contains(text), "{text:?} is not in:\n{}{}", self.out, self.err);
        self
    }

    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.out).unwrap_or_else(|_| panic!("no JSON in {self:?}"))
    }
}

pub fn run(command: &mut Command) -> Ran {
    let mut files = [(); 2].map(|()| tempfile::tempfile().unwrap());
    command.stdin(Stdio::null()).stdout(files[0].try_clone().unwrap()).stderr(files[1].try_clone().unwrap());
    let mut child = Reaped(command.spawn().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}")));
    let process = pidfd_open(Pid::from_child(&child.0), PidfdFlags::empty()).unwrap();
    let await_its_end = || poll(&mut [PollFd::new(&process, PollFlags::IN)], Some(&LIMIT.try_into().unwrap()));
    assert_eq!(rustix::io::retry_on_intr(await_its_end), Ok(1), "waited in vain for {command:?} to end");
    let status = child.0.wait().unwrap();
    let [out, err] = files.each_mut().map(|file| {
        let mut bytes = Vec::new();
        file.rewind().and_then(|()| file.read_to_end(&mut bytes)).unwrap();
        String::from_utf8_lossy(&bytes).into_owned()
    });
    Ran { code: status.code().unwrap_or(-1), out, err }
}

pub fn command(program: &str, arguments: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Ran {
    run(Command::new(program).args(arguments))
}

/// A child that does not outlive its test.
pub struct Reaped(pub Child);

impl Drop for Reaped {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[track_caller]
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(started.elapsed() < LIMIT, "waited in vain for {what}");
        std::thread::sleep((started.elapsed() / 8).clamp(Duration::from_millis(1), Duration::from_millis(100)));
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}

pub fn signal(pid: u32, signal: Signal) {
    rustix::process::kill_process(Pid::from_raw(pid as i32).unwrap(), signal).unwrap();
}

/// Also true of a process whose threads have all ended, but which nobody has reaped.
pub fn is_gone(pid: u32) -> bool {
    let is_zombie = std::fs::read_to_string(format!("/proc/{pid}/stat")).map_or(true, |stat| stat.contains(") Z "));
    is_zombie && std::fs::read_dir(format!("/proc/{pid}/task")).map_or(true, |threads| threads.count() <= 1)
}

/// Gives this thread, and those that it starts, a table of descriptors of its own.
///
/// Otherwise each program that any test starts holds the open files of all tests until its `exec` has closed them. That can
/// take seconds, since closing a file can wait for its daemon, and meanwhile another test's mount is busy.
pub fn keep_descriptors_from_other_tests() {
    thread_local!(static IS_DONE: Cell<bool> = const { Cell::new(false) });
    if !IS_DONE.replace(true) {
        // SAFETY: this thread keeps all descriptors that it has, and tests hand none to each other.
        unsafe { rustix::thread::unshare_unsafe(rustix::thread::UnshareFlags::FILES) }.unwrap();
    }
}

thread_local!(static LAST_PANIC: RefCell<String> = const { RefCell::new(String::new()) });

/// From now on, [`last_panic`] knows what a thread has panicked with.
pub fn remember_panics() {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let report = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            LAST_PANIC.set(panic.to_string());
            report(panic);
        }));
    });
}

pub fn last_panic() -> String {
    LAST_PANIC.take()
}

pub fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

/// Says whether to go on. For an ordinary user, it runs this test again as root of a new namespace.
pub fn with_own_mounts() -> bool {
    if is_root() {
        return true;
    }
    assert!(std::env::var_os(INSIDE).is_none(), "unshare did not make us root");
    let name = std::thread::current().name().unwrap().to_owned();
    let mut again = Command::new("unshare");
    again
        .args(["--user", "--map-root-user", "--mount"])
        .arg(std::env::current_exe().unwrap())
        .args(["--exact", &name])
        .env(INSIDE, "1");
    let ran = run(&mut again);
    assert!(ran.code == 0, "this test mounts a tmpfs, and so needs root or user namespaces:\n{}{}", ran.out, ran.err);
    ran.says("1 passed");
    false
}

pub fn mount_tmpfs(path: &Path, mebibytes: u64) {
    std::fs::create_dir_all(path).unwrap();
    let options = std::ffi::CString::new(format!("size={mebibytes}m")).unwrap();
    rustix::mount::mount("tmpfs", path, "tmpfs", rustix::mount::MountFlags::empty(), Some(&*options)).unwrap();
}

/// Detaches whatever is mounted below `top`.
pub fn unmount_below(top: &Path) {
    let table = std::fs::read_to_string("/proc/self/mountinfo").unwrap();
    let points = table
        .lines()
        .rev()
        .filter_map(|line| line.split(' ').nth(4))
        .map(|point| PathBuf::from(point.replace("\\040", " ")));
    for point in points.filter(|point| point.starts_with(top)) {
        if rustix::mount::unmount(&point, rustix::mount::UnmountFlags::DETACH).is_err() {
            let _ = Command::new("fusermount3").arg("-uz").arg(&point).status();
        }
    }
}
