//! The background threads: their start, their loops and their end.

use std::sync::Arc;
use std::time::Duration;

use super::board::Board;
use super::{Service, events};
use crate::base::buffer::Buffer;
use crate::base::clock;
use crate::base::error::Result;
use crate::base::sabotage::{self, Bug};
use crate::store::Urgency;

const TICK: Duration = Duration::from_millis(500);
/// A pool that has not been changed for this long is idle.
const IDLE: Duration = Duration::from_millis(1500);
/// Programs that only read put that off for at most this long.
const READERS_FIRST: Duration = Duration::from_secs(30);
/// After this long, it is worth gathering the files that were written in pieces.
const RESTED: Duration = Duration::from_secs(10);
const WRITERS: usize = 3;
/// Threads that read ahead, without and with the latency of a network to hide.
const READERS: [usize; 2] = [6, 27];

impl Service {
    /// Starts the threads.
    pub fn start(self: &Arc<Self>) {
        self.pool().watch();
        if self.pool().may_commit() {
            self.spawn("commit", 1, |service| service.fs.store().run_committer());
            self.spawn("write", WRITERS, |service| service.fs.store().run_writer());
        }
        self.spawn("read-ahead", self.readers(), |service| service.fs.store().ahead().run_reader());
        self.spawn("watch", 1, Service::run_watcher);
        self.spawn("maintain", 1, Service::run_maintenance);
        self.spawn("tidy", 1, Service::run_tidying);
        self.spawn("name", 1, Service::run_naming);
        // The first advice depends on it. But a drive may have been left out because it hangs.
        let is_looking = |board: &mut Board| !board.has_looked_for_unlisted;
        self.board_changed.wait_while_for(&mut self.board.lock(), is_looking, TICK);
    }

    fn readers(&self) -> usize {
        READERS[usize::from(self.pool().members.has_remote())]
    }

    fn spawn(self: &Arc<Self>, name: &str, count: usize, life: fn(&Service)) {
        for _ in 0..count {
            let service = self.clone();
            self.threads.lock().push(
                std::thread::Builder::new()
                    .name(name.into())
                    .spawn(move || life(&service))
                    .expect("cannot start a thread"),
            );
        }
    }

    /// Makes everything durable, and frees what can be freed quickly.
    pub fn flush(&self) -> Result<()> {
        let store = self.fs.store();
        if !self.pool().may_commit() {
            return Ok(());
        }
        self.examine_the_last_suspects();
        // What the log holds is safe without a commit, and so is a roster that merely counts errors.
        store.commit().or_else(|error| if store.is_durable() { Ok(()) } else { Err(error) })?;
        store.delete_dead_briefly();
        self.pool().commits.discard_log();
        Ok(())
    }

    /// Ends the background work. What it was doing resumes when the pool is next opened.
    pub fn stop(&self) {
        self.board.lock().stopping = true;
        self.board_changed.notify_all();
        self.fs.store().stop();
        for thread in std::mem::take(&mut *self.threads.lock()) {
            thread.join().expect("a background thread panicked");
        }
    }

    fn run_watcher(&self) {
        if self.options.mountpoint.is_some() {
            self.look_for_unlisted();
        }
        self.board.lock().has_looked_for_unlisted = true;
        self.board_changed.notify_all();
        let mut events = events::Events::new(&self.options);
        loop {
            self.pool().watch();
            if self.board.lock().rounds > 0 {
                events.observe(self.status());
            }
            if !self.pause(TICK) {
                break;
            }
        }
    }

    fn run_maintenance(&self) {
        loop {
            let busy = self.maintain(false);
            let mut board = self.board.lock();
            if board.stopping {
                break;
            } else if !busy && board.rounds_wanted == board.rounds_done {
                self.board_changed.wait_for(&mut board, TICK / 2);
            }
        }
    }

    fn run_naming(&self) {
        loop {
            self.name_lost_files();
            let mut board = self.board.lock();
            let is_due = |board: &Board| {
                self.has_files_to_name(board)
                    && board.lost_files.as_of.is_none_or(|(met, _)| met != self.version_of_losses(board))
                    && board.lost_files.rest_until.is_none_or(|until| until <= clock::now())
            };
            self.board_changed.wait_while_for(&mut board, |board| !board.stopping && !is_due(board), TICK);
            if board.stopping {
                break;
            }
        }
    }

    fn run_tidying(&self) {
        let (mut activity, mut active_at, mut trimmed, mut busy) = (0, clock::now(), false, false);
        let mut used_at = active_at;
        while self.pause(if busy { Duration::ZERO } else { TICK }) {
            if self.fs.store().activity() != activity {
                used_at = clock::now();
            }
            let unchanged = clock::since(self.fs.store().last_change());
            let outcome = self.tidy(unchanged > IDLE && (clock::since(used_at) > IDLE || unchanged > READERS_FIRST));
            busy = outcome.inspect_err(|error| log::debug!("cannot tidy up: {error}")).unwrap_or(false);
            let has_dropped = self.fs.store().ahead().drop_abandoned_chunks();
            if std::mem::replace(&mut activity, self.fs.store().activity()) != activity
                || busy
                || has_dropped
                || self.board.lock().progress.is_some()
            {
                (active_at, trimmed) = (clock::now(), false);
            } else if clock::since(active_at) > 4 * IDLE && !std::mem::replace(&mut trimmed, true) {
                Buffer::trim();
            }
        }
    }

    /// One step of giving space back. Says whether there may be more to do at once.
    pub fn tidy(&self, idle: bool) -> Result<bool> {
        let (store, pool) = (self.fs.store(), self.pool());
        pool.members.check_writable()?;
        self.follow_schedule().unwrap_or_else(|error| log::debug!("cannot follow the schedule of snapshots: {error}"));
        // Freeing more only helps once the drives have caught up with deleting.
        let has_deleted = store.delete_dead();
        if (has_deleted && store.has_a_backlog_of_deletions()) || self.fs.reap_some()? {
            return Ok(true);
        }
        if idle {
            pool.commits.discard_log();
        }
        // What is rewritten while a member is away has to be repaired when it returns.
        let is_whole = (pool.members.roster().active() - pool.members.writable()).is_empty();
        let has_rested = idle && !store.has_changes() && clock::since(store.last_change()) > RESTED;
        if is_whole && (store.make_twins()? || (has_rested && self.fs.gather_some()?)) {
            return Ok(true);
        }
        Ok(store.compact(if idle && is_whole && !sabotage::is_on(Bug::NeverCompacts) {
            Urgency::Idle
        } else {
            Urgency::Busy
        })? || has_deleted)
    }
}
