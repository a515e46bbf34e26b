//! The daemon lies in the kernel's path for writing pages back. So it must not wait for that to get memory, and it is
//! among the last processes that should be killed for lack of memory.

use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::fs::{Mode, OFlags};
use rustix::process::configure_io_flusher_behavior;

const SCORE_FILE: &std::ffi::CStr = c"/proc/self/oom_score_adj";
/// At -1000 a daemon that ran wild could not be killed at all.
const SCORE: &[u8] = b"-900";

static HAS_LOWERED_THE_SCORE: AtomicBool = AtomicBool::new(false);

/// It allocates nothing, so it may run between `fork` and `exec`.
fn set_score(score: &[u8]) -> rustix::io::Result<usize> {
    rustix::io::write(rustix::fs::open(SCORE_FILE, OFlags::WRONLY | OFlags::CLOEXEC, Mode::empty())?, score)
}

/// Threads and programs that start later inherit both settings, as `ssh` should. They take `CAP_SYS_RESOURCE`, and an
/// ordinary user's mount does without. A score that the owner has lowered stays.
pub fn join() {
    let _ = configure_io_flusher_behavior(true);
    let is_lowered = std::fs::read(SCORE_FILE.to_string_lossy().as_ref()).is_ok_and(|score| score.starts_with(b"-"));
    HAS_LOWERED_THE_SCORE.store(!is_lowered && set_score(SCORE).is_ok(), Ordering::Relaxed);
}

/// For a program of the owner's, which no write waits for.
pub fn leave_out(command: &mut Command) -> &mut Command {
    let leave = || {
        let _ = configure_io_flusher_behavior(false);
        if HAS_LOWERED_THE_SCORE.load(Ordering::Relaxed) {
            let _ = set_score(b"0");
        }
        Ok(())
    };
    // SAFETY: between fork and exec it only makes system calls, which allocate nothing and take no lock.
    unsafe { command.pre_exec(leave) }
}
