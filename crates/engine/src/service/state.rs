//! The service of an open pool, and what its threads share.

use std::path::PathBuf;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::agenda::Agenda;
use super::board::Board;
use super::recognition::Recognition;
use crate::base::clock;
use crate::base::disks::{self, Disks};
use crate::fs::Fs;
use crate::pool::Pool;

#[derive(Clone, Default)]
pub struct Options {
    /// Bytes a second.
    pub repair_limit: Option<u64>,
    pub scrub_every: Option<Duration>,
    pub on_event: Option<String>,
    pub mountpoint: Option<PathBuf>,
    pub log: Option<String>,
    pub recognition: Recognition,
}

pub struct Service {
    pub(super) fs: Arc<Fs>,
    pub(super) options: Options,
    pub(super) agenda: Mutex<Agenda>,
    pub(super) board: Mutex<Board>,
    /// Rung when the board changes, or maintenance is wanted.
    pub(super) board_changed: Condvar,
    pub(super) threads: Mutex<Vec<JoinHandle<()>>>,
    pub(super) changing_keys: Mutex<()>,
    pub(super) started: Instant,
    /// The drives under `/`.
    pub(super) system_disks: Disks,
}

impl Service {
    pub fn new(fs: Arc<Fs>, options: Options) -> Arc<Service> {
        Arc::new(Service {
            fs,
            options,
            agenda: Mutex::default(),
            board: Mutex::default(),
            board_changed: Condvar::new(),
            threads: Mutex::default(),
            changing_keys: Mutex::default(),
            started: clock::now(),
            system_disks: disks::under("/".as_ref()),
        })
    }

    pub fn fs(&self) -> &Arc<Fs> {
        &self.fs
    }

    pub(super) fn pool(&self) -> &Arc<Pool> {
        self.fs.pool()
    }

    /// Says whether to go on.
    pub(super) fn pause(&self, duration: Duration) -> bool {
        if clock::wait_virtually(duration, || false) {
            return true;
        }
        let mut board = self.board.lock();
        self.board_changed.wait_while_for(&mut board, |board| !board.stopping, duration);
        !board.stopping
    }
}
