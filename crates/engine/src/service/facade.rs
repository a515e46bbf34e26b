//! The service of an open pool: its threads, and the calls that others can make.

use std::path::Path;
use std::sync::Arc;

use super::commands;
use super::commands::{KeyReply, KeyRequest, Reply, Request, SendPart};
use super::context::{Context, Options, TICK};
use super::events::{Event, Observer, note_the_end_of_a_repair};
use super::flush::flush;
use super::history::{self, Keeper};
use super::losses::{name_lost_files, run_naming};
use super::maintenance::Maintenance;
use super::report::Status;
use super::status::status;
use super::tidying::{run_tidying, tidy};
use crate::base::error::Result;
use crate::base::names::shown;
use crate::base::sync::thread::Thread;
use crate::base::sync::{Mutex, Rank, thread};
use crate::code;
use crate::fs::Fs;
use crate::pool::{Compression, Given, MemberId};

const WRITERS: usize = 3;
/// Threads that read ahead, without and with the latency of a network to hide.
const READERS: [usize; 2] = [6, 27];

/// Without [`Service::start`] nothing runs in the background, and the caller can take each step of that work itself.
pub struct Service {
    cx: Context,
    maintenance: Maintenance,
    observer: Mutex<Observer>,
    keeper: Mutex<Keeper>,
    threads: Mutex<Vec<Thread>>,
}

impl Service {
    pub fn new(fs: Arc<Fs>, options: Options) -> Arc<Service> {
        let cx = Context::new(fs, options);
        history::take_up_unsaved(&cx);
        let (observer, keeper) =
            (Mutex::ranked(Rank::Observing, Observer::default()), Mutex::ranked(Rank::History, Keeper::default()));
        Arc::new(Service { cx, maintenance: Maintenance::new(), observer, keeper, threads: Mutex::default() })
    }

    pub fn fs(&self) -> &Arc<Fs> {
        self.cx.fs()
    }

    /// Starts the threads.
    pub fn start(self: &Arc<Self>) {
        let pool = self.cx.pool();
        if let Some(mountpoint) = &self.cx.options().mountpoint {
            let (how, host) = (if pool.may_commit() { "" } else { " read-only" }, rustix::system::uname());
            let message = format!("Mounted{how} on {}, on {}.", shown(mountpoint), host.nodename().to_string_lossy());
            history::note(&self.cx, "mount", &message);
        }
        pool.watch();
        if pool.may_commit() {
            self.spawn("commit", 1, |service| service.cx.store().committer.run());
            self.spawn("write", WRITERS, |service| service.cx.store().ingest.run_writer());
        }
        let readers = READERS[usize::from(pool.members.has_remote())];
        self.spawn("read-ahead", readers, |service| service.cx.store().ahead().run_reader());
        self.spawn("watch", 1, Service::run_watcher);
        self.spawn("history", 1, Service::run_keeper);
        self.spawn("maintain", 1, |service| service.maintenance.run(&service.cx));
        self.spawn("tidy", 1, |service| run_tidying(&service.cx));
        self.spawn("name", 1, |service| run_naming(&service.cx));
        // The first advice depends on the watcher's first look. The wait is short, since a drive may hang.
        self.cx.news().wait_while_for(&mut self.cx.findings(), |findings| findings.is_starting(), TICK);
    }

    fn spawn(self: &Arc<Self>, name: &'static str, count: usize, life: fn(&Service)) {
        for _ in 0..count {
            let service = self.clone();
            let thread = thread::spawn(name, move || life(&service));
            self.threads.lock().push(thread);
        }
    }

    fn run_watcher(&self) {
        let cx = &self.cx;
        if cx.options().mountpoint.is_some() {
            commands::look_for_unlisted(cx);
        }
        cx.findings().end_starting();
        cx.announce();
        loop {
            cx.pool().watch();
            self.look_for_events();
            if !cx.pause(TICK) {
                break;
            }
        }
    }

