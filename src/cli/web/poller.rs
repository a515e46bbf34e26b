//! Asks the mount, twice a second while somebody looks, and keeps its answers ready to be sent.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hyper::body::Bytes;
use parking_lot::{Condvar, Mutex, MutexGuard};
use serde_json::{Value, json};

use regenfs_engine::base::error::Result;
use regenfs_engine::base::names::shown;
use regenfs_engine::service::{Reply, Request, Status};

use crate::cli::access::target::{REFRESH, Target, expect_status};
use crate::cli::rendering::prometheus;
use crate::cli::system::control::Connection;
use crate::cli::system::mountpoint::regenfs_mounts;

/// With no request from the page for so long, nobody is looking.
const UNWATCHED: Duration = Duration::from_secs(5);
/// Reading the lists may take a spin-up. If it fails, it is not tried again for as long.
const TIME_FOR_RECORDS: Duration = Duration::from_secs(60);
/// An older answer is not shown.
const FRESH: Duration = Duration::from_millis(1500);
/// A request waits so long for a fresh answer.
const PATIENCE: Duration = Duration::from_secs(2);
/// A later answer may say how things were before the mount hung, and another daemon may have taken over by then.
const SLOWEST_ANSWER: Duration = Duration::from_secs(5);
/// The lists are marked as old once the mount has not confirmed them for so long.
const FRESH_RECORDS: Duration = Duration::from_secs(15);

/// What the mount has said, in the forms in which it is sent.
#[derive(Clone)]
pub struct Answer {
    /// JSON, with the status or else a problem.
    pub state: Bytes,
    /// `None` if the mount has not given its status.
    pub metrics: Option<Bytes>,
}

/// The snapshots and the history.
#[derive(Default)]
struct Records {
    json: Bytes,
    /// The page fetches them when this changes.
    id: u32,
    /// The daemon that gave them, and their revision there.
    source: Option<(u32, u64)>,
    confirmed_at: Option<Instant>,
    /// The daemon that has last failed to give them, and when.
    failure: Option<(u32, Instant)>,
}

#[derive(Default)]
struct Known {
    /// When the page last asked.
    watched_at: Option<Instant>,
    /// Some request has found no fresh answer, since the mount was last asked.
    is_awaited: bool,
    answer: Option<(Instant, Answer)>,
    records: Records,
}

pub struct Poller {
    mountpoint: PathBuf,
    known: Mutex<Known>,
    is_wanted: Condvar,
}

impl Known {
    fn is_watched(&self) -> bool {
        self.watched_at.is_some_and(|at| at.elapsed() < UNWATCHED)
    }
}

fn bytes_of(value: &Value) -> Bytes {
    value.to_string().into()
}

impl Poller {
    pub fn start(mountpoint: PathBuf) -> Arc<Poller> {
        let poller = Arc::new(Poller { mountpoint, known: Mutex::default(), is_wanted: Condvar::new() });
        // The lists may have to be read from drives, which the status must not wait for.
        let (first, second) = (poller.clone(), poller.clone());
        std::thread::spawn(move || {
            first.repeat(|known| known.is_watched() || known.is_awaited, Poller::ask_for_the_status)
        });
        std::thread::spawn(move || second.repeat(Known::is_watched, Poller::ask_for_the_records));
        poller
    }

    fn repeat(&self, is_wanted: fn(&Known) -> bool, step: fn(&Poller)) {
        loop {
            self.is_wanted.wait_while(&mut self.known.lock(), |known| !is_wanted(known));
            step(self);
            std::thread::sleep(REFRESH);
        }
    }

    /// The mount is looked up each time, since the pool may have been mounted anew. `None` if there is none.
    fn connect(&self, patience: Duration) -> Result<Option<Connection>> {
        let mount = regenfs_mounts()?.into_iter().rfind(|mount| mount.point == self.mountpoint);
        mount.map(|mount| Target::Mounted(mount).connect()?.waiting_at_most(patience)).transpose()
    }

    fn problem(&self, link: &str, text: &str) -> Answer {
        let state = json!({ "link": link, "mountpoint": shown(&self.mountpoint), "problem": text });
        Answer { state: bytes_of(&state), metrics: None }
    }

    fn silence(&self) -> Answer {
        self.problem("silent", "It may wait for a drive, hang, or have died. If this lasts, mount the pool again.")
    }

    fn live(&self, status: Status) -> Answer {
        let known = self.known.lock();
        let Records { id, source, confirmed_at, .. } = known.records;
        let are_current =
            source.map(|(pid, _)| pid) == status.pid && confirmed_at.is_some_and(|at| at.elapsed() < FRESH_RECORDS);
        drop(known);
        let records = are_current.then_some(id);
        let state =
            json!({ "link": "live", "mountpoint": shown(&self.mountpoint), "status": status, "records": records });
        Answer { state: bytes_of(&state), metrics: Some((prometheus::render(&[status]) + "\n").into()) }
    }

    fn ask_for_the_status(&self) {
        let ask = |mut connection: Connection| connection.call(&Request::Status).and_then(expect_status);
        let answer = match self.connect(SLOWEST_ANSWER).and_then(|connection| connection.map(ask).transpose()) {
            Ok(Some(status)) => self.live(status),
            Ok(None) => self.problem("gone", "No pool is mounted there now. This page goes on once one is."),
            Err(_) => self.silence(),
        };
        let mut known = self.known.lock();
        (known.answer, known.is_awaited) = (Some((Instant::now(), answer)), false);
    }

    fn ask_for_the_records(&self) {
        let Ok(Some(mut connection)) = self.connect(TIME_FOR_RECORDS) else { return };
        let (pid, mut known) = (connection.pid, self.known.lock());
        if known.records.failure.is_some_and(|(whose, at)| whose == pid && at.elapsed() < TIME_FOR_RECORDS) {
            return;
        }
        let revision = known.records.source.filter(|&(whose, _)| whose == pid).map(|(_, revision)| revision);
        let reply = MutexGuard::unlocked(&mut known, || connection.call(&Request::Records(revision)));
        let records = &mut known.records;
        let Ok(Reply::Records(new)) = reply else {
            (records.confirmed_at, records.failure) = (None, Some((pid, Instant::now())));
            return;
        };
        if let Some(new) = new {
            (records.json, records.id, records.source) =
                (bytes_of(&json!(new)), rand::random(), Some((pid, new.revision)));
        }
        records.confirmed_at = Some(Instant::now());
    }

    /// The page will ask again in a moment, and wants the lists too.
    pub fn note_a_viewer(&self) {
        self.known.lock().watched_at = Some(Instant::now());
        self.is_wanted.notify_all();
    }

    fn fresh_answer(&self) -> Option<Answer> {
        let mut known = self.known.lock();
        let fresh = known.answer.clone().filter(|(at, _)| at.elapsed() < FRESH).map(|(_, answer)| answer);
        if fresh.is_none() && !std::mem::replace(&mut known.is_awaited, true) {
            self.is_wanted.notify_all();
        }
        fresh
    }

    /// What the mount has said a moment ago, or else that it says nothing.
    pub async fn answer(&self) -> Answer {
        let started = Instant::now();
        while started.elapsed() < PATIENCE {
            match self.fresh_answer() {
                Some(answer) => return answer,
                None => tokio::time::sleep(Duration::from_millis(25)).await,
            }
        }
        self.silence()
    }

    /// JSON.
    pub fn records(&self) -> Bytes {
        self.known.lock().records.json.clone()
    }
}
