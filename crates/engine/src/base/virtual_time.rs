//! A clock for one thread, which jumps from event to event while that thread waits.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

/// In seconds since 1970.
const START: u64 = 1_800_000_000;

struct Clock {
    started: Instant,
    now: Instant,
    /// By time, and then in the order in which they were set.
    events: BTreeMap<(Instant, u64), Box<dyn FnOnce()>>,
    events_set: u64,
    /// How often the time of day has been asked for.
    looks: u64,
}

thread_local! {
    static CLOCK: RefCell<Option<Clock>> = const { RefCell::new(None) };
}

fn with<T>(work: impl FnOnce(&mut Clock) -> T) -> Option<T> {
    CLOCK.try_with(|clock| clock.borrow_mut().as_mut().map(work)).ok()?
}

/// Puts this thread on a new virtual clock, for good.
pub fn start() {
    let now = Instant::now();
    drop(CLOCK.replace(Some(Clock { started: now, now, events: BTreeMap::new(), events_set: 0, looks: 0 })));
}

pub fn now() -> Option<Instant> {
    with(|clock| clock.now)
}

/// Each is later than the last, as on a real clock.
pub fn time_of_day() -> Option<SystemTime> {
    with(|clock| {
        clock.looks += 1;
        UNIX_EPOCH + Duration::from_secs(START) + (clock.now - clock.started) + Duration::from_nanos(clock.looks)
    })
}

pub fn at(time: Instant, event: impl FnOnce() + 'static) {
    let set = with(|clock| {
        clock.events_set += 1;
        clock.events.insert((time.max(clock.now), clock.events_set), Box::new(event));
    });
    set.expect("this thread has a virtual clock");
}

/// As a power cut does.
pub fn drop_events() {
    drop(with(|clock| std::mem::take(&mut clock.events)));
}

/// Runs events until `is_done`, or until `limit` has passed. Says whether this thread has a virtual clock.
pub fn run_until(limit: Duration, is_done: impl Fn() -> bool) -> bool {
    let Some(deadline) = with(|clock| clock.now + limit) else { return false };
    while !is_done() {
        let next = with(|clock| {
            let due = clock.events.first_entry().filter(|event| event.key().0 <= deadline);
            clock.now = clock.now.max(due.as_ref().map_or(deadline, |event| event.key().0));
            due.map(|event| event.remove())
        });
        match next.flatten() {
            Some(event) => event(),
            None => break,
        }
    }
    true
}