    /// It has a thread of its own, since a commit or this machine's own drive may keep it waiting.
    fn run_keeper(&self) {
        loop {
            self.keep_the_history();
            if !self.cx.pause(TICK) {
                break;
            }
        }
    }

    /// Ends the background work. What it was doing resumes when the pool is next opened.
    pub fn stop(&self) {
        self.cx.findings().begin_stopping();
        self.cx.announce();
        self.cx.store().stop();
        let threads = std::mem::take(&mut *self.threads.lock());
        threads.into_iter().for_each(Thread::join);
    }

    /// For a pool that has been [stopped](Self::stop): makes the last entries of its history, and keeps them.
    pub fn close_the_history(&self) {
        note_the_end_of_a_repair(&self.cx, &self.status());
        // The unmount alone is not worth a commit, which would also leave a rewind less far to go.
        let has_news = self.cx.store().history.has_unsaved(|_| true);
        if self.cx.options().mountpoint.is_some() {
            history::note(&self.cx, "mount", "Unmounted.");
        }
        self.keep_unsaved_history();
        if has_news {
            self.keeper.lock().save_if_awake(&self.cx);
            self.keep_unsaved_history();
        }
    }

    /// Writes the entries that the pool does not have to their file on this machine.
    pub fn keep_unsaved_history(&self) {
        self.keeper.lock().update_the_file(&self.cx);
    }

    /// Makes everything durable, and frees what can be freed quickly.
    pub fn flush(&self) -> Result<()> {
        flush(&self.cx, &self.maintenance)
    }

    pub fn status(&self) -> Status {
        status(&self.cx)
    }

    /// Waits for the command's end. `open` turns a path into a backing.
    pub fn execute(
        &self,
        request: &Request,
        open: impl Fn(&Path) -> Result<Given>,
        send_part: SendPart,
    ) -> Result<Reply> {
        commands::execute(&self.cx, &self.maintenance, request, open, send_part)
    }

    pub fn execute_on_keys(&self, request: &KeyRequest) -> Result<KeyReply> {
        commands::execute_on_keys(&self.cx, request)
    }

    pub fn check_quorum_for_keys(&self) -> Result<()> {
        commands::check_quorum_for_keys(&self.cx)
    }
}

/// Single steps of the background work, and commands that do not wait for it.
impl Service {
    /// Says whether it did anything. `eager` takes no rest between rounds, and waits for no retry.
    pub fn maintain(&self, eager: bool) -> bool {
        self.maintenance.step(&self.cx, eager)
    }

    /// Says whether there may be more space to give back at once.
    pub fn tidy(&self, idle: bool) -> Result<bool> {
        tidy(&self.cx, idle)
    }

    /// Returns the events that it has sent.
    pub fn look_for_events(&self) -> Vec<Event> {
        self.observer.lock().look(&self.cx)
    }

    pub fn keep_the_history(&self) {
        self.keeper.lock().step(&self.cx);
    }

    pub fn name_lost_files(&self) {
        name_lost_files(&self.cx);
    }

    pub fn request_comparison(&self) {
        self.cx.request_comparison();
    }

    pub fn accept_salvage(&self) -> Result<()> {
        commands::accept_salvage(&self.cx)
    }

    pub fn add(&self, given: Given, as_spare: bool) -> Result<()> {
        commands::add(&self.cx, given, as_spare, None)
    }

    pub fn replace(&self, old: &Path, new: Given) -> Result<MemberId> {
        commands::replace(&self.cx, old, new)
    }

    pub fn remove(&self, path: &Path) -> Result<MemberId> {
        commands::remove(&self.cx, path)
    }

    pub fn reshape(&self, request: &code::Request) -> Result<()> {
        commands::reshape(&self.cx, request)
    }

    pub fn compress(&self, compression: Compression, existing: bool) -> Result<()> {
        commands::compress(&self.cx, compression, existing)
    }
}
