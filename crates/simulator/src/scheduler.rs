//! Runs the engine's threads as coroutines on one system thread, on a clock that jumps whenever all of them wait.
//!
//! By itself it lets each thread run until it blocks. After [`interleave`] it also switches at locks, and holds threads up there
//! for a while, as a seed says. Either way a run repeats itself exactly.
//!
//! `shuttle` does the like, but has no clock, and much of what regenfs does hangs on timeouts. It would also need a build of its own.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::mem::ManuallyDrop;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use corosensei::stack::DefaultStack;
use corosensei::{Coroutine, CoroutineResult, Yielder};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use regenfs_engine::backing::progress;
use regenfs_engine::base::calendar::TimeZone;
use regenfs_engine::base::sync::scheduler::{self, Signal};
use regenfs_engine::base::sync::{Scheduler, rank};

/// The time of day at which a simulation starts, in seconds since 1970.
const START: u64 = 1_800_000_000;
const STACK: usize = 512 << 10;
/// With so many locks taken while the clock stands still, some thread is in an endless loop.
const ENDLESS: u64 = 200_000_000;

/// Its place in the list of threads.
type ThreadId = usize;
/// The thread that started the simulation. It runs on the system thread's own stack, and resumes the others while it waits.
const MAIN: ThreadId = 0;

/// A time, and the number of the timer, which orders those with the same time.
type Timer = (Instant, u64);

#[derive(Default)]
struct Thread {
    name: &'static str,
    /// `None` while it runs. It is never dropped unfinished, since unwinding it would have it wait for drives.
    coroutine: Option<ManuallyDrop<Coroutine<(), (), ()>>>,
    yielder: Option<*const Yielder<(), ()>>,
    signal: Option<Signal>,
    timer: Option<Timer>,
    was_signalled: bool,
}

struct Interleaving {
    rng: SmallRng,
    /// At one lock in so many, another thread runs first.
    switches_every: u32,
    /// At one lock in so many, the thread is held up long enough for drives to answer others.
    naps_every: u32,
}

struct World {
    started: Instant,
    now: Instant,
    /// The time of day at `started`.
    epoch: SystemTime,
    /// How often the time of day has been asked for. Each answer is later than the last, as on a real clock.
    looks: u64,
    threads: Vec<Thread>,
    unused: Vec<ThreadId>,
    stacks: Vec<DefaultStack>,
    running: ThreadId,
    ready: VecDeque<ThreadId>,
    waiting: BTreeMap<Signal, VecDeque<ThreadId>>,
    timers: BTreeMap<Timer, ThreadId>,
    timers_set: u64,
    locks_at_this_time: u64,
    interleaving: Option<Interleaving>,
    power_cuts: u64,
    /// What is under way has to have ended by then.
    deadline: Option<Instant>,
}

thread_local! {
    static WORLD: RefCell<Option<World>> = const { RefCell::new(None) };
}

fn with<T>(work: impl FnOnce(&mut World) -> T) -> T {
    WORLD.with_borrow_mut(|world| work(world.as_mut().expect("this thread is in a simulation")))
}

impl World {
    fn new(stacks: Vec<DefaultStack>) -> World {
        let now = Instant::now();
        World {
            started: now,
            now,
            epoch: UNIX_EPOCH + Duration::from_secs(START),
            looks: 0,
            threads: vec![Thread { name: "main", ..Thread::default() }],
            unused: Vec::new(),
            stacks,
            running: MAIN,
            ready: VecDeque::new(),
            waiting: BTreeMap::new(),
            timers: BTreeMap::new(),
            timers_set: 0,
            locks_at_this_time: 0,
            interleaving: None,
            power_cuts: 0,
            deadline: None,
        }
    }

    fn block(&mut self, signal: Option<Signal>, deadline: Option<Instant>) {
        self.timers_set += 1;
        let (id, timer) = (self.running, deadline.map(|deadline| (deadline.max(self.now), self.timers_set)));
        (self.threads[id].signal, self.threads[id].timer) = (signal, timer);
        self.timers.extend(timer.map(|timer| (timer, id)));
        if let Some(signal) = signal {
            self.waiting.entry(signal).or_default().push_back(id);
        }
    }

