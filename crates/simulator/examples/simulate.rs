//! The long run of the simulator: `simulate [FIRST] COUNT`. `RUST_LOG=trace` shows each step.

use std::process::ExitCode;
use std::sync::atomic::{AtomicU64, Ordering};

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
    let (next, failed) = (AtomicU64::new(seeds.start), AtomicU64::new(0));
    let work = || {
        for seed in
            std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed)).take_while(|seed| seeds.contains(seed))
        {
            if let Err(problem) = regenfs_simulator::simulate(seed) {
                println!("{problem}");
                failed.fetch_add(1, Ordering::Relaxed);
            }
        }
    };
    std::thread::scope(|scope| {
        (0..std::thread::available_parallelism().map_or(1, usize::from)).for_each(|_| _ = scope.spawn(work))
    });
    let failed = failed.into_inner();
    println!("{} passed, {failed} failed", seeds.end - seeds.start - failed);
    ExitCode::from(u8::from(failed > 0))
}
