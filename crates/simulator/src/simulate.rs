//! One history from a seed: random operations and faults, and then an ending.

use parking_lot::Mutex;
use rand::RngExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use super::run::{Outcome, Run};
use crate::owner::jump_the_clock;
use crate::scheduler;

const STEPS: usize = 90;
/// Every so many seeds, the history is a long one.
const LONG_EVERY: u64 = 50;
const LONG_STEPS: usize = 2500;
/// Each leaves directories behind, which all later steps have to read.
const MOST_CROWDS: u32 = 6;

/// On the virtual clock. It outlasts all the waits that one step can have.
const LONGEST_STEP: Duration = Duration::from_secs(4 * 3600);

/// Returns a digest of the run, or what went wrong.
pub fn simulate(seed: u64) -> Outcome<u64> {
    simulate_with(seed, |_| ())
}

/// Runs `seeds` on all cores, and reports what goes wrong as it happens. Returns how many have failed.
pub fn simulate_all(seeds: impl Iterator<Item = u64> + Send, report: impl Fn(&str) + Sync) -> usize {
    let seeds = Mutex::new(seeds);
    let work = || {
        let problems = std::iter::from_fn(|| seeds.lock().next()).filter_map(|seed| simulate(seed).err());
        problems.inspect(|problem| report(problem)).count()
    };
    std::thread::scope(|scope| {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let threads: Vec<_> = (0..cores).map(|_| scope.spawn(work)).collect();
        threads.into_iter().map(|thread| thread.join().expect("a simulation catches its panics")).sum()
    })
}

pub fn is_long(seed: u64) -> bool {
    seed % LONG_EVERY == LONG_EVERY - 1
}

pub fn simulate_with(seed: u64, prepare: impl FnOnce(&Run)) -> Outcome<u64> {
    catch_unwind(AssertUnwindSafe(|| run_a_history(seed, prepare))).unwrap_or_else(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
        Err(format!("seed {seed} panicked: {}", text.unwrap_or_default()))
    })
}

fn run_a_history(seed: u64, prepare: impl FnOnce(&Run)) -> Outcome<u64> {
    scheduler::start();
    let mut run = Run::start(seed).map_err(|error| format!("seed {seed}: {error}"))?;
    prepare(&run);
    for number in 0..if is_long(seed) { LONG_STEPS } else { STEPS } {
        scheduler::allow(LONGEST_STEP);
        step(&mut run).map_err(|problem| format!("seed {seed}, step {number}: {problem}"))?;
    }
    scheduler::allow(LONGEST_STEP);
    let chance_of_ruin = if run.snapshots.are_in_use && run.has_large_disks() { 0.8 } else { 0.3 };
    let ending = if run.rng.random_bool(chance_of_ruin) { run.end_in_ruins() } else { run.end_whole() };
    ending.map_err(|problem| format!("seed {seed}, at the end: {problem}"))?;
    // A length that differs anywhere shifts all random bytes after it.
    let start = u64::from_le_bytes(run.entropy.array());
    Ok(run.disks.iter().fold(start, |digest, disk| digest.rotate_left(7) ^ disk.state.lock().trace))
}

fn step(run: &mut Run) -> Outcome {
    let choice = run.rng.random_range(0..100);
    run.note(format_args!("step kind {choice}"));
    match choice {
        0 if run.rng.random_bool(0.3) => run.burst(),
        1..5 if run.snapshots.are_in_use => run.restore(),
        5..11 if run.keys.are_in_use => run.change_keys(),
        11..13 if run.crowds < MOST_CROWDS => run.crowd(),
        13 if run.rng.random_bool(0.3) => run.rewind(),
        14 if run.rng.random_bool(if run.snapshots.are_in_use { 0.8 } else { 0.15 }) => run.fill_up(),
        15 if run.snapshots.are_in_use => run.restore_among_losses(),
        16 => {
            jump_the_clock(&mut run.rng);
            Ok(())
        }
        17 if run.rng.random_bool(0.3) => run.get_the_books_wrong(),
        18 if run.rng.random_bool(0.5) => run.name_a_site(),
        0..66 => run.work(),
        66..68 => run.second_mount(),
        68..69 => run.lose_segments_for_a_while(),
        69..70 => run.spin_down(),
        70..74 => run.verify().map(|_| ()),
        74..84 => run.fault(),
        84..87 => run.change_membership(),
        87..89 => run.black_out(),
        89..91 => run.heal(),
        91 => run.repair(),
        92 => run.repair().and_then(|()| run.clear_errors()),
        _ => run.power_cut(),
    }
}
