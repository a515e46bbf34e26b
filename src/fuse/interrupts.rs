//! Lets a program that is told to end get out of a request that waits for a drive or a far end.
//!
//! The kernel reports any signal. Programs do not expect `EINTR` from a file, so a timer, a child's end or an order to
//! reload changes nothing. The work behind a request that is given up goes on.

use std::sync::Arc;
use std::time::{Duration, Instant};

use fuser::{Errno, ReplyAttr, ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry};
use fuser::{ReplyStatfs, ReplyStatx, ReplyXattr, Request, RequestId};
use parking_lot::Mutex;

/// A program that handles Ctrl-C gets its answer, if that comes within this time.
const PATIENCE: Duration = Duration::from_secs(1);

/// What ends the wait for a request.
#[derive(Clone, Copy, PartialEq)]
pub enum EndedBy {
    /// Only a signal that kills the program. A database takes any error from `fsync` for lost data.
    Death,
    DeathOrCtrlC,
}

pub trait Reply: Send + 'static {
    fn fail(self, errno: Errno);
}

macro_rules! replies {
    ($($reply:ty),*) => {
        $(impl Reply for $reply {
            fn fail(self, errno: Errno) {
                self.error(errno)
            }
        })*
    };
}
replies!(ReplyAttr, ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry);
replies!(ReplyStatfs, ReplyStatx, ReplyXattr);

/// A reply of any type that two threads may race for.
trait SharedReply: Send + Sync {
    fn interrupt(&self);
}

impl<R: Reply> SharedReply for Mutex<Option<R>> {
    fn interrupt(&self) {
        self.lock().take().into_iter().for_each(|reply| reply.fail(Errno::EINTR));
    }
}

#[derive(Clone)]
struct Waiting {
    request: RequestId,
    caller: u32,
    ended_by: EndedBy,
    signalled_at: Option<Instant>,
    reply: Arc<dyn SharedReply>,
}

/// It has at most one request for each serving thread.
#[derive(Default)]
pub struct Interrupts(Mutex<Vec<Waiting>>);

/// `status` is the text of a thread's `/proc/TID/status`.
fn is_pending(status: &str, signal: i32) -> bool {
    let mask = |name: &str| {
        let text = status.lines().find_map(|line| line.strip_prefix(name));
        text.and_then(|text| u128::from_str_radix(text.trim(), 16).ok()).unwrap_or(0)
    };
    let pending = (mask("SigPnd:") | mask("ShdPnd:")) & !mask("SigBlk:");
    pending & (1 << (signal - 1)) != 0
}

impl Interrupts {
    /// Runs `work`, and gives `reply` back unless the request has been given up meanwhile.
    pub fn during<R: Reply, T>(
        &self,
        request: &Request,
        reply: R,
        ended_by: EndedBy,
        work: impl FnOnce() -> T,
    ) -> (Option<R>, T) {
        let (id, reply) = (request.request_id(), Arc::new(Mutex::new(Some(reply))));
        self.0.lock().push(Waiting {
            request: id,
            caller: request.pid(),
            ended_by,
            signalled_at: None,
            reply: reply.clone(),
        });
        let outcome = work();
        self.0.lock().retain(|waiting| waiting.request != id);
        (reply.lock().take(), outcome)
    }

    /// Says whether it has given the request up. The kernel tells only of the first signal, so this has to be asked again.
    pub fn give_up(&self, request: RequestId) -> bool {
        let mut all = self.0.lock();
        let Some(waiting) = all.iter_mut().find(|waiting| waiting.request == request) else { return false };
        let (waited, waiting) = (waiting.signalled_at.get_or_insert_with(Instant::now).elapsed(), waiting.clone());
        drop(all);
        // A thread's name need not be UTF-8.
        let status = std::fs::read(format!("/proc/{}/status", waiting.caller)).unwrap_or_default();
        let has = |signal| is_pending(&String::from_utf8_lossy(&status), signal);
        // The kernel adds `SIGKILL` to a signal that is about to end the program.
        let is_ending = has(libc::SIGKILL)
            || (waiting.ended_by == EndedBy::DeathOrCtrlC && waited >= PATIENCE && has(libc::SIGINT));
        if is_ending {
            waiting.reply.interrupt();
        }
        is_ending
    }
}

#[test]
fn a_signal_is_pending_for_the_thread_or_its_process_unless_it_is_blocked() {
    let has_ctrl_c = |own: i32, shared: i32, blocked: i32| {
        let [own, shared, blocked] = [own, shared, blocked].map(|signal| (1u64 << signal) >> 1);
        is_pending(
            &format!("SigQ:\t1/9\nSigPnd:\t{own:016x}\nShdPnd:\t{shared:016x}\nSigBlk:\t{blocked:016x}\n"),
            libc::SIGINT,
        )
    };
    assert!(has_ctrl_c(libc::SIGINT, 0, 0) && has_ctrl_c(0, libc::SIGINT, libc::SIGTERM));
    assert!(!has_ctrl_c(libc::SIGHUP, libc::SIGQUIT, 0) && !has_ctrl_c(0, libc::SIGINT, libc::SIGINT));
}
