//! Jobs on several drives at once, and how long to wait for them.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use crate::base::sync::{Condvar, Mutex};

use super::drive::Job;
use super::{Backing, Drive, GIVE_UP, Lane, PATIENCE};
use crate::base::blocking;
use crate::base::sync::rank;

/// How often a waiting caller looks whether a drive has stalled.
const GLANCE: Duration = Duration::from_millis(50);

struct Inbox<T> {
    results: VecDeque<(usize, io::Result<T>)>,
    /// The caller is woken once there are this many, since waking costs more than a short job.
    awaited: usize,
}

/// Each job is known by a key. Dropping the batch cancels those that have not started.
pub struct Batch<K, T> {
    jobs: Vec<Option<(K, Arc<Drive>)>>,
    inbox: Arc<(Mutex<Inbox<T>>, Condvar)>,
    is_cancelled: Arc<AtomicBool>,
}

impl<K, T> Default for Batch<K, T> {
    fn default() -> Self {
        let inbox = Inbox { results: VecDeque::new(), awaited: 0 };
        Self { jobs: Vec::new(), inbox: Arc::new((Mutex::new(inbox), Condvar::new())), is_cancelled: Arc::default() }
    }
}

impl<K: Copy, T: Send + 'static> Batch<K, T> {
    pub fn submit(
        &mut self,
        key: K,
        drive: &Arc<Drive>,
        lane: Lane,
        job: impl FnOnce(&dyn Backing) -> io::Result<T> + Send + 'static,
    ) {
        let (number, shared) = (self.jobs.len(), self.inbox.clone());
        self.jobs.push(Some((key, drive.clone())));
        let run = move |backing: &dyn Backing| {
            let result = job(backing);
            let (inbox, arrived) = &*shared;
            let mut inbox = inbox.lock();
            inbox.results.push_back((number, result));
            let is_awaited = inbox.results.len() >= inbox.awaited;
            drop(inbox);
            if is_awaited {
                arrived.notify_one();
            }
        };
        drive.submit(lane, Job { is_cancelled: self.is_cancelled.clone(), run: Box::new(run) });
    }

    pub fn outstanding(&self) -> impl Iterator<Item = K> {
        self.jobs.iter().flatten().map(|job| job.0)
    }

    /// Whether some job is still out on a drive that has been stalled for less than `patience`.
    pub fn is_hopeful(&self, patience: Duration) -> bool {
        self.jobs.iter().flatten().any(|(_, drive)| drive.stalled_for() < patience)
    }

    pub fn next_within(&mut self, timeout: Duration) -> Option<(K, io::Result<T>)> {
        self.first_of(1, timeout)
    }

    /// The first result, once `count` are there or the time is up.
    fn first_of(&mut self, count: usize, timeout: Duration) -> Option<(K, io::Result<T>)> {
        self.outstanding().next()?;
        blocking::announce();
        let (inbox, arrived) = &*self.inbox;
        rank::check_may_wait_for_a_backing();
        let mut inbox = inbox.lock();
        if inbox.results.is_empty() {
            inbox.awaited = count;
            arrived.wait_while_for(&mut inbox, |inbox| inbox.results.len() < count, timeout);
        }
        let (number, result) = inbox.results.pop_front()?;
        Some((self.jobs[number].take()?.0, result))
    }

    /// Collects results. Stalled drives are waited for only until `enough` holds of the keys that
    /// have succeeded; their jobs then count as timed out.
    pub fn finish(self, enough: impl Fn(&[K]) -> bool) -> Vec<(K, io::Result<T>)> {
        self.collect(enough, false, |_| false)
    }

    /// As [`Self::finish`]. It also stops waiting once `leaves` holds of the keys that have succeeded, which it asks at each result and
    /// in between.
    pub fn finish_or_leave(
        self,
        enough: impl Fn(&[K]) -> bool,
        leaves: impl FnMut(&[K]) -> bool,
    ) -> Vec<(K, io::Result<T>)> {
        self.collect(enough, true, leaves)
    }

    fn collect(
        mut self,
        enough: impl Fn(&[K]) -> bool,
        wakes_for_each: bool,
        mut leaves: impl FnMut(&[K]) -> bool,
    ) -> Vec<(K, io::Result<T>)> {
        let (mut results, mut succeeded) = (Vec::new(), Vec::new());
        loop {
            let is_hopeful =
                self.is_hopeful(if enough(&succeeded) { PATIENCE } else { GIVE_UP }) && !leaves(&succeeded);
            let awaited = if wakes_for_each { 1 } else { self.outstanding().count() };
            match self.first_of(awaited, if is_hopeful { GLANCE } else { Duration::ZERO }) {
                Some((key, result)) => {
                    succeeded.extend(result.is_ok().then_some(key));
                    results.push((key, result));
                }
                None if is_hopeful => {}
                None => break,
            }
        }
        results
            .extend(self.outstanding().map(|key| (key, Err(io::Error::new(io::ErrorKind::TimedOut, "not answering")))));
        results
    }
}

impl<K, T> Drop for Batch<K, T> {
    fn drop(&mut self) {
        self.is_cancelled.store(true, Ordering::Relaxed);
    }
}

impl Drive {
    /// Runs one job and waits for it.
    pub fn run<T: Send + 'static>(
        self: &Arc<Self>,
        lane: Lane,
        job: impl FnOnce(&dyn Backing) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let mut batch = Batch::default();
        batch.submit((), self, lane, job);
        batch.finish(|done| !done.is_empty()).remove(0).1
    }
}
