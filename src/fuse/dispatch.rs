//! Which thread takes the next request.
//!
//! The kernel hands requests to its listening threads in turn, so each would start cold and from
//! sleep, which costs more than most requests do. Here one thread listens, and stays awake for a
//! moment after each request. The others wait their turn, which comes when it is held up.

use std::os::fd::OwnedFd;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use fuser::Request;
use parking_lot::{Condvar, Mutex};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use regenfs_engine::base::blocking;

/// How long the listener stays awake for a next request.
const LINGER: Duration = Duration::from_micros(100);
/// A request that nobody has listened beside for this long lets another thread in, announced or not.
const HELD_UP: Duration = Duration::from_millis(2);

/// A caller that has had the mount to itself for this long is taken to be alone.
const ALONE: Duration = Duration::from_millis(20);

struct State {
    /// Counts only threads that have a [`Server`]. Any other would end without a word to those that wait.
    listening: usize,
    /// When the latest request came, and whether it has said that it will be held up.
    latest: Instant,
    is_long: bool,
    /// Nobody is likely to ask before it is answered.
    is_patient: bool,
    /// The thread that made it, and since when no other has made one.
    caller: (u32, Instant),
    /// A waiting thread looks out for a listener that is held up.
    has_lookout: bool,
    ended: bool,
}

pub struct Dispatcher {
    state: Mutex<State>,
    wanted: Condvar,
    pub connection: OnceLock<OwnedFd>,
    /// With one core, staying awake only keeps the caller waiting.
    lingers: bool,
}

/// Lives as long as a request is being served.
pub struct Serving<'a>(&'a Dispatcher);

/// Lives as long as a serving thread. One ends when the connection does, and the others have to learn of that.
struct Server(Arc<Dispatcher>);

impl Server {
    fn let_another_listen(&self) {
        let mut state = self.0.state.lock();
        state.is_long = !state.is_patient;
        if state.is_long && state.listening == 0 {
            self.0.wanted.notify_one();
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.0.state.lock().ended = true;
        self.0.wanted.notify_all();
    }
}

impl Dispatcher {
    pub fn new() -> Arc<Dispatcher> {
        let state = Mutex::new(State {
            listening: 0,
            latest: Instant::now(),
            is_long: false,
            is_patient: false,
            caller: (0, Instant::now()),
            has_lookout: false,
            ended: false,
        });
        let lingers = std::thread::available_parallelism().is_ok_and(|cores| cores.get() > 1);
        Arc::new(Dispatcher { state, wanted: Condvar::new(), connection: OnceLock::new(), lingers })
    }

    pub fn serve(self: &Arc<Self>, request: &Request) -> Serving<'_> {
        self.enter(request.pid(), false)
    }

    /// For a request that its caller waits for. If that caller is alone, waking another listener
    /// would only add to the wait, so that is left to [`HELD_UP`].
    pub fn serve_awaited(self: &Arc<Self>, request: &Request) -> Serving<'_> {
        self.enter(request.pid(), true)
    }

    fn enter(self: &Arc<Self>, caller: u32, is_awaited: bool) -> Serving<'_> {
        let is_new = blocking::listen(|| {
            let server = Server(self.clone());
            move || server.let_another_listen()
        });
        let mut state = self.state.lock();
        state.listening -= usize::from(!is_new);
        let now = Instant::now();
        if state.caller.0 != caller {
            state.caller = (caller, now);
        }
        // Callers in another PID namespace all have the number 0.
        state.is_patient = is_awaited && caller != 0 && now - state.caller.1 >= ALONE;
        (state.latest, state.is_long) = (now, false);
        if state.listening == 0 && !state.has_lookout {
            self.wanted.notify_one();
        }
        Serving(self)
    }

    /// Returns when no other thread listens, or is about to. Says whether it had to wait for that.
    fn wait(&self) -> bool {
        let mut state = self.state.lock();
        let waits = state.listening > 0;
        if waits {
            while !state.ended && (state.listening > 0 || !(state.is_long || state.latest.elapsed() >= HELD_UP)) {
                if state.has_lookout || (state.listening > 0 && state.latest.elapsed() > 8 * HELD_UP) {
                    self.wanted.wait(&mut state);
                } else {
                    state.has_lookout = true;
                    self.wanted.wait_for(&mut state, HELD_UP);
                    state.has_lookout = false;
                }
            }
        }
        state.listening += 1;
        waits
    }

    fn linger(&self) {
        let Some(connection) = self.connection.get().filter(|_| self.lingers) else { return };
        let started = Instant::now();
        while poll(&mut [PollFd::new(connection, PollFlags::IN)], Some(&Timespec::default())) == Ok(0)
            && started.elapsed() < LINGER
        {
            std::thread::yield_now();
        }
    }
}

impl Drop for Serving<'_> {
    fn drop(&mut self) {
        if !self.0.wait() {
            self.0.linger();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;

    const LIMIT: Duration = Duration::from_secs(60);

    /// A thread that serves a request, and reports when it may listen again.
    fn serve_one(dispatcher: &Arc<Dispatcher>) -> mpsc::Receiver<()> {
        let (dispatcher, (listens, report)) = (dispatcher.clone(), mpsc::channel());
        std::thread::spawn(move || {
            drop(dispatcher.enter(1, false));
            listens.send(())
        });
        report
    }

    fn wait_for_a_lookout(dispatcher: &Dispatcher) {
        let started = Instant::now();
        while !dispatcher.state.lock().has_lookout {
            assert!(started.elapsed() < LIMIT);
            dispatcher.state.lock().latest = Instant::now();
            dispatcher.wanted.notify_all();
            std::thread::yield_now();
        }
    }

    #[test]
    fn waiting_threads_end_with_the_listener() {
        let dispatcher = Dispatcher::new();
        let waiting = std::thread::scope(|scope| {
            let listen = || {
                drop(dispatcher.enter(1, false));
                let waiting = serve_one(&dispatcher);
                wait_for_a_lookout(&dispatcher);
                waiting
            };
            scope.spawn(listen).join().unwrap()
        });
        waiting.recv_timeout(LIMIT).unwrap();
    }

    #[test]
    fn a_lone_caller_s_long_wait_still_lets_another_thread_listen() {
        let dispatcher = Dispatcher::new();
        drop(dispatcher.enter(1, false));
        let waiting = serve_one(&dispatcher);
        wait_for_a_lookout(&dispatcher);
        dispatcher.state.lock().caller.1 -= ALONE;
        let _serving = dispatcher.enter(1, true);
        assert!(dispatcher.state.lock().is_patient);
        blocking::announce();
        waiting.recv_timeout(LIMIT).unwrap();
    }
}
