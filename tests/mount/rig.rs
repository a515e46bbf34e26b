//! A pool in a directory of its own, which leaves no mount and no daemon behind.

use std::fs;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;

use rustix::process::{Pid, PidfdFlags, Signal, pidfd_open, pidfd_send_signal};
use serde_json::Value;

use crate::tools::*;
use crate::trees::{self, Manifest};

/// A test that is stuck on its mount is freed by the end of the daemon, this long after its start.
const WATCHDOG: Duration = Duration::from_secs(400);
/// Each is a process, which takes its time from the other tests.
const BETWEEN_STATUSES: Duration = Duration::from_millis(80);

pub struct Rig {
    top: tempfile::TempDir,
    /// As `mount` gets them, relative to the top.
    pub backings: Vec<String>,
    pub mnt: PathBuf,
    pub environment: Vec<(String, String)>,
    daemon: Arc<Mutex<Option<Daemon>>>,
    alive: mpsc::Sender<()>,
}

struct Daemon {
    pid: u32,
    /// One run of the tests goes through all pids several times, so that of an ended daemon may be another test's by now.
    process: OwnedFd,
}

fn kill(daemon: &Mutex<Option<Daemon>>) {
    let Some(Daemon { pid, process }) = daemon.lock().unwrap().take() else { return };
    if pidfd_send_signal(process, Signal::KILL).is_ok() {
        wait_until("the daemon to die", || is_gone(pid));
    }
}

impl Rig {
    /// Backings d1, d2 and so on, with no pool yet.
    /// Its backings share the system's drive, as those of a trial do. `/tmp` is often a filesystem of its own.
    pub fn bare(count: usize) -> Rig {
        keep_descriptors_from_other_tests();
        remember_panics();
        let (top, daemon) =
            (tempfile::Builder::new().prefix("regenfs-").tempdir_in("/var/tmp").unwrap(), Arc::new(Mutex::new(None)));
        let (mnt, (alive, ended), watched) =
            (top.path().canonicalize().unwrap().join("mnt"), mpsc::channel(), daemon.clone());
        fs::create_dir(&mnt).unwrap();
        std::thread::spawn(move || {
            let end = std::iter::repeat_with(|| ended.recv_timeout(WATCHDOG)).find_map(Result::err);
            (end == Some(mpsc::RecvTimeoutError::Timeout)).then(|| kill(&watched))
        });
        Rig {
            top,
            backings: (1..=count).map(|i| format!("d{i}")).collect(),
            mnt,
            environment: Vec::new(),
            daemon,
            alive,
        }
    }

    pub fn new(count: usize, code: &str) -> Rig {
        Rig::bare(count).init(code)
    }

    /// Each backing on a tmpfs of that many MiB.
    pub fn on_tmpfs(sizes: &[u64], code: &str) -> Rig {
        let rig = Rig::bare(sizes.len());
        rig.backings.iter().zip(sizes).for_each(|(name, &size)| mount_tmpfs(&rig.path(name), size));
        rig.init(code)
    }

    pub fn init(mut self, flags: &str) -> Rig {
        self.on_backings(&format!("init --no-passphrase {flags}")).ok();
        let words: Vec<&str> = flags.split(' ').collect();
        self.backings.extend(words.windows(2).filter(|pair| pair[0] == "--spare").map(|pair| pair[1].to_owned()));
        self
    }

    /// Mounted and filled. Its passphrase is in the file `first`.
    pub fn locked(count: usize, flags: &str) -> (Rig, Manifest) {
        let rig = Rig::bare(count);
        fs::write(rig.path("first"), "first").unwrap();
        rig.on_backings(&format!("init --passfile first --key-memory 1M {flags}")).ok();
        rig.mount("--passfile first");
        trees::populate(&rig.mnt, 3 << 20, 1);
        rig.sync();
        let manifest = rig.manifest();
        (rig, manifest)
    }

    /// Those backings alone, with `flags`.
    #[track_caller]
    pub fn check_from(&self, backings: &[String], flags: &str, expected: &Manifest) {
        self.regenfs(&format!("mount --read-only {flags} {} mnt", backings.join(" "))).ok();
        self.adopt();
        assert_eq!(&self.manifest(), expected, "from {backings:?}");
        self.unmount();
    }

    /// The default pool, mounted, with files in it.
    pub fn filled(flags: &str, large: usize) -> (Rig, Manifest) {
        let rig = Rig::new(6, flags);
        let manifest = rig.fill(large);
        (rig, manifest)
    }

