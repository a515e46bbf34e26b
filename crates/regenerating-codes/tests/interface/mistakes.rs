//! Bad parameters, numbers and lengths.

use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use regenerating_codes::{Code, Error, Scheme};

use crate::stripe::{SCHEMES, Stripe, random_bytes, seeded};

#[test]
fn each_mistake_has_its_error() {
    let stripe = Stripe::random(Scheme::Msr { n: 6, k: 3, d: 5 }, &mut seeded());
    let (code, len, mut data) = (&stripe.code, stripe.shard_len(), stripe.data.clone());
    let rule = |scheme| Code::new(scheme).unwrap_err().to_string();
    assert!(rule(Scheme::Msr { n: 6, k: 4, d: 5 }).contains("2k - 2 <= d"));
    assert!(rule(Scheme::ReedSolomon { n: 256 + 6, k: 4 }).contains("3 to 32"));
    assert!(rule(Scheme::SecretMbr { n: 6, k: 3, d: 5, l: 0 }).contains("l >= 1"));
    assert_eq!(code.shard_len(100), Err(Error::Unaligned { len: 100, unit: 576 }));
    assert_eq!(code.padded_len(usize::MAX), Err(Error::TooLong));
    assert_eq!(code.shard_len(usize::MAX / 576 * 576), Err(Error::TooLong));
    assert_eq!(code.decode(&stripe.pick(&[0, 1]), &mut data), Err(Error::TooFew { needed: 3, given: 2 }));
    assert_eq!(code.decode(&stripe.pick(&[0, 1, 1]), &mut data), Err(Error::Shard(1)));
    assert_eq!(code.find_liars(&stripe.pick(&[0, 1, 2])), Err(Error::TooFew { needed: 4, given: 3 }));
    assert_eq!(code.plan_repair(&[0], &[1, 2, 3, 4], len).unwrap_err(), Error::TooFew { needed: 5, given: 4 });
    assert_eq!(code.plan_repair(&[0], &[0, 2, 3, 4, 5], len).unwrap_err(), Error::Shard(0));
    assert!(matches!(code.plan_repair(&[0, 1], &[2, 3, 4, 5], len), Err(Error::Repair(_))));

    let plan = || code.plan_repair(&[0], &[1, 2, 3, 4, 5], len).unwrap();
    let mut inbox = stripe.messages(plan).swap_remove(0);
    inbox.retain(|message| message.0 != 2);
    assert_eq!(stripe.combined(&plan(), 0, &inbox), Err(Error::MissingMessage(2)));

    let secret = Code::new(Scheme::SecretMbr { n: 3, k: 2, d: 2, l: 1 }).unwrap();
    let without_randomness = secret.encode(&[0; 64], &[], &mut [[0; 128]; 3]);
    assert_eq!(without_randomness, Err(Error::Length { what: "the random bytes", expected: 128, given: 0 }));
}

#[test]
fn no_parameters_cause_a_panic() {
    let (rng, mut made) = (&mut seeded(), 0);
    for _ in 0..30_000 {
        let mut number = |top: usize| match rng.random_range(0..30) {
            0 => *[32, 33, 255, 256, 259, usize::MAX].choose(rng).unwrap(),
            _ => rng.random_range(0..=top),
        };
        let (n, k, d, t, l, m) = (number(9), number(6), number(9), number(4), number(3), number(3));
        let schemes = [
            Scheme::ReedSolomon { n, k },
            Scheme::Clay { n, k },
            Scheme::Msr { n, k, d },
            Scheme::Mbr { n, k, d },
            Scheme::Mbcr { n, k, t },
            Scheme::SecretMsr { n, k, d, l, m },
            Scheme::SecretMbr { n, k, d, l },
            Scheme::SecretMbcr { n, k, t, l },
            Scheme::WeakMbr { n, k, d },
            Scheme::AontMbr { n, k, d },
        ];
        if let Ok(code) = Code::new(*schemes.choose(rng).unwrap()) {
            assert!(code.n() == n && code.k() == k && k <= code.d() && code.d() < n);
            made += 1;
        }
    }
    assert!(made > 1000, "{made}");
}

/// Mostly `right`.
fn about(right: usize, rng: &mut StdRng) -> usize {
    let wrong = [0, 1, right.saturating_sub(1), right + 1, 2 * right, 64];
    if rng.random_ratio(1, 12) { *wrong.choose(rng).unwrap() } else { right }
}

#[test]
fn no_numbers_lengths_or_bytes_cause_a_panic() {
    let rng = &mut seeded();
    for scheme in SCHEMES {
        let stripe = Stripe::random(scheme, rng);
        let (code, len, mut outcomes) = (&stripe.code, stripe.shard_len(), Vec::new());
        let buffer = |right: usize, rng: &mut StdRng| random_bytes(about(right, rng), rng);
        for _ in 0..100 {
            let numbers: Vec<usize> = stripe.shuffled(rng).into_iter().map(|number| about(number, rng)).collect();
            let (first, rest) = numbers.split_at(about(1, rng).min(code.n()));
            let count = rng.random_range(0..=code.n());
            let mut shards: Vec<_> = numbers[..count].iter().map(|&number| (number, buffer(len, rng))).collect();
            let mut blank: Vec<Vec<u8>> = (0..about(code.n(), rng)).map(|_| buffer(len, rng)).collect();
            let random = buffer(code.random_len(stripe.data.len()).unwrap(), rng);
            outcomes.push(code.encode(&buffer(stripe.data.len(), rng), &random, &mut blank));
            outcomes.push(code.decode(&shards, &mut buffer(stripe.data.len(), rng)));
            outcomes.push(code.find_liars(&shards).map(drop));
            outcomes.push(code.rebuild(&stripe.pick(&stripe.shuffled(rng)), &mut shards));
            assert!(code.max_liars(about(count, rng)) < code.n());

            let surplus = *[0, 0, 0, 1, 2, usize::MAX].choose(rng).unwrap();
            let Ok(repair) = code.plan_checked_repair(first, rest, about(len, rng), surplus) else { continue };
            let mut inbox = Vec::new();
            for planned in repair.transfers().iter().chain(repair.exchanges()) {
                let (mut transfer, mut message) = (planned.clone(), buffer(planned.len, rng));
                transfer.len = about(transfer.len, rng);
                let read = buffer(transfer.reads.iter().map(|range| range.len()).sum(), rng);
                outcomes.push(repair.help(&transfer, &read, &mut message));
                outcomes.push(repair.exchange(&transfer, &inbox, &mut message));
                inbox.push((about(transfer.from, rng), message));
            }
            outcomes.push(repair.combine(about(first[0], rng), &inbox, &mut buffer(len, rng)));
            outcomes.push(repair.find_liars(&inbox).map(drop));
        }
        assert!(outcomes.iter().any(Result::is_ok) && outcomes.iter().any(Result::is_err), "{scheme:?}");
    }
}

#[test]
fn a_shard_of_the_wrong_length_is_named_wherever_it_stands() {
    let code = Code::new(Scheme::ReedSolomon { n: 6, k: 2 }).unwrap();
    for short in 0..6 {
        let shards: Vec<_> = (0..6).map(|number| (number, vec![0; 64 - usize::from(number == short)])).collect();
        assert_eq!(code.find_liars(&shards), Err(Error::LengthOf { shard: short, expected: 64, given: 63 }));
    }
}