    fn unblock(&mut self, id: ThreadId, was_signalled: bool) {
        let thread = &mut self.threads[id];
        thread.was_signalled = was_signalled;
        if let Some(timer) = thread.timer.take() {
            self.timers.remove(&timer);
        }
        if let Some(signal) = thread.signal.take()
            && let Some(waiting) = self.waiting.get_mut(&signal)
        {
            waiting.retain(|&other| other != id);
            if waiting.is_empty() {
                self.waiting.remove(&signal);
            }
        }
        self.ready.push_back(id);
    }

    /// The thread to run next. If none is ready, time passes until one is. `None` if none will be in time.
    fn pick(&mut self) -> Option<ThreadId> {
        if self.ready.is_empty() {
            let (&(time, _), &id) =
                self.timers.first_key_value().filter(|((time, _), _)| self.deadline.is_none_or(|end| *time <= end))?;
            if std::mem::replace(&mut self.now, time) < time {
                self.locks_at_this_time = 0;
            }
            self.unblock(id, false);
        }
        let count = self.ready.len();
        self.ready.remove(self.interleaving.as_mut().map_or(0, |order| order.rng.random_range(0..count)))
    }

    fn blocked_threads(&self) -> Vec<&'static str> {
        self.threads.iter().filter(|thread| thread.signal.is_some()).map(|thread| thread.name).collect()
    }
}

/// Runs `life` as a new thread, once this one waits.
pub fn spawn(name: &'static str, life: impl FnOnce() + 'static) {
    let stack = with(|world| world.stacks.pop()).unwrap_or_else(|| DefaultStack::new(STACK).expect("there is memory"));
    let coroutine = Coroutine::with_stack(stack, |yielder, ()| {
        with(|world| world.threads[world.running].yielder = Some(yielder));
        life();
    });
    with(|world| {
        let id = world.unused.pop().unwrap_or(world.threads.len());
        world.threads.resize_with(world.threads.len().max(id + 1), Thread::default);
        world.threads[id] = Thread { name, coroutine: Some(ManuallyDrop::new(coroutine)), ..Thread::default() };
        world.ready.push_back(id);
    });
}

/// For the main thread. A panic of another goes on in it.
fn run_others() {
    loop {
        let next = with(|world| world.pick().ok_or_else(|| world.blocked_threads()));
        let id = next.unwrap_or_else(|blocked| {
            start_afresh();
            panic!("a request never ends; these threads wait: {blocked:?}")
        });
        let coroutine = with(|world| {
            world.running = id;
            world.threads[id].coroutine.take()
        });
        let Some(mut coroutine) = coroutine else { return };
        match catch_unwind(AssertUnwindSafe(|| coroutine.resume(()))) {
            Ok(CoroutineResult::Yield(())) => with(|world| world.threads[id].coroutine = Some(coroutine)),
            Ok(CoroutineResult::Return(())) => with(|world| {
                world.stacks.push(ManuallyDrop::into_inner(coroutine).into_stack());
                world.unused.push(id);
            }),
            Err(panic) => {
                start_afresh();
                resume_unwind(panic);
            }
        }
    }
}

/// Returns when the running thread, which is blocked or ready, has its next turn.
fn switch() {
    let yielder = with(|world| world.threads[world.running].yielder);
    rank::set_aside(|| {
        progress::set_aside(|| match yielder {
            // SAFETY: it is the running coroutine's own, and lies on its stack.
            Some(yielder) => unsafe { (*yielder).suspend(()) },
            None => run_others(),
        })
    });
}

/// What the running thread does before it takes a lock.
enum Turn {
    GoesOn,
    Yields,
    Naps(Duration),
    IsEndless,
}

struct Simulated;

impl Scheduler for Simulated {
    fn now(&self) -> Instant {
        with(|world| world.now)
    }

    fn time_of_day(&self) -> SystemTime {
        with(|world| {
            world.looks += 1;
            world.epoch + (world.now - world.started) + Duration::from_nanos(world.looks)
        })
    }

    fn time_zone(&self) -> TimeZone {
        TimeZone::UTC
    }

    fn spawn(&self, name: &'static str, life: Box<dyn FnOnce() + Send>) {
        spawn(name, life);
    }

    fn side_by_side(&self, count: usize, work: &(dyn Fn() + Sync)) {
        all_of((0..count).map(|_| Box::new(work) as _).collect());
    }

