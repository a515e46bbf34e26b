//! A filesystem under test, in a fresh directory.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

pub const BINARY: &str = env!("CARGO_BIN_EXE_regenfs");
const BACKINGS: &str = "d1 d2 d3 d4 d5 d6";

pub struct Subject {
    top: tempfile::TempDir,
    pub mnt: PathBuf,
    pub mount: String,
    unmount: &'static str,
}

/// Its output.
pub fn sh(directory: &Path, script: &str) -> String {
    let mut command = Command::new("timeout");
    command
        .args(["900", "bash", "-ec", script])
        .current_dir(directory)
        .env("REGENFS", BINARY)
        .env("XDG_STATE_HOME", directory);
    let output = command.stdin(Stdio::null()).output().expect("cannot run bash");
    assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).into_owned()
}

impl Subject {
    pub fn new(top: &Path, make: &str, mount: String, unmount: &'static str) -> Subject {
        let top = tempfile::tempdir_in(top).expect("cannot make a directory");
        // What the last subject left to be written must not count against this one.
        sh(top.path(), &format!("mkdir mnt; {make}; sync -f .; {mount}"));
        Subject { mnt: top.path().join("mnt"), top, mount, unmount }
    }

    pub fn bare(top: &Path) -> Subject {
        Subject::new(top, "true", "true".into(), "true")
    }

    pub fn mergerfs(top: &Path) -> Subject {
        Subject::new(
            top,
            &format!("mkdir {BACKINGS}"),
            "mergerfs -o minfreespace=1M \"$PWD/d*\" mnt >/dev/null 2>&1".into(),
            "fusermount3 -u mnt",
        )
    }

    pub fn gocryptfs(top: &Path) -> Subject {
        let make = "mkdir cipher; echo key >key; gocryptfs -q -init -scryptn 10 -passfile key cipher";
        Subject::new(top, make, "gocryptfs -q -passfile key cipher mnt >/dev/null 2>&1".into(), "fusermount3 -u mnt")
    }

    pub fn regenfs(top: &Path, code: &str) -> Subject {
        let make = format!("$REGENFS init --no-passphrase {code} {BACKINGS}");
        Subject::new(top, &make, format!("$REGENFS mount {BACKINGS} mnt"), "$REGENFS unmount mnt")
    }

    pub fn sh(&self, script: &str) -> String {
        sh(self.top.path(), script)
    }

    pub fn mount(&self) {
        self.sh(&self.mount);
    }

    pub fn unmount(&self) {
        self.sh(self.unmount);
    }

    pub fn remount(&self) {
        self.unmount();
        self.mount();
    }

    /// A line of the regenfs daemon's /proc/PID/`file`. Some need root.
    pub fn daemon(&self, file: &str, name: &str) -> f64 {
        let text = std::fs::read_to_string(format!("/proc/{}/{file}", self.pid())).unwrap_or_default();
        text.lines()
            .find_map(|line| line.strip_prefix(name)?.split_whitespace().nth(1)?.parse().ok())
            .unwrap_or(f64::NAN)
    }

    pub fn pid(&self) -> u64 {
        self.status()["pid"].as_u64().expect("a pid")
    }

    pub fn status(&self) -> serde_json::Value {
        serde_json::from_str(&self.sh("$REGENFS status --json mnt || true")).expect("JSON")
    }

    pub fn peak_mib(&self) -> f64 {
        self.daemon("status", "VmHWM") / 1024.0
    }
}

impl Drop for Subject {
    fn drop(&mut self) {
        self.sh(&format!("! mountpoint -q mnt || {} || fusermount3 -uz mnt", self.unmount));
    }
}
