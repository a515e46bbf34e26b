//! Logs go to standard error until a daemon detaches, and then to its log file and syslog.
//! They name backings and segments, never a file in the pool. `RUST_LOG` sets the level.

use std::ffi::CString;
use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};

use log::Level;
use parking_lot::Mutex;

use super::state_dir::state_dir;

/// At this size the log becomes the `.old` one, and a new one starts.
const MAX_LOG: u64 = 4 << 20;

static FILE: Mutex<Option<(File, PathBuf)>> = Mutex::new(None);
static SERVING: AtomicBool = AtomicBool::new(false);
static DETACHED: AtomicBool = AtomicBool::new(false);

pub fn start() {
    let is_tuned = std::env::var_os("RUST_LOG").is_some();
    let mut builder = env_logger::Builder::from_env(env_logger::Env::default().default_filter_or("regenfs=info"));
    builder.format(move |out, record| {
        if !SERVING.load(Ordering::Relaxed) {
            return if is_tuned || record.level() <= Level::Warn {
                writeln!(out, "regenfs: {}", record.args())
            } else {
                Ok(())
            };
        }
        let line = format!("{} {:5} {}\n", out.timestamp(), record.level(), record.args());
        if !DETACHED.load(Ordering::Relaxed) {
            return out.write_all(line.as_bytes());
        }
        syslog(record);
        append(&line)
    });
    builder.init();
}

fn syslog(record: &log::Record) {
    let priority = [libc::LOG_ERR, libc::LOG_WARNING, libc::LOG_INFO].get(record.level() as usize - 1).copied();
    if let (Some(priority), Ok(text)) = (priority, CString::new(record.args().to_string())) {
        // SAFETY: both strings end in a zero byte, and the format takes exactly the one.
        unsafe { libc::syslog(libc::LOG_DAEMON | priority, c"%s".as_ptr(), text.as_ptr()) };
    }
}

fn open(path: &PathBuf) -> std::io::Result<File> {
    File::options().append(true).create(true).mode(0o600).open(path)
}

fn append(line: &str) -> std::io::Result<()> {
    let Some((file, path)) = &mut *FILE.lock() else { return Ok(()) };
    if file.metadata()?.len() > MAX_LOG {
        std::fs::rename(&*path, path.with_extension("old"))?;
        *file = open(path)?;
    }
    file.write_all(line.as_bytes())
}

/// Opens a pool's log file for when the daemon detaches, and says where the log will be.
pub fn prepare(pool: &str, mountpoint: &std::path::Path) -> String {
    let opened = state_dir("/var/log", Some(mountpoint)).ok().and_then(|directory| {
        let path = directory.join(format!("{pool}.log"));
        Some((open(&path).ok()?, path))
    });
    let place = opened.as_ref().map_or("syslog".to_owned(), |(_, path)| regenfs_engine::base::names::unicode(path));
    *FILE.lock() = opened;
    place
}

/// From here on, lines carry their time.
pub fn serving(detached: bool) {
    DETACHED.store(detached, Ordering::Relaxed);
    SERVING.store(true, Ordering::Relaxed);
}
