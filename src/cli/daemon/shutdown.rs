//! The end of a mount. The daemon stays until everything is durable, unless it is told twice, or by force, to go.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use regenfs_engine::base::error::{Context, Error, Result};
use regenfs_engine::service::Service;

use crate::cli::system::mountpoint::detach;
use crate::cli::system::process;

/// After a signal, programs that still use the mount get this long.
pub const GRACE: Duration = Duration::from_secs(2);
const RETRY: Duration = Duration::from_millis(500);
/// A forced end, or a second signal, still gives the last commit this long, which outlasts a spin-up.
const LAST_CHANCE: Duration = Duration::from_secs(60);
/// So often systemd hears that the last commit is still under way.
const STILL_AT_WORK: Duration = Duration::from_secs(20);

pub enum Event {
    Unmounted,
    Signal(i32),
    Forced,
    Detached,
    /// A try at the last commit has failed.
    NotDurable(Error),
    /// It has succeeded, and only background work has yet to end.
    Durable,
    Finished(Result<()>),
}

pub fn forward_signals(events: Sender<Event>) -> Result<()> {
    let mut signals = signal_hook::iterator::Signals::new([SIGTERM, SIGINT, SIGHUP]).cannot("handle signals")?;
    std::thread::spawn(move || signals.forever().try_for_each(|signal| events.send(Event::Signal(signal))));
    Ok(())
}

/// How often the daemon has been asked to go.
#[derive(Default)]
struct Pressure {
    signals: usize,
    is_forced: bool,
    /// When it was forced, or got its second signal.
    hurried_at: Option<Instant>,
}

impl Pressure {
    fn note(&mut self, event: &Event) {
        match event {
            // At shutdown it comes right behind SIGTERM, and is no second request.
            Event::Signal(SIGHUP) => {}
            Event::Signal(_) => self.signals += 1,
            Event::Forced => self.is_forced = true,
            _ => {}
        }
        if self.is_forced || self.signals >= 2 {
            self.hurried_at.get_or_insert_with(Instant::now);
        }
    }

    /// The next event that `is_wanted`. `None` once `limit` has passed, or the last chance.
    fn wait(
        &mut self,
        events: &Receiver<Event>,
        limit: Option<Duration>,
        is_wanted: fn(&Event) -> bool,
    ) -> Option<Event> {
        let deadline = limit.map(|limit| Instant::now() + limit);
        loop {
            let event = match deadline.or(self.hurried_at.map(|at| at + LAST_CHANCE)) {
                Some(deadline) => events.recv_timeout(deadline.saturating_duration_since(Instant::now())).ok()?,
                None => events.recv().ok()?,
            };
            self.note(&event);
            if is_wanted(&event) {
                return Some(event);
            }
        }
    }
}

fn unmount_lazily(mountpoint: PathBuf, events: Sender<Event>) {
    // This writes out shared mappings. Whatever fails here, the last commit still follows.
    let _ = keeping_systemd_waiting(|| std::fs::File::open(&mountpoint).map(rustix::fs::syncfs));
    detach(&mountpoint, true).unwrap_or_else(|error| log::warn!("{error}"));
    let _ = events.send(Event::Detached);
}

/// Over a slow line, `work` can take longer than systemd gives a unit to stop. Work that fails at once gets no more time.
fn keeping_systemd_waiting<T>(work: impl FnOnce() -> T) -> T {
    let (is_at_work, end) = mpsc::channel::<()>();
    std::thread::spawn(move || {
        while end.recv_timeout(STILL_AT_WORK) == Err(RecvTimeoutError::Timeout) {
            process::notify_systemd(&format!("EXTEND_TIMEOUT_USEC={}", (3 * STILL_AT_WORK).as_micros()));
        }
    });
    let outcome = work();
    drop(is_at_work);
    outcome
}

fn commit_for_the_last_time(service: &Service, is_unused: bool, events: &Sender<Event>) {
    let fs = service.fs();
    if is_unused {
        fs.forget_all();
        // What cannot be freed now is freed by the next mount.
        let started = Instant::now();
        while started.elapsed() < GRACE && fs.reap_some().unwrap_or(false) {}
    }
    fs.store().transactions.close();
    while let Err(error) = keeping_systemd_waiting(|| service.flush()) {
        let _ = events.send(Event::NotDurable(error));
        std::thread::sleep(RETRY);
    }
    let _ = events.send(Event::Durable);
    keeping_systemd_waiting(|| {
        service.stop();
        service.close_the_history();
    });
    // Repair may have moved a last shard.
    let _ = events.send(Event::Finished(keeping_systemd_waiting(|| service.flush())));
}

/// Waits for the mount's end, and then until everything is durable. A forced end is no failure.
pub fn wind_down(
    service: &Arc<Service>,
    mountpoint: &Path,
    sender: Sender<Event>,
    events: &Receiver<Event>,
) -> Result<()> {
    let mut pressure = Pressure::default();
    let mut is_unused = matches!(pressure.wait(events, None, |_| true), Some(Event::Unmounted));
    // Until then, the kernel may hold dirty pages of shared mappings.
    let mut is_detached = is_unused;
    if !is_unused {
        log::info!("unmounting on request");
        process::notify_systemd("STOPPING=1");
        let (mountpoint, sender) = (mountpoint.to_owned(), sender.clone());
        std::thread::spawn(move || unmount_lazily(mountpoint, sender));
        let first = pressure.wait(events, None, |event| matches!(event, Event::Detached | Event::Unmounted));
        is_detached = first.is_some();
        is_unused = matches!(first, Some(Event::Unmounted))
            || pressure.wait(events, Some(GRACE), |event| matches!(event, Event::Unmounted)).is_some();
    }
    // Detaching may have used up the last chance.
    pressure.hurried_at = pressure.hurried_at.map(|_| Instant::now());
    let service = service.clone();
    std::thread::spawn(move || commit_for_the_last_time(&service, is_unused, &sender));
    let (mut has_said, mut is_durable) = (false, false);
    let is_news = |event: &Event| matches!(event, Event::NotDurable(_) | Event::Durable | Event::Finished(_));
    loop {
        match pressure.wait(events, None, is_news) {
            Some(Event::Durable) => is_durable = true,
            Some(Event::Finished(Ok(()))) if is_detached => return Ok(()),
            _ if pressure.is_forced => return Ok(()),
            Some(Event::NotDurable(error)) if pressure.signals < 2 => {
                if !std::mem::replace(&mut has_said, true) {
                    log::error!(
                        "some data is not durable yet: {error}; waiting for backings, or for a second signal to give it up"
                    );
                }
            }
            Some(Event::NotDurable(error) | Event::Finished(Err(error))) => return Err(error),
            _ if is_durable && is_detached => return Ok(()),
            _ => return Err(Error::NotDurable),
        }
    }
}
