//! Runs the command of `--on-event`, and tries again when it fails. An event travels in the environment only, so no path can
//! become part of the command.
//!
//! Events run in order. One that has failed is tried again before each later one, but never holds that up for good: some
//! hooks end with an error whenever they have nothing to do.

use std::collections::VecDeque;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::process::{Pid, Signal, kill_process_group};

use crate::base::clock::poll;
use crate::base::error::reason;
use crate::base::{program, write_path};

/// So many events may wait for their first try, and as many for another.
const QUEUE: usize = 64;
const TIME_LIMIT: Duration = Duration::from_secs(60);
/// Each later pause is four times the last, until the seventh, which is over two hours.
const FIRST_PAUSE: Duration = Duration::from_secs(2);
const GROWING_PAUSES: u32 = 7;

pub type Variables = Vec<(&'static str, String)>;

/// What becomes of an event that the hook has failed on.
#[derive(Clone, Copy, PartialEq)]
pub enum Urgency {
    /// It says that all is well, so any later event replaces it.
    Heartbeat,
    /// It tells how things are, as every event does. It is given up once a later one has arrived, or the pauses have stopped growing.
    State,
    /// It is tried until it arrives.
    Alert,
}

/// An event on its way to the hook.
struct Delivery {
    variables: Variables,
    urgency: Urgency,
    tries: u32,
    /// How many pauses it has waited out.
    pauses: u32,
}

#[derive(Default)]
struct Record {
    /// How the hook has last failed, unless it has worked since.
    failure: Option<String>,
    /// Some event other than a heartbeat waits for another try.
    has_undelivered: bool,
}

pub struct Hook {
    command: String,
    queue: SyncSender<Delivery>,
    record: Arc<Mutex<Record>>,
}

fn shell(script: &str, variables: &Variables) -> Command {
    let mut command = Command::new("/bin/sh");
    write_path::leave_out(&mut command).args(["-c", script]).envs(variables.iter().cloned());
    command.stdin(Stdio::null()).process_group(0);
    command
}

/// Ends a hook that has overrun its time, with all that it has started.
fn end(mut child: Child) {
    let _ = kill_process_group(Pid::from_child(&child), Signal::KILL);
    // It may be stuck on a drive.
    std::thread::spawn(move || child.wait());
}

fn run(script: &str, variables: &Variables) -> Result<(), String> {
    let mut child = shell(script, variables).spawn().map_err(|error| reason(&error))?;
    let _ = poll(TIME_LIMIT, Duration::from_millis(20), || child.try_wait().map(|status| status.is_some()));
    match child.try_wait() {
        Ok(Some(status)) if status.success() => Ok(()),
        Ok(Some(status)) => Err(format!("it ended with {status}")),
        _ => {
            end(child);
            Err(format!("it has not ended in {} s", TIME_LIMIT.as_secs()))
        }
    }
}

struct Courier {
    script: String,
    record: Arc<Mutex<Record>>,
    /// Oldest first.
    failed: VecDeque<Delivery>,
    next_try: Instant,
}

impl Courier {
    /// Says whether it has arrived.
    fn deliver(&mut self, delivery: &mut Delivery) -> bool {
        delivery.tries += 1;
        let mut variables = delivery.variables.clone();
        variables.push(("REGENFS_TRY", delivery.tries.to_string()));
        let failure = run(&self.script, &variables).err();
        self.record.lock().failure = failure.clone();
        let Some(failure) = failure else { return true };
        log::warn!("the --on-event command failed: {failure}");
        self.next_try = Instant::now() + FIRST_PAUSE * 4u32.pow(delivery.pauses.min(GROWING_PAUSES - 1));
        false
    }

    /// Goes on until one fails again.
    fn retry(&mut self) {
        while let Some(mut delivery) = self.failed.pop_front() {
            let is_given_up = delivery.urgency != Urgency::Alert && delivery.pauses >= GROWING_PAUSES;
            if !self.deliver(&mut delivery) && !is_given_up {
                return self.failed.push_front(delivery);
            }
        }
    }

    fn take(&mut self, mut delivery: Delivery) {
        self.failed.retain(|earlier| earlier.urgency != Urgency::Heartbeat);
        self.retry();
        if self.deliver(&mut delivery) {
            self.failed.retain(|earlier| earlier.urgency == Urgency::Alert);
        } else {
            self.failed.push_back(delivery);
        }
        if self.failed.len() > QUEUE {
            let least = self.failed.iter().position(|waiting| waiting.urgency != Urgency::Alert);
            self.failed.remove(least.unwrap_or(0));
        }
    }

    fn run(mut self, queue: Receiver<Delivery>) {
        loop {
            let pause = self.next_try.saturating_duration_since(Instant::now());
            match queue.recv_timeout(if self.failed.is_empty() { Duration::MAX } else { pause }) {
                Ok(delivery) => self.take(delivery),
                Err(RecvTimeoutError::Timeout) => {
                    self.failed.front_mut().into_iter().for_each(|oldest| oldest.pauses += 1);
                    self.retry();
                }
                Err(RecvTimeoutError::Disconnected) => return,
            }
            self.record.lock().has_undelivered =
                self.failed.iter().any(|waiting| waiting.urgency != Urgency::Heartbeat);
        }
    }
}

impl Hook {
    pub fn new(command: String) -> Hook {
        let ((queue, deliveries), record) = (sync_channel(QUEUE), Arc::<Mutex<Record>>::default());
        let courier = Courier {
            script: command.clone(),
            record: record.clone(),
            failed: VecDeque::new(),
            next_try: Instant::now(),
        };
        std::thread::spawn(move || courier.run(deliveries));
        Hook { command, queue, record }
    }

    /// It does not wait. A heartbeat is left out while another event has not arrived, since all is not well then.
    pub fn send(&self, variables: Variables, urgency: Urgency) {
        if urgency == Urgency::Heartbeat && self.record.lock().has_undelivered {
            return;
        }
        if self.queue.try_send(Delivery { variables, urgency, tries: 0, pauses: 0 }).is_err() {
            log::warn!("the --on-event command is too slow, and has missed an event");
            self.record.lock().failure = Some("it is too slow, and has missed an event".into());
        }
    }

    /// Runs it once, and waits. Returns what it has printed, and how it has failed, if it has.
    pub fn test(&self, mut variables: Variables) -> (Vec<u8>, Option<String>) {
        variables.push(("REGENFS_TRY", 1.to_string()));
        // The outer shell also catches what the inner one says of a mistake in the command.
        let mut command = shell(r#"exec /bin/sh -c "$0" 2>&1"#, &variables);
        command.arg(&self.command);
        let (output, failure) = match program::run(&mut command, TIME_LIMIT, end) {
            Ok((status, output)) => (output, (!status.success()).then(|| format!("it ended with {status}"))),
            Err(error) => (Vec::new(), Some(reason(&error))),
        };
        self.record.lock().failure = failure.clone();
        (output, failure)
    }

    /// How it has last failed, unless it has worked since.
    pub fn failure(&self) -> Option<String> {
        self.record.lock().failure.clone()
    }
}

#[test]
fn an_old_state_never_arrives_after_a_later_one_and_an_alert_is_never_given_up() {
    let top = tempfile::tempdir().unwrap();
    let script = format!("cd {}; echo $NAME >>tried; test -e $NAME", top.path().display());
    let mut courier = Courier { script, record: Arc::default(), failed: VecDeque::new(), next_try: Instant::now() };
    let event = |name: &str, urgency| Delivery { variables: vec![("NAME", name.into())], urgency, tries: 0, pauses: 0 };
    let let_through = |name: &str| std::fs::write(top.path().join(name), "").unwrap();
    let_through("later");
    courier.take(event("old", Urgency::State));
    courier.take(event("alert", Urgency::Alert));
    courier.take(event("later", Urgency::State));
    courier.failed[0].pauses = 100;
    courier.retry();
    ["old", "alert"].into_iter().for_each(let_through);
    courier.retry();
    let tried = std::fs::read_to_string(top.path().join("tried")).unwrap();
    assert_eq!(Vec::from_iter(tried.lines()), ["old", "old", "alert", "old", "later", "alert", "alert"]);
    assert!(courier.failed.is_empty() && courier.record.lock().failure.is_none());
}
