//! The long run of the simulator: `simulate [FIRST] COUNT`. `RUST_LOG=trace` shows each step.

use std::process::ExitCode;

/// The system's allocator takes a fifth of a simulation's time.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    env_logger::Builder::from_env(env_logger::Env::default().default_filter_or("off")).init();
    let numbers: Result<Vec<u64>, _> = std::env::args().skip(1).map(|argument| argument.parse()).collect();
    let seeds = match numbers.as_deref() {
        Ok(&[count]) => 0..count,
        Ok(&[first, count]) => first..first.saturating_add(count),
        _ => {
            eprintln!("usage: simulate [FIRST_SEED] COUNT");
            return ExitCode::from(2);
        }
    };
    let show_progress = |seed: &u64| {
        if *seed > seeds.start && (seed - seeds.start).is_multiple_of(500) {
            eprintln!("at seed {seed}");
        }
    };
    let failed =
        regenfs_simulator::simulate_all(seeds.clone().inspect(show_progress), |problem| println!("{problem}")) as u64;
    println!("{} passed, {failed} failed", seeds.end - seeds.start - failed);
    ExitCode::from(u8::from(failed > 0))
}
