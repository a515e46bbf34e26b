//! A backing with its own threads. Callers hand over jobs and wait only as long as they choose,
//! so a hung backing costs a fixed number of threads and nothing else.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::Backing;

/// A drive whose job has taken this long is stalled: work that can do without it goes on.
pub const PATIENCE: Duration = Duration::from_secs(3);
/// Work that cannot do without a drive waits this long, which outlasts any spin-up.
pub const GIVE_UP: Duration = Duration::from_secs(45);
/// A drive that was slow gets another chance after this long.
const LATENCY_MEMORY: Duration = Duration::from_secs(5);

/// Jobs in different lanes do not wait for each other.
#[derive(Clone, Copy, PartialEq)]
pub enum Lane {
    Read,
    /// Long reads and listings of background work.
    Bulk,
    Write,
    /// Labels, roots and the log. It has one thread, so its writes land in order.
    Ordered,
    Probe,
}

/// For each lane, of a local and of a remote drive. More writers only make a local one slower.
const THREADS: [[usize; 5]; 2] = [[6, 3, 2, 1, 1], [14, 3, 4, 1, 1]];
/// A whole shard may take this much longer over a thin line before that counts as a stall.
const TRANSFER: Duration = Duration::from_secs(12);

type Job = Box<dyn FnOnce(&dyn Backing) + Send>;

#[derive(Default)]
struct Queue {
    jobs: VecDeque<Job>,
    threads: usize,
    idle: usize,
}

#[derive(Default)]
struct Work {
    queues: [Queue; 5],
    /// Since when each running job counts as waiting.
    running: Vec<Instant>,
    latency: Option<(Duration, Instant)>,
    writes: u64,
    closed: bool,
}

impl Work {
    fn recent_latency(&self, now: Instant) -> Option<Duration> {
        self.latency.filter(|(_, when)| now - *when < LATENCY_MEMORY).map(|(latency, _)| latency)
    }

    fn stalled_for(&self, now: Instant) -> Duration {
        self.running.iter().min().map_or(Duration::ZERO, |&since| now - since)
    }
}

struct Shared {
    backing: Arc<dyn Backing>,
    work: Mutex<Work>,
    wake: [Condvar; 5],
}

pub struct Drive {
    shared: Arc<Shared>,
    threaded: bool,
}

impl Drive {
    pub fn new(backing: Arc<dyn Backing>) -> Arc<Drive> {
        Self::with_threads(backing, true)
    }

    /// Without threads, jobs run at once in their caller, as the simulator needs.
    pub fn with_threads(backing: Arc<dyn Backing>, threaded: bool) -> Arc<Drive> {
        Arc::new(Drive {
            shared: Arc::new(Shared { backing, work: Mutex::default(), wake: Default::default() }),
            threaded,
        })
    }

    /// For the few calls that never wait.
    pub fn backing(&self) -> &dyn Backing {
        &*self.shared.backing
    }

    pub fn stalled_for(&self) -> Duration {
        self.shared.work.lock().stalled_for(Instant::now())
    }

    pub fn is_stalled(&self) -> bool {
        self.stalled_for() >= PATIENCE
    }

    pub fn is_busy(&self, lane: Lane) -> bool {
        let queue = &self.shared.work.lock().queues[lane as usize];
        queue.threads > queue.idle || !queue.jobs.is_empty()
    }

    /// How long recent reads took, and [`Self::stalled_for`], as of `now`.
    pub fn delays(&self, now: Instant) -> (Duration, Duration) {
        let work = self.shared.work.lock();
        (work.recent_latency(now).unwrap_or_default(), work.stalled_for(now))
    }

    /// A read has `waited` in vain. The next ones should not have to wait for its answer to learn that.
    pub fn note_late(&self, waited: Duration) {
        let (mut work, now) = (self.shared.work.lock(), Instant::now());
        work.latency = Some((work.recent_latency(now).unwrap_or_default().max(waited), now));
    }

    /// Changes whenever one of our jobs may have changed the backing. `None` while one is running.
    pub fn writes(&self) -> Option<u64> {
        let busy = self.is_busy(Lane::Write) || self.is_busy(Lane::Ordered);
        (!busy).then(|| self.shared.work.lock().writes)
    }

    pub(super) fn submit(&self, lane: Lane, job: Job) {
        let mut work = self.shared.work.lock();
        work.writes += u64::from(matches!(lane, Lane::Write | Lane::Ordered));
        if !self.threaded {
            drop(work);
            return job(self.backing());
        }
        let queue = &mut work.queues[lane as usize];
        queue.jobs.push_back(job);
        if queue.jobs.len() > queue.idle
            && queue.threads < THREADS[usize::from(self.backing().is_remote())][lane as usize]
        {
            queue.threads += 1;
            let shared = self.shared.clone();
            std::thread::Builder::new()
                .name("drive".into())
                .spawn(move || shared.serve(lane))
                .expect("cannot start a thread");
        }
        drop(work);
        self.shared.wake[lane as usize].notify_one();
    }
}

impl Drop for Drive {
    fn drop(&mut self) {
        self.shared.work.lock().closed = true;
        for wake in &self.shared.wake {
            wake.notify_all();
        }
    }
}

impl Shared {
    fn serve(&self, lane: Lane) {
        let mut work = self.work.lock();
        while !work.closed {
            let Some(job) = work.queues[lane as usize].jobs.pop_front() else {
                work.queues[lane as usize].idle += 1;
                self.wake[lane as usize].wait(&mut work);
                work.queues[lane as usize].idle -= 1;
                continue;
            };
            let started = Instant::now();
            let is_transfer = self.backing.is_remote() && matches!(lane, Lane::Write | Lane::Bulk);
            let since = started + if is_transfer { TRANSFER } else { Duration::ZERO };
            work.running.push(since);
            MutexGuard::unlocked(&mut work, || job(&*self.backing));
            if let Some(own) = work.running.iter().position(|&other| other == since) {
                work.running.remove(own);
            }
            if lane == Lane::Read {
                let (took, now) = (started.elapsed(), Instant::now());
                work.latency = Some((work.recent_latency(now).map_or(took, |before| (before * 3 + took) / 4), now));
            }
        }
    }
}
