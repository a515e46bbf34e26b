//! How the staged files of a local backing are made durable, with few syncs.

use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::fs;

use super::local_files::{is_on_a_plain_filesystem, uncache, write_out};
use super::progress;

/// Fewer files are synced one by one, since a sync of their filesystem also waits for other programs' files.
pub const MANY_FILES: usize = 6;
/// So much of other programs' data keeps no `fsync` waiting for long.
const LITTLE_DIRTY_KIB: u64 = 64 << 10;
/// Half a turn of a platter.
const SLOW_SYNC: Duration = Duration::from_millis(4);

/// Whom a staged file is for.
#[derive(Clone, Copy, PartialEq)]
pub enum Writer {
    Background,
    Program,
}

/// The least time that a small write and its sync have taken. Load makes some slow on any drive, and a platter all.
#[derive(Default)]
pub struct QuickestSync(Mutex<Option<Duration>>);

impl QuickestSync {
    pub fn time(&self, write: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        let started = Instant::now();
        write()?;
        let (took, mut quickest) = (started.elapsed(), self.0.lock());
        *quickest = Some(quickest.map_or(took, |before| before.min(took)));
        Ok(())
    }

    pub fn is_slow(&self) -> bool {
        self.0.lock().is_some_and(|quickest| quickest >= SLOW_SYNC)
    }
}

/// What all programs of this machine have written, and no drive has yet.
fn dirty_kib() -> Option<u64> {
    let text = std::fs::read_to_string("/proc/meminfo").ok()?;
    text.lines().find_map(|line| line.strip_prefix("Dirty:")?.split_whitespace().next()?.parse().ok())
}

/// For a file that has just been written, before it is closed.
pub fn begin_sync(file: &File) -> io::Result<()> {
    if is_on_a_plain_filesystem(file)? {
        // It is a hint, so errors are left to the sync.
        let _ = write_out(file, false);
        return Ok(());
    }
    // Some, like sshfs, tell only the descriptor that wrote of an error.
    file.sync_data()
}

/// Makes `count` files below `top` durable, with one sync where that can be. Those of background work leave the page cache.
/// `on_failure` is told which file could not be written, if it was one of them.
pub fn sync_together(
    top: &OwnedFd,
    count: usize,
    writer: Writer,
    open: impl Fn(usize) -> io::Result<File>,
    on_failure: impl Fn(usize, &io::Error),
) -> io::Result<()> {
    let is_background = writer == Writer::Background;
    let at_once = count >= MANY_FILES
        && is_on_a_plain_filesystem(top)?
        && (is_background || dirty_kib().is_some_and(|kib| kib < LITTLE_DIRTY_KIB));
    for number in 0..count {
        let file = open(number)?;
        // Before Linux 5.8, `syncfs` reports no error of a file's.
        let synced = if at_once { write_out(&file, true) } else { file.sync_data() };
        synced.inspect_err(|error| on_failure(number, error))?;
        if is_background {
            uncache(&file);
        }
        progress::note();
    }
    if at_once {
        progress::expect_a_long_step();
        fs::syncfs(top)?;
    }
    Ok(())
}
