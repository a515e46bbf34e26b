use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::run::simulate_with;
use super::*;
use crate::backing::Name;

const SEED: u64 = 20_261_221;

#[test]
fn a_short_simulation_loses_nothing_and_heals() {
    (0..150).for_each(|seed| _ = simulate(seed).unwrap());
}

#[test]
fn with_liars_expected_a_power_cut_leaves_no_segment_with_only_k_shards() {
    [955, 989].into_iter().for_each(|seed| _ = simulate(seed).unwrap());
}

#[test]
fn a_backing_without_labels_and_roots_still_gives_the_shards_of_a_commit_that_the_power_cut_short() {
    simulate(3862).unwrap();
}

#[test]
fn a_pool_that_is_nearly_full_at_a_power_cut_can_still_delete_everything() {
    simulate(4148).unwrap();
}

#[test]
fn a_seed_always_gives_the_same_run() {
    (0..5).for_each(|seed| assert_eq!(simulate(seed), simulate(seed)));
    assert_ne!(simulate(0), simulate(1));
}

#[test]
fn the_simulator_catches_a_missing_sync_of_shards_roots_or_the_log() {
    let skipped: [fn(Name) -> bool; 3] =
        [|name| matches!(name, Name::Shard(_)), |name| matches!(name, Name::Root(_)), |name| name == Name::Log];
    for (i, skips_sync) in skipped.into_iter().enumerate() {
        let failure = (0..100).find_map(|seed| simulate_with(seed, Some(skips_sync)).err());
        println!("{}", failure.unwrap_or_else(|| panic!("sync {i} can be left out unnoticed")));
    }
}

#[test]
fn the_simulator_catches_a_missing_tag_check() {
    crate::crypto::ACCEPT_ANY_TAG.set(true);
    let failure = (0..100).find_map(|seed| simulate(seed).err());
    crate::crypto::ACCEPT_ANY_TAG.set(false);
    println!("{}", failure.expect("the tag check can be left out unnoticed"));
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1500, rng_seed: RngSeed::Fixed(SEED), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn no_bytes_on_a_backing_cause_a_panic_even_under_valid_tags(
        target in 0..8u8,
        patch in prop::collection::vec((any::<u16>(), prop_oneof![Just(0), Just(1), Just(255), Just(127), any::<u8>()]), 1..5),
    ) {
        println!("seed {SEED}");
        let bytes = patch.iter().flat_map(|&(at, byte)| [at as u8, (at >> 8) as u8, byte]);
        fuzz(&[target].into_iter().chain(bytes).collect::<Vec<u8>>());
    }
}
