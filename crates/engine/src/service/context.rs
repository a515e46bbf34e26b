//! What the commands and the background threads of an open pool share.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::findings::Findings;
use super::hook::Hook;
use super::recognition::Recognition;
use crate::backing::SegmentId;
use crate::base::disks::Disks;
use crate::base::sync::{Condvar, Mutex, MutexGuard, Rank};
use crate::base::{clock, disks};
use crate::fs::Fs;
use crate::pool::{Members, Pool};
use crate::store::{Concern, Store};

/// How often the background threads look for work that nothing has announced.
pub const TICK: Duration = Duration::from_millis(500);

#[derive(Clone, Default)]
pub struct Options {
    /// Bytes a second.
    pub repair_limit: Option<u64>,
    pub scrub_every: Option<Duration>,
    pub on_event: Option<String>,
    pub heartbeat: Option<Duration>,
    /// The file on this machine for the entries of the history that the pool does not have yet.
    pub unsaved_history: Option<PathBuf>,
    pub mountpoint: Option<PathBuf>,
    pub log: Option<String>,
    pub recognition: Recognition,
}

pub struct Context {
    fs: Arc<Fs>,
    options: Options,
    hook: Option<Hook>,
    findings: Mutex<Findings>,
    news: Condvar,
    changing_keys: Mutex<()>,
    mending_books: Mutex<()>,
    started: Instant,
    system_disks: Disks,
}

impl Context {
    pub fn new(fs: Arc<Fs>, options: Options) -> Context {
        Context {
            fs,
            hook: options.on_event.clone().map(Hook::new),
            options,
            findings: Mutex::ranked(Rank::Findings, Findings::default()),
            news: Condvar::new(),
            changing_keys: Mutex::ranked(Rank::Keys, ()),
            mending_books: Mutex::ranked(Rank::Books, ()),
            started: clock::now(),
            system_disks: disks::under("/".as_ref()),
        }
    }

    pub fn fs(&self) -> &Arc<Fs> {
        &self.fs
    }

    pub fn store(&self) -> &Store {
        self.fs.store()
    }

    pub fn pool(&self) -> &Arc<Pool> {
        self.fs.pool()
    }

    pub fn options(&self) -> &Options {
        &self.options
    }

    pub fn hook(&self) -> Option<&Hook> {
        self.hook.as_ref()
    }

    pub fn uptime(&self) -> Duration {
        clock::since(self.started)
    }

    /// The drives under `/`.
    pub fn system_disks(&self) -> &Disks {
        &self.system_disks
    }

    #[track_caller]
    pub fn findings(&self) -> MutexGuard<'_, Findings> {
        self.findings.lock()
    }

    /// Notified when the findings change, or a round is requested.
    pub fn news(&self) -> &Condvar {
        &self.news
    }

    pub fn announce(&self) {
        self.news.notify_all();
    }

    pub fn lock_the_keys(&self) -> MutexGuard<'_, ()> {
        self.changing_keys.lock()
    }

    pub fn lock_the_books(&self) -> MutexGuard<'_, ()> {
        self.mending_books.lock()
    }

    pub fn is_stopping(&self) -> bool {
        self.findings().is_stopping()
    }

    /// Sleeps, unless the service stops. Says whether to go on.
    pub fn pause(&self, duration: Duration) -> bool {
        let mut findings = self.findings();
        self.news.wait_while_for(&mut findings, |findings| !findings.is_stopping(), duration);
        !findings.is_stopping()
    }

    /// Whether too few backings are here to read anything.
    pub fn lacks_backings(&self) -> bool {
        self.are_too_few_to_read(self.pool().members.readable())
    }

    pub fn are_too_few_to_read(&self, members: Members) -> bool {
        let roster = self.pool().members.roster();
        let k = roster.chores.former_code.map_or(roster.params.k(), |former| former.k().min(roster.params.k()));
        (members & roster.holders()).len() < k
    }

    /// While metadata is lost, no shard is deleted: salvage may need it. To be called after the findings have changed.
    pub fn spare_shards_if_metadata_is_lost(&self) {
        let is_lost = self.findings().has_lost_metadata() || self.store().commit_view().has_lost_metadata();
        self.store().deleter.set_concern(Concern::LostMetadata, is_lost);
    }

    fn request_round(&self) -> u64 {
        let request = self.findings().rounds.request();
        self.announce();
        request
    }

    /// Has maintenance compare everything anew.
    pub fn request_comparison(&self) {
        self.pool().members.doubt_from(SegmentId::FIRST);
        self.request_round();
    }

    /// Waits until maintenance has done all that it can.
    pub fn wait_for_maintenance(&self) {
        let request = self.request_round();
        let is_pending = |findings: &mut Findings| !findings.rounds.has_fulfilled(request) && !findings.is_stopping();
        self.news.wait_while(&mut self.findings(), is_pending);
    }
}