    /// For a test that counts bytes. A pool that has been idle for a moment merges its short segments, once there are four.
    pub fn filled_and_merged(large: usize) -> Rig {
        let (rig, _) = Rig::filled("", large);
        // With the default code, a segment of data that is less than half full has shards of such a size.
        let is_short = |shard: &&PathBuf| (64 << 10..2 << 20).contains(&trees::size_of(shard));
        let has_few = |name: &String| trees::shards(&rig.path(name)).iter().filter(is_short).count() < 4;
        wait_until("the merging", || rig.backings.iter().all(has_few));
        rig
    }

    pub fn fill(&self, large: usize) -> Manifest {
        self.mount("");
        trees::populate(&self.mnt, large, 1);
        self.sync();
        self.manifest()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.mnt.parent().unwrap().join(name)
    }

    pub fn prepared(&self, program: impl AsRef<Path>) -> Command {
        let mut command = Command::new(program.as_ref());
        command
            .current_dir(self.top.path())
            .env("XDG_STATE_HOME", self.path("state"))
            .envs(self.environment.iter().cloned());
        command
    }

    /// `line` is split at spaces.
    pub fn regenfs(&self, line: &str) -> Ran {
        run(self.prepared(binary()).args(line.split_whitespace()))
    }

    pub fn on_backings(&self, line: &str) -> Ran {
        self.regenfs(&format!("{line} {}", self.backings.join(" ")))
    }

    #[track_caller]
    pub fn sh(&self, script: &str) -> Ran {
        run(self.prepared("bash").env("REGENFS", binary()).args(["-euo", "pipefail", "-c", script])).ok()
    }

    /// Runs a line as if it had been pasted into a shell.
    pub fn paste(&self, line: &str) -> Ran {
        println!("$ {line}");
        run(self
            .prepared("bash")
            .env("REGENFS", binary())
            .args(["-c", &format!("regenfs() {{ \"$REGENFS\" \"$@\"; }}; {line}")]))
    }

    /// Runs a shell line on a terminal, and types `answer` there.
    pub fn on_a_terminal(&self, line: &str, answer: &str) -> Ran {
        let script = "printf '%s\\n' \"$1\" | script -qec \"$0\" /dev/null";
        run(self.prepared("sh").env("REGENFS", binary()).args(["-c", script, line, answer]))
    }

    pub fn try_mount(&self, flags: &str) -> Ran {
        let ran = self.regenfs(&format!("mount {flags} {} mnt", self.backings.join(" ")));
        if ran.code == 0 {
            self.adopt();
        }
        ran
    }

    /// Notes the daemon of a mount that was made in another way.
    pub fn adopt(&self) {
        self.alive.send(()).unwrap();
        let pid = self.status()["pid"].as_u64().unwrap() as u32;
        let process = pidfd_open(Pid::from_raw(pid as i32).unwrap(), PidfdFlags::empty()).unwrap();
        *self.daemon.lock().unwrap() = Some(Daemon { pid, process });
    }

    #[track_caller]
    pub fn mount(&self, flags: &str) {
        self.try_mount(flags).ok();
    }

    #[track_caller]
    pub fn unmount(&self) {
        self.regenfs("unmount mnt").ok();
        *self.daemon.lock().unwrap() = None;
    }

    /// The page cache hides damage, so tests read through a fresh mount.
    #[track_caller]
    pub fn remount(&self, flags: &str) {
        self.unmount();
        self.mount(flags);
    }

    pub fn pid(&self) -> u32 {
        self.daemon.lock().unwrap().as_ref().expect("the pool is mounted").pid
    }

    pub fn kill(&self) {
        kill(&self.daemon);
    }

    pub fn sync(&self) {
        fs::File::open(&self.mnt).unwrap().sync_all().unwrap();
    }

    pub fn manifest(&self) -> Manifest {
        trees::manifest(&self.mnt)
    }

    pub fn status(&self) -> Value {
        self.regenfs("status --json mnt").json()
    }

    pub fn backing(&self, status: &Value, name: &str) -> Value {
        let is_it = |backing: &&Value| backing["path"] == name || backing["path"] == self.path(name).to_str().unwrap();
        status["backings"]
            .as_array()
            .unwrap()
            .iter()
            .rfind(is_it)
            .unwrap_or_else(|| panic!("no {name} in {status:#}"))
            .clone()
    }

