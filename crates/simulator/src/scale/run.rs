//! The order of the benchmark's parts, and the memory that they take.

use std::path::Path;

use super::build::Shape;
use super::measure::Bench;
use regenfs_engine::base::buffer::{Buffer, tune_the_allocator};
use regenfs_engine::base::error::{Context, Error, Result};

/// Named figures for a pool of 4 million segments and 10 million files, divided by `divisor`. It keeps files in `top`.
pub fn large_pool(top: &Path, divisor: u64) -> Vec<(&'static str, f64)> {
    let shape = Shape { segments: 4_000_000 / divisor, files: 10_000_000 / divisor, large: 80_000 / divisor };
    tune_the_allocator();
    let run = || {
        let mut bench = Bench::build(top, shape)?;
        bench.age()?;
        forget_peak_memory()?;
        let time = bench.mount()?;
        bench.figures.push(("mount, to the first file read, s", time));
        bench.compare()?;
        bench.crash()?;
        bench.catch_up()?;
        bench.snapshots()?;
        bench.delete_the_large_file()?;
        bench.delete_many_files()?;
        bench.scrub();
        bench.rebuild();
        bench.figures.push(("peak memory, the simulator's included, MiB", peak_memory()?));
        Ok::<_, Error>(bench.figures)
    };
    std::thread::scope(|scope| scope.spawn(run).join()).expect("the simulation panicked").expect("nothing fails here")
}

fn forget_peak_memory() -> Result<()> {
    Buffer::trim();
    #[cfg(target_env = "gnu")]
    // SAFETY: it only gives free memory back.
    unsafe {
        libc::malloc_trim(0)
    };
    std::fs::write("/proc/self/clear_refs", "5").cannot("reset the peak memory")
}

fn peak_memory() -> Result<f64> {
    let text = std::fs::read_to_string("/proc/self/status").cannot("read the peak memory")?;
    let kib = text.lines().find_map(|line| line.strip_prefix("VmHWM:")?.split_whitespace().next()?.parse::<f64>().ok());
    Ok(kib.unwrap_or(f64::NAN) / 1024.0)
}
