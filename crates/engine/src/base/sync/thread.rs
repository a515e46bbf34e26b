//! Starting threads, and waiting for their end.

use std::sync::Arc;

use super::condvar::Condvar;
use super::mutex::Mutex;
use super::scheduler;

/// A thread that has been started. Dropping this lets it run on.
pub struct Thread(Arc<Ending>);

#[derive(Default)]
struct Ending {
    /// Once the thread has ended: whether it returned, or panicked.
    has_returned: Mutex<Option<bool>>,
    ended: Condvar,
}

/// Reports the end of a thread when it is dropped, also in a panic.
struct Reporter {
    ending: Arc<Ending>,
    has_returned: bool,
}

impl Drop for Reporter {
    fn drop(&mut self) {
        *self.ending.has_returned.lock() = Some(self.has_returned);
        self.ending.ended.notify_all();
    }
}

pub fn spawn(name: &'static str, life: impl FnOnce() + Send + 'static) -> Thread {
    let thread = Thread(Arc::default());
    let ending = thread.0.clone();
    let life = move || {
        let reporter = &mut Reporter { ending, has_returned: false };
        life();
        reporter.has_returned = true;
    };
    match scheduler::installed() {
        Some(scheduler) => scheduler.spawn(name, Box::new(life)),
        None => _ = std::thread::Builder::new().name(name.into()).spawn(life).expect("cannot start a thread"),
    }
    thread
}

impl Thread {
    /// Waits for the thread's end, and panics if the thread did.
    pub fn join(self) {
        let mut has_returned = self.0.has_returned.lock();
        self.0.ended.wait_while(&mut has_returned, |has_returned| has_returned.is_none());
        assert_eq!(*has_returned, Some(true), "a background thread panicked");
    }
}

/// Runs `work` on `count` threads, of which this is one, and returns when it has ended on all.
pub fn side_by_side(count: usize, work: impl Fn() + Sync) {
    match scheduler::installed() {
        Some(scheduler) => scheduler.side_by_side(count, &work),
        None => std::thread::scope(|scope| {
            (1..count).for_each(|_| _ = scope.spawn(&work));
            work();
        }),
    }
}
