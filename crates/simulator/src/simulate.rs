//! One history from a seed: random operations and faults, and then an ending.

use rand::RngExt;

use super::run::{Outcome, Run};
use regenfs_engine::base::virtual_time;

const STEPS: usize = 90;
/// Every so many seeds, the history is a long one.
const LONG_EVERY: u64 = 50;
const LONG_STEPS: usize = 2500;

/// Returns a digest of the run, or what went wrong.
pub fn simulate(seed: u64) -> Outcome<u64> {
    simulate_with(seed, |_| ())
}

pub fn simulate_with(seed: u64, prepare: impl FnOnce(&Run)) -> Outcome<u64> {
    virtual_time::start();
    let mut run = Run::start(seed).map_err(|error| format!("seed {seed}: {error}"))?;
    prepare(&run);
    for number in 0..if seed % LONG_EVERY == LONG_EVERY - 1 { LONG_STEPS } else { STEPS } {
        step(&mut run).map_err(|problem| format!("seed {seed}, step {number}: {problem}"))?;
    }
    let ending = if run.rng.random_bool(0.3) { run.end_in_ruins() } else { run.end_whole() };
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
