//! A backing with its own threads. Callers hand over jobs and wait only as long as they choose,
//! so a hung backing costs a fixed number of threads and nothing else.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use crate::base::sync::{Condvar, Mutex, MutexGuard};

use super::Backing;
use super::progress::{self, Progress};
use crate::base::clock;
use crate::base::sync::{Rank, thread};
/// A drive whose job has made no progress for this long is stalled: work that can do without it goes on.
pub const PATIENCE: Duration = Duration::from_secs(3);
/// Work that cannot do without a drive waits this long, which outlasts any spin-up.
pub const GIVE_UP: Duration = Duration::from_secs(45);
/// A program waits this long for stalled drives. Shingled ones can pause for minutes, and all at once.
pub const LONGEST_STALL: Duration = Duration::from_secs(300);
/// A drive that was slow gets another chance after this long.
const LATENCY_MEMORY: Duration = Duration::from_secs(5);
/// A helper that has held up repairs for so long in a row is slow. Repairs then do without it, for as long as the second time.
const SLOW_HELP: [Duration; 2] = [Duration::from_secs(2), Duration::from_secs(30)];

/// Jobs in different lanes do not wait for each other.
#[derive(Clone, Copy, PartialEq)]
pub enum Lane {
    Read,
    /// Of whole shards, or much of them, for a program.
    LongRead,
    /// Long reads and listings of background work.
    Bulk,
    Write,
    /// Labels, roots and the log. It has one thread, so its writes land in order.
    Ordered,
    Probe,
    /// Staging, publishing and deleting shards. It has one thread, so those happen in order.
    Background,
}

const LANES: usize = 7;

impl Lane {
    const WRITING: [Lane; 3] = [Lane::Write, Lane::Ordered, Lane::Background];

    /// Whether a program may be waiting for what it reads.
    pub fn is_awaited(self) -> bool {
        matches!(self, Lane::Read | Lane::LongRead)
    }
}

/// For each lane, of a local and of a remote drive. More writers only make a local one slower.
const THREADS: [[usize; LANES]; 2] = [[6, 2, 3, 2, 1, 1, 1], [14, 6, 3, 4, 1, 1, 1]];
/// A whole shard may take this much longer over a thin line before that counts as a stall.
const TRANSFER: Duration = Duration::from_secs(12);

pub(super) struct Job {
    /// Once set, the job is not started.
    pub is_cancelled: Arc<AtomicBool>,
    pub run: Task,
}

type Task = Box<dyn FnOnce(&dyn Backing) + Send>;

pub struct Delays {
    /// Of recent reads.
    pub latency: Duration,
    pub stalled_for: Duration,
}

#[derive(Default)]
struct Queue {
    jobs: VecDeque<Job>,
    threads: usize,
    idle: usize,
}

#[derive(Default)]
struct Work {
    queues: [Queue; LANES],
    running: Vec<progress::Shared>,
    latency: Option<(Duration, Instant)>,
    writes: u64,
    /// When a job last ended that may have been given up.
    recovered_at: Option<Instant>,
    /// For how long it has held up repairs since it last helped in time, and when that was noted.
    late_help: Option<(Duration, Instant)>,
    /// The last large shard that it was sent took much longer than the others of its segment, and it has not caught up since.
    is_outpaced: bool,
    closed: bool,
}

impl Work {
    fn recent_latency(&self, now: Instant) -> Option<Duration> {
        self.latency.filter(|(_, when)| now - *when < LATENCY_MEMORY).map(|(latency, _)| latency)
    }

    fn stalled_for(&self, now: Instant) -> Duration {
        self.running.iter().map(|job| job.lock().stalled_for(now, GIVE_UP)).max().unwrap_or_default()
    }
}

struct Shared {
    backing: Arc<dyn Backing>,
    work: Mutex<Work>,
    wake: [Condvar; LANES],
}

pub struct Drive {
    shared: Arc<Shared>,
}

impl Drive {
    pub fn new(backing: Arc<dyn Backing>) -> Arc<Drive> {
        let work = Mutex::ranked(Rank::Drive, Work::default());
        Arc::new(Drive { shared: Arc::new(Shared { backing, work, wake: Default::default() }) })
    }

    /// For the few calls that never wait.
    pub fn backing(&self) -> &dyn Backing {
        &*self.shared.backing
    }

    pub fn stalled_for(&self) -> Duration {
        self.shared.work.lock().stalled_for(clock::now())
    }

    pub fn is_stalled(&self) -> bool {
        self.stalled_for() >= PATIENCE
    }

    /// Whether a stall has ended since then that was long enough to give up on it.
    pub fn has_recovered_since(&self, time: Instant) -> bool {
        self.shared.work.lock().recovered_at >= Some(time)
    }

