//! The simulator and the fuzz targets, at the size that fits each run of the tests.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::simulate::{is_long, simulate_with};
use crate::{fuzz, simulate, simulate_all};
use regenfs_engine::backing::Name;

const SEED: u64 = 20_261_221;
pub const SEEDS: u64 = 150;

fn assert_all_pass(seeds: impl Iterator<Item = u64> + Send) {
    assert_eq!(simulate_all(seeds, |problem| println!("{problem}")), 0);
}

#[test]
fn short_histories_lose_nothing_and_heal() {
    assert_all_pass((0..SEEDS).filter(|&seed| !is_long(seed)));
}

#[test]
#[ignore = "these few take as long as all the short ones; `.ci/run` runs them"]
fn long_histories_lose_nothing_and_heal() {
    assert_all_pass((0..SEEDS).filter(|&seed| is_long(seed)));
}

#[test]
fn a_seed_always_gives_the_same_run() {
    let [first, second] = [(); 2].map(|()| [0, 1, 2, 3, 4].map(simulate));
    assert_eq!(first, second);
    assert_ne!(first[0], first[1]);
}

/// Fails unless one of the seeds that every run of the tests uses catches it. Starting at `likely` only saves time.
pub fn assert_caught(bug: &str, likely: u64, run: impl Fn(u64) -> Result<u64, String>) {
    let caught = (likely..SEEDS).chain(0..likely).find_map(|seed| Some((seed, run(seed).err()?)));
    let (seed, problem) = caught.unwrap_or_else(|| panic!("{bug} goes unnoticed"));
    println!("seed {seed} catches {bug}: {}", problem.lines().next().unwrap_or_default());
}

#[test]
fn the_simulator_catches_a_missing_sync_of_shards_roots_or_the_log() {
    let skipped: [fn(Name) -> bool; 3] =
        [|name| matches!(name, Name::Shard(_)), |name| matches!(name, Name::Root(_)), Name::is_log];
    for (files, skips_sync) in ["shards", "roots", "the log"].into_iter().zip(skipped) {
        assert_caught(&format!("not syncing {files}"), 0, |seed| {
            simulate_with(seed, |run| run.disks.iter().for_each(|disk| disk.state.lock().skips_sync = Some(skips_sync)))
        });
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1000, rng_seed: RngSeed::Fixed(SEED), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn no_bytes_on_a_backing_cause_a_panic_even_under_valid_tags(
        target in 0..10u8,
        patch in prop::collection::vec((any::<u16>(), prop_oneof![Just(0), Just(1), Just(255), Just(127), any::<u8>()]), 1..5),
    ) {
        println!("seed {SEED}");
        let bytes = patch.iter().flat_map(|&(at, byte)| [at as u8, (at >> 8) as u8, byte]);
        fuzz(&[target].into_iter().chain(bytes).collect::<Vec<u8>>());
    }
}
