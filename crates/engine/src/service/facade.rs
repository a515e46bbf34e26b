//! The service of an open pool: its threads, and the calls that others can make.

use std::path::Path;
use std::sync::Arc;

use super::commands;
use super::commands::{KeyReply, KeyRequest, Reply, Request, SendPart};
use super::context::{Context, Options, TICK};
use super::flush::flush;
use super::losses::{name_lost_files, run_naming};
use super::maintenance::Maintenance;
use super::report::Status;
use super::status::{Events, status};
use super::tidying::{run_tidying, tidy};
use crate::base::error::Result;
use crate::base::sync::thread::Thread;
use crate::base::sync::{Mutex, thread};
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
    threads: Mutex<Vec<Thread>>,
}

impl Service {
    pub fn new(fs: Arc<Fs>, options: Options) -> Arc<Service> {
        Arc::new(Service { cx: Context::new(fs, options), maintenance: Maintenance::new(), threads: Mutex::default() })
    }

    pub fn fs(&self) -> &Arc<Fs> {
        self.cx.fs()
    }

    /// Starts the threads.
    pub fn start(self: &Arc<Self>) {
        let pool = self.cx.pool();
        pool.watch();
        if pool.may_commit() {
            self.spawn("commit", 1, |service| service.cx.store().committer.run());
            self.spawn("write", WRITERS, |service| service.cx.store().ingest.run_writer());
        }
        let readers = READERS[usize::from(pool.members.has_remote())];
        self.spawn("read-ahead", readers, |service| service.cx.store().ahead().run_reader());
        self.spawn("watch", 1, |service| run_watcher(&service.cx));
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

    /// Ends the background work. What it was doing resumes when the pool is next opened.
    pub fn stop(&self) {
        self.cx.findings().begin_stopping();
        self.cx.announce();
        self.cx.store().stop();
        let threads = std::mem::take(&mut *self.threads.lock());
        threads.into_iter().for_each(Thread::join);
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
        commands::add(&self.cx, given, as_spare)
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

fn run_watcher(cx: &Context) {
    if cx.options().mountpoint.is_some() {
        commands::look_for_unlisted(cx);
    }
    cx.findings().end_starting();
    cx.announce();
    let mut events = Events::new(cx.options());
    loop {
        cx.pool().watch();
        if cx.findings().rounds.has_begun() {
            events.observe(status(cx));
        }
        if !cx.pause(TICK) {
            break;
        }
    }
}