    pub fn is_busy(&self, lane: Lane) -> bool {
        let queue = &self.shared.work.lock().queues[lane as usize];
        queue.threads > queue.idle || !queue.jobs.is_empty()
    }

    pub fn delays(&self, now: Instant) -> Delays {
        let work = self.shared.work.lock();
        Delays { latency: work.recent_latency(now).unwrap_or_default(), stalled_for: work.stalled_for(now) }
    }

    /// A read has `waited` in vain. The next ones should not have to wait for its answer to learn that.
    pub fn note_late(&self, waited: Duration) {
        let (mut work, now) = (self.shared.work.lock(), clock::now());
        work.latency = Some((work.recent_latency(now).unwrap_or_default().max(waited), now));
    }

    /// It has helped with a repair, or has been given up, so long after the other helpers made that due.
    pub fn note_help(&self, late_by: Duration) {
        let late_help = &mut self.shared.work.lock().late_help;
        let before = late_help.map_or(Duration::ZERO, |(before, _)| before);
        *late_help = (!late_by.is_zero()).then(|| (before + late_by, clock::now()));
    }

    pub fn would_be_a_slow_helper(&self, late_by: Duration) -> bool {
        self.shared.work.lock().late_help.map_or(Duration::ZERO, |(before, _)| before) + late_by >= SLOW_HELP[0]
    }

    pub fn is_a_slow_helper(&self) -> bool {
        let late_help = self.shared.work.lock().late_help;
        late_help.is_some_and(|(late_by, when)| late_by >= SLOW_HELP[0] && clock::since(when) < SLOW_HELP[1])
    }

    pub fn set_outpaced(&self, is_outpaced: bool) {
        self.shared.work.lock().is_outpaced = is_outpaced;
    }

    pub fn is_outpaced(&self) -> bool {
        self.shared.work.lock().is_outpaced
    }

    /// Whether it is outpaced, and has shards on their way, behind which any other request would wait.
    pub fn is_congested(&self) -> bool {
        self.is_outpaced() && (self.is_busy(Lane::Write) || self.is_busy(Lane::Background))
    }

    /// Changes whenever one of our jobs may have changed the backing. `None` while one is running.
    pub fn writes(&self) -> Option<u64> {
        let busy = Lane::WRITING.into_iter().any(|lane| self.is_busy(lane));
        (!busy).then(|| self.shared.work.lock().writes)
    }

    pub(super) fn submit(&self, lane: Lane, job: Job) {
        let mut work = self.shared.work.lock();
        work.writes += u64::from(Lane::WRITING.contains(&lane));
        let queue = &mut work.queues[lane as usize];
        queue.jobs.push_back(job);
        if queue.jobs.len() > queue.idle
            && queue.threads < THREADS[usize::from(self.backing().is_remote())][lane as usize]
        {
            queue.threads += 1;
            let shared = self.shared.clone();
            thread::spawn("drive", move || shared.serve(lane));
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

struct Started {
    at: Instant,
    progress: progress::Shared,
}

impl Shared {
    fn start(&self, work: &mut Work, lane: Lane) -> Started {
        let is_transfer =
            self.backing.is_remote() && matches!(lane, Lane::LongRead | Lane::Write | Lane::Bulk | Lane::Background);
        let at = clock::now();
        let progress = Progress::waiting_from(at + if is_transfer { TRANSFER } else { Duration::ZERO });
        work.running.push(progress.clone());
        Started { at, progress }
    }

    fn finish(work: &mut Work, lane: Lane, started: Started) {
        work.running.retain(|other| !Arc::ptr_eq(other, &started.progress));
        let now = clock::now();
        let took = now - started.at;
        work.recovered_at = Some(now).filter(|_| took >= GIVE_UP).or(work.recovered_at);
        if lane.is_awaited() {
            work.latency = Some((work.recent_latency(now).map_or(took, |before| (before * 3 + took) / 4), now));
        }
    }

    fn serve(&self, lane: Lane) {
        let mut work = self.work.lock();
        while !work.closed {
            let Some(job) = work.queues[lane as usize].jobs.pop_front() else {
                work.queues[lane as usize].idle += 1;
                self.wake[lane as usize].wait(&mut work);
                work.queues[lane as usize].idle -= 1;
                continue;
            };
            if job.is_cancelled.load(Ordering::Relaxed) {
                // It may be the last to hold this drive, whose end takes the lock.
                MutexGuard::unlocked(&mut work, || drop(job));
                continue;
            }
            let started = self.start(&mut work, lane);
            MutexGuard::unlocked(&mut work, || progress::track(&started.progress, || (job.run)(&*self.backing)));
            Self::finish(&mut work, lane, started);
        }
    }
}