    fn offer_to_switch(&self) {
        let turn = with(|world| {
            world.locks_at_this_time += 1;
            let is_endless = world.locks_at_this_time == ENDLESS;
            let Some(Interleaving { rng, switches_every, naps_every }) = &mut world.interleaving else {
                return if is_endless { Turn::IsEndless } else { Turn::GoesOn };
            };
            match rng.random::<u32>() {
                _ if is_endless => Turn::IsEndless,
                _ if std::thread::panicking() => Turn::GoesOn,
                draw if draw % *naps_every == 0 => Turn::Naps(Duration::from_micros(16 << rng.random_range(0..14))),
                draw if draw % *switches_every == 0 && !world.ready.is_empty() => Turn::Yields,
                _ => Turn::GoesOn,
            }
        });
        match turn {
            Turn::GoesOn => {}
            Turn::Yields => {
                with(|world| world.ready.push_back(world.running));
                switch();
            }
            Turn::Naps(time) => _ = self.wait(None, Some(self.now() + time)),
            Turn::IsEndless => {
                panic!("the thread {} is in an endless loop", with(|world| world.threads[world.running].name))
            }
        }
    }

    fn wait(&self, signal: Option<Signal>, deadline: Option<Instant>) -> bool {
        with(|world| world.block(signal, deadline));
        switch();
        with(|world| world.threads[world.running].was_signalled)
    }

    fn raise(&self, signal: Signal, count: usize) {
        with(|world| {
            for _ in 0..count {
                let Some(&id) = world.waiting.get(&signal).and_then(VecDeque::front) else { break };
                world.unblock(id, true);
            }
        });
    }
}

/// Runs each of `jobs` as a thread, and returns when all have ended.
pub fn all_of<'a>(jobs: Vec<Box<dyn FnOnce() + 'a>>) {
    let running = &Cell::new(jobs.len());
    for job in jobs {
        let life: Box<dyn FnOnce() + '_> = Box::new(move || {
            job();
            running.set(running.get() - 1);
            Simulated.raise(Signal::of(running), 1);
        });
        // SAFETY: this function returns only after the thread's end. If it is unwound instead, the scheduler has failed, and
        // resumes no thread again.
        spawn("helper", unsafe { std::mem::transmute::<Box<dyn FnOnce() + '_>, Box<dyn FnOnce()>>(life) });
    }
    while running.get() > 0 {
        Simulated.wait(Some(Signal::of(running)), None);
    }
}

/// Forgets all threads but the main one. After a failure none may run again, since some borrow from the stack that is unwound.
fn start_afresh() {
    let stacks = WORLD.take().map(|world| world.stacks).unwrap_or_default();
    WORLD.set(Some(World::new(stacks)));
    scheduler::install(&Simulated);
}

/// Begins a new simulation on this thread. What is left of an earlier one gets the time to end, and so to free its memory.
pub fn start() {
    if WORLD.with_borrow(Option::is_some) {
        cut_the_power();
        with(|world| (world.interleaving, world.deadline) = (None, None));
        Simulated.wait(None, Some(Simulated.now() + Duration::from_secs(200)));
    }
    start_afresh();
}

pub fn start_unless_started() {
    if WORLD.with_borrow(Option::is_none) {
        start_afresh();
    }
}

/// From now on, `seed` picks the order in which threads run.
pub fn interleave(seed: u64) {
    let mut rng = SmallRng::seed_from_u64(seed);
    let (switches_every, naps_every) = (1 << rng.random_range(0..7), 401 << rng.random_range(0..5));
    with(|world| world.interleaving = Some(Interleaving { rng, switches_every, naps_every }));
}

/// From now on, each thread runs until it blocks.
pub fn stop_interleaving() {
    with(|world| world.interleaving = None);
}

/// The simulation panics if so much time passes before the next call.
pub fn allow(time: Duration) {
    with(|world| world.deadline = Some(world.now + time));
}

/// The simulation panics if `work` takes longer than `time`.
pub fn within<T>(time: Duration, work: impl FnOnce() -> T) -> T {
    let deadline = with(|world| world.deadline.replace(world.now + time));
    let outcome = work();
    with(|world| world.deadline = deadline);
    outcome
}

/// Sets the time of day, as an owner or a time server might.
pub fn set_time_of_day(time: SystemTime) {
    with(|world| (world.epoch, world.started) = (time, world.now));
}

/// No request that is under way reaches its disk, and neither does any later one of a mount that is open now.
pub fn cut_the_power() {
    with(|world| world.power_cuts += 1);
}

pub fn power_cuts() -> u64 {
    with(|world| world.power_cuts)
}
