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

/// What `/proc` tells of the thread that has made a request.
struct Caller {
    status: String,
    stat: String,
}

impl Caller {
    fn of(thread: u32) -> Caller {
        // A thread's name need not be UTF-8.
        let read =
            |name| String::from_utf8_lossy(&std::fs::read(format!("/proc/{thread}/{name}")).unwrap_or_default()).into();
        Caller { status: read("status"), stat: read("stat") }
    }

    fn lists(&self, field: &str, signal: i32) -> bool {
        let text = self.status.lines().find_map(|line| line.strip_prefix(field));
        text.and_then(|text| u128::from_str_radix(text.trim(), 16).ok())
            .is_some_and(|mask| mask >> (signal - 1) & 1 == 1)
    }

    fn has_pending(&self, signal: i32) -> bool {
        (self.lists("SigPnd:", signal) || self.lists("ShdPnd:", signal)) && !self.lists("SigBlk:", signal)
    }

    /// The kernel adds `SIGKILL` to a signal that is about to end the program, unless that dumps core or follows another.
    fn is_dying(&self) -> bool {
        let kills =
            |signal| self.has_pending(signal) && !self.lists("SigCgt:", signal) && !self.lists("SigIgn:", signal);
        [libc::SIGKILL, libc::SIGTERM, libc::SIGHUP, libc::SIGINT, libc::SIGQUIT, libc::SIGABRT].into_iter().any(kills)
    }

    /// Servers such as PostgreSQL use `SIGINT` for their own ends, so it counts only in a terminal's foreground.
    fn has_got_ctrl_c(&self) -> bool {
        let fields: Vec<&str> = self.stat.rsplit(')').next().unwrap_or_default().split_whitespace().collect();
        let is_in_the_foreground = matches!(fields[..], [_, _, group, _, _, foreground, ..] if group == foreground);
        is_in_the_foreground && self.has_pending(libc::SIGINT)
    }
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
        let caller = Caller::of(waiting.caller);
        let is_ending = caller.is_dying()
            || (waiting.ended_by == EndedBy::DeathOrCtrlC && waited >= PATIENCE && caller.has_got_ctrl_c());
        if is_ending {
            waiting.reply.interrupt();
        }
        is_ending
    }
}

#[test]
fn a_signal_counts_if_it_is_pending_and_kills_or_is_ctrl_c_on_a_terminal() {
    use libc::{SIGINT, SIGQUIT, SIGUSR1};
    let verdict = |signals: &[(&str, i32)], foreground: i32| {
        let status =
            signals.iter().map(|(field, signal)| format!("{field}:\t{:016x}\n", 1u64 << (signal - 1))).collect();
        let caller = Caller { status, stat: format!("9 (a) b) S 1 7 5 34816 {foreground} 4194304") };
        (caller.is_dying(), caller.has_got_ctrl_c())
    };
    assert_eq!(verdict(&[("SigPnd", SIGQUIT)], 7), (true, false));
    assert_eq!(verdict(&[("ShdPnd", SIGINT), ("SigCgt", SIGINT)], 7), (false, true));
    assert_eq!(verdict(&[("ShdPnd", SIGINT), ("SigCgt", SIGINT)], -1), (false, false));
    assert_eq!(verdict(&[("ShdPnd", SIGINT), ("SigBlk", SIGINT)], 7), (false, false));
    assert_eq!(verdict(&[("ShdPnd", SIGUSR1), ("SigCgt", SIGUSR1)], 7), (false, false));
}
