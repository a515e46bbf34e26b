//! Compares two multisets that are too large for memory.
//!
//! A walk counts each key up for one side and down for the other. The first walk only adds the keys' hashes, under a random key,
//! to one of many sums. If all sums are zero, the sides are equal, but for a chance of about 2⁻⁶⁴. Otherwise further walks count
//! exactly, and only the keys whose sums are not zero, as many as fit into memory at a time.

use std::collections::BTreeMap;

use crate::meta::Key;

const BANDS: usize = 1 << 16;
/// An exact count takes about 100 bytes.
const MAX_KEYS: usize = 1 << 18;

/// The exact counts of the keys in `from..to`, as far as they are not zero.
struct Window {
    counts: BTreeMap<Key, i64>,
    from: Key,
    /// It comes down whenever the counts are too many.
    to: Option<Key>,
}

pub struct Counter {
    secret: [u8; 32],
    sums: Vec<u128>,
    max_keys: usize,
    /// `None` in the first walk.
    window: Option<Window>,
}

impl Counter {
    /// `secret` has to be random.
    pub fn new(secret: [u8; 32]) -> Counter {
        Counter { secret, sums: vec![0; BANDS], max_keys: MAX_KEYS, window: None }
    }

    pub fn count(&mut self, key: Key, times: i64) {
        if times == 0 {
            return;
        }
        let hash = blake3::keyed_hash(&self.secret, &key);
        let [value, band] = [0, 1].map(|half| u128::from_le_bytes(hash.as_bytes().as_chunks().0[half]));
        let sum = &mut self.sums[band as usize % BANDS];
        match &mut self.window {
            None => *sum = sum.wrapping_add(value.wrapping_mul(i128::from(times) as u128)),
            Some(window) if *sum != 0 => window.count(key, times, self.max_keys),
            Some(_) => {}
        }
    }

    /// For the end of a walk. Returns the next keys that do not add up to zero, in order, and whether to walk again for more.
    pub fn end_walk(&mut self) -> (BTreeMap<Key, i64>, bool) {
        let (counts, next) = match self.window.take() {
            None => (BTreeMap::new(), self.sums.iter().any(|&sum| sum != 0).then(Key::new)),
            Some(Window { counts, to, .. }) => (counts, to),
        };
        self.window = next.map(|from| Window { counts: BTreeMap::new(), from, to: None });
        (counts, self.window.is_some())
    }
}

impl Window {
    fn count(&mut self, key: Key, times: i64, max_keys: usize) {
        if key < self.from || self.to.as_ref().is_some_and(|to| key >= *to) {
            return;
        }
        let total = self.counts.remove(&key).unwrap_or(0).wrapping_add(times);
        if total != 0 {
            self.counts.insert(key, total);
        }
        if self.counts.len() > max_keys {
            self.to = self.counts.pop_last().map(|(last, _)| last);
        }
    }
}

#[test]
fn every_difference_is_found_in_order_however_few_keys_fit_into_memory() {
    use rand::{RngExt, SeedableRng};
    const SEED: u64 = 20_261_225;
    println!("seed {SEED}");
    let mut rng = rand::rngs::StdRng::seed_from_u64(SEED);
    for faults in [0, 1, 7, 300] {
        let mut random = |count| {
            Vec::from_iter((0..count).map(|_| (Key::from_slice(&rng.random::<[u8; 2]>()), rng.random_range(-3..4))))
        };
        let (both, extra): (Vec<(Key, i64)>, _) = (random(3000), random(faults));
        let mut expected = BTreeMap::new();
        extra.iter().for_each(|(key, times)| *expected.entry(key.clone()).or_insert(0) += times);
        expected.retain(|_, times| *times != 0);

        let (mut counter, mut found, mut walks) = (Counter { max_keys: 20, ..Counter::new([7; 32]) }, Vec::new(), 0);
        loop {
            both.iter().chain(&extra).for_each(|(key, times)| counter.count(key.clone(), *times));
            both.iter().for_each(|(key, times)| counter.count(key.clone(), -times));
            let (differences, goes_on) = counter.end_walk();
            found.extend(differences);
            walks += 1;
            if !goes_on {
                break;
            }
        }
        assert_eq!(found, Vec::from_iter(expected));
        assert!(faults > 0 || walks == 1);
    }
}