    #[track_caller]
    pub fn wait_status(&self, what: &str, holds: impl Fn(&Value) -> bool) -> Value {
        let mut shown = String::new();
        wait_for(what, || {
            let status = self.status();
            let states: Vec<&Value> =
                status["backings"].as_array().unwrap().iter().map(|backing| &backing["state"]).collect();
            let line = format!("{} can_lose {} {}", status["state"], status["can_lose"], serde_json::json!(states));
            if std::mem::replace(&mut shown, line) != shown {
                println!("waiting for {what}: {shown}");
            }
            let is_done = holds(&status);
            if !is_done {
                std::thread::sleep(BETWEEN_STATUSES);
            }
            is_done.then_some(status)
        })
    }

    #[track_caller]
    pub fn wait_state(&self, state: &str) -> Value {
        self.wait_status(state, |status| status["state"] == state)
    }

    #[track_caller]
    pub fn wait_backing(&self, name: &str, state: &str) -> Value {
        self.wait_status(&format!("{name} to be {state}"), |status| self.backing(status, name)["state"] == state)
    }

    pub fn unplug(&self, name: &str) {
        fs::rename(self.path(name), self.path(&format!("{name}.away"))).unwrap();
    }

    pub fn plug(&self, name: &str) {
        fs::rename(self.path(&format!("{name}.away")), self.path(name)).unwrap();
    }

    /// Leaves a new file accepted but not durable, since the backings that are `gone` go just before it.
    pub fn write_as_they_go(&self, gone: &[&str], name: &str, bytes: &[u8]) {
        loop {
            self.wait_state("healthy");
            gone.iter().for_each(|name| self.unplug(name));
            if fs::write(self.mnt.join(name), bytes).is_ok() {
                self.wait_state("read-only");
                return;
            }
            gone.iter().for_each(|name| self.plug(name));
            self.wait_state("healthy");
            let _ = fs::remove_file(self.mnt.join(name));
            self.sync();
        }
    }

    /// On a pool that is not mounted, and without changing it.
    #[track_caller]
    pub fn check_without(&self, gone: &[impl AsRef<str>], expected: &Manifest) {
        let rest = self.backings.iter().filter(|name| gone.iter().all(|gone| gone.as_ref() != *name));
        self.check_from(&rest.cloned().collect::<Vec<_>>(), "", expected);
    }

    pub fn stored(&self) -> u64 {
        self.backings.iter().map(|name| trees::bytes_in(&self.path(name))).sum()
    }

    /// Of all that is at the backings' paths.
    pub fn fingerprint(&self) -> Vec<Option<Manifest>> {
        self.backings.iter().map(|name| self.fingerprint_of(name)).collect()
    }

    /// Of one backing, while a mount may be changing the others.
    pub fn fingerprint_of(&self, name: &str) -> Option<Manifest> {
        self.path(name).is_dir().then(|| trees::manifest(&self.path(name)))
    }

    /// The names of the backings in a list of paths.
    pub fn names(&self, paths: &Value) -> Vec<String> {
        let top = format!("{}", self.path("").display());
        let mut names: Vec<String> =
            paths.as_array().unwrap().iter().map(|path| path.as_str().unwrap().replace(&top, "")).collect();
        names.sort();
        names
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        if std::thread::panicking() && self.path("state").exists() {
            let files = trees::files(&self.path("state"));
            let logs = files.iter().filter(|file| file.extension().is_some_and(|extension| extension == "log"));
            logs.for_each(|log| println!("{}", fs::read_to_string(log).unwrap_or_default()));
            // Where only the end of the output is kept, that has to say why.
            println!("After that log, the test {}", last_panic());
        }
        self.kill();
        unmount_below(self.mnt.parent().unwrap());
    }
}

/// Every way to pick `size` of `names`.
pub fn subsets(names: &[String], size: usize) -> Vec<Vec<String>> {
    let pick = |bits: u32| {
        names.iter().enumerate().filter(|(i, _)| bits >> i & 1 == 1).map(|(_, name)| name.clone()).collect()
    };
    (0..1u32 << names.len()).filter(|bits| bits.count_ones() as usize == size).map(pick).collect()
}

pub fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or_else(|| panic!("{value} is no number"))
}

/// One of the figures of /proc/PID/status or /proc/PID/io.
pub fn process_figure(pid: u32, file: &str, name: &str) -> u64 {
    let text = fs::read_to_string(format!("/proc/{pid}/{file}")).unwrap();
    text.lines().find_map(|line| line.strip_prefix(name)?.split_whitespace().nth(1)?.parse().ok()).unwrap()
}
