//! Decoding and repair, with nobody lying.

use rand::RngExt;
use rand::seq::SliceRandom;
use regenerating_codes::{Code, Scheme};

use crate::stripe::{SCHEMES, Stripe, most_lost, seeded};

const WIDE: [Scheme; 2] = [Scheme::ReedSolomon { n: 32, k: 20 }, Scheme::Clay { n: 20, k: 16 }];

#[test]
fn any_k_shards_give_the_data_and_the_other_shards() {
    let rng = &mut seeded();
    for (scheme, rounds) in SCHEMES.map(|scheme| (scheme, 20)).into_iter().chain(WIDE.map(|scheme| (scheme, 1))) {
        let stripe = Stripe::random(scheme, rng);
        for _ in 0..rounds {
            let numbers = stripe.shuffled(rng);
            let (have, rest) = numbers.split_at(rng.random_range(stripe.code.k()..stripe.code.n()));
            let mut data = vec![0xee; stripe.data.len()];
            stripe.code.decode(&stripe.pick(have), &mut data).unwrap();
            assert!(data == stripe.data, "{scheme:?} from {have:?}");
            let mut wanted: Vec<_> = rest.iter().map(|&number| (number, vec![0xee; stripe.shard_len()])).collect();
            stripe.code.rebuild(&stripe.pick(have), &mut wanted).unwrap();
            assert!(wanted.iter().all(|(number, shard)| *shard == stripe.shards[*number]), "{scheme:?} from {have:?}");
        }
    }
}

#[test]
fn parties_who_share_only_messages_repair_exactly() {
    let rng = &mut seeded();
    for (scheme, rounds) in SCHEMES.map(|scheme| (scheme, 12)).into_iter().chain(WIDE.map(|scheme| (scheme, 1))) {
        let stripe = Stripe::random(scheme, rng);
        for _ in 0..rounds {
            let mut numbers = stripe.shuffled(rng);
            let (lost, available) = numbers.split_at_mut(rng.random_range(1..=most_lost(scheme)));
            let least = if most_lost(scheme) > 1 { available.len() } else { stripe.code.d() };
            let count = rng.random_range(least..=available.len());
            let mut plan = || {
                lost.shuffle(rng);
                available[..count].shuffle(rng);
                let code = if rounds > 1 { Code::new(scheme).unwrap() } else { stripe.code.clone() };
                code.plan_repair(lost, &available[..count], stripe.shard_len()).unwrap()
            };
            let (mut inboxes, repair) = (stripe.messages(&mut plan), plan());
            for &newcomer in &*lost {
                inboxes[newcomer].shuffle(rng);
                let shard = stripe.combined(&repair, newcomer, &inboxes[newcomer]).unwrap();
                assert!(shard == stripe.shards[newcomer], "{scheme:?}: {lost:?}");
            }
        }
    }
}

#[test]
fn the_first_k_shards_of_the_minimum_storage_codes_are_the_data() {
    for scheme in SCHEMES {
        if let Scheme::ReedSolomon { k, .. } | Scheme::Clay { k, .. } | Scheme::Msr { k, .. } = scheme {
            let stripe = Stripe::random(scheme, &mut seeded());
            assert!(stripe.shards[..k].concat() == stripe.data, "{scheme:?}");
        }
    }
}

#[test]
fn the_table_of_the_readme_has_the_true_figures() {
    let (n, k, d, t, l) = (12, 6, 11, 2, 1);
    let schemes = [
        Scheme::ReedSolomon { n, k },
        Scheme::Clay { n, k },
        Scheme::Msr { n, k, d },
        Scheme::Mbr { n, k, d },
        Scheme::Mbcr { n, k, t },
        Scheme::SecretMsr { n, k, d, l, m: l },
        Scheme::SecretMbr { n, k, d, l },
        Scheme::SecretMbcr { n, k, t, l },
        Scheme::WeakMbr { n, k, d },
        Scheme::AontMbr { n, k, d },
    ];
    for scheme in schemes {
        let stripe = Stripe::random(scheme, &mut seeded());
        let numbers: Vec<usize> = (0..n).collect();
        let (lost, available) = numbers.split_at(most_lost(scheme));
        let inboxes = stripe.messages(|| stripe.code.plan_repair(lost, available, stripe.shard_len()).unwrap());
        let received: usize = inboxes[0].iter().map(|(_, message)| message.len()).sum();
        let stored = (n * stripe.shard_len()) as f64 / stripe.data.len() as f64;
        let name = format!("{scheme:?}").split(' ').next().unwrap().to_owned();
        let row = format!("| `{name}` | {stored:.2} | {:.2} |", received as f64 / stripe.shard_len() as f64);
        assert!(include_str!("../../README.md").contains(&row), "{row}");
    }
}
