//! Wrong shards and wrong messages.

use rand::RngExt;
use rand::rngs::StdRng;
use regenerating_codes::{Error, Scheme};

use crate::stripe::{SCHEMES, Stripe, seeded};

fn spoil(bytes: &mut [u8], rng: &mut StdRng) {
    bytes[rng.random_range(0..bytes.len())] ^= rng.random_range(1..=255);
}

#[test]
fn wrong_shards_are_noticed_and_named() {
    let rng = &mut seeded();
    for scheme in SCHEMES.into_iter().cycle().take(5 * SCHEMES.len()) {
        let mut stripe = Stripe::random(scheme, rng);
        let (code, numbers) = (stripe.code.clone(), stripe.shuffled(rng));
        assert_eq!(code.find_liars(&stripe.pick(&numbers)), Ok(Vec::new()));
        let mut liars = numbers[..code.max_liars(code.n()).max(1)].to_vec();
        liars.iter().for_each(|&liar| spoil(&mut stripe.shards[liar], rng));
        liars.sort_unstable();

        let enough = stripe.pick(&numbers[..code.k() + liars.len()]);
        assert_eq!(code.decode(&enough, &mut stripe.data.clone()), Err(Error::Contradiction), "{scheme:?}");
        assert_eq!(code.rebuild(&enough, &mut [(0, stripe.shards[0].clone())]), Err(Error::Contradiction));
        let expected = if scheme == Scheme::Mirror { Err(Error::TooManyLiars) } else { Ok(liars) };
        assert_eq!(code.find_liars(&stripe.pick(&numbers)), expected, "{scheme:?}");
    }
}

#[test]
fn surplus_helpers_notice_wrong_messages_and_name_half_as_many() {
    let rng = &mut seeded();
    let schemes = [
        Scheme::ReedSolomon { n: 9, k: 3 },
        Scheme::Msr { n: 10, k: 3, d: 4 },
        Scheme::Msr { n: 10, k: 2, d: 4 },
        Scheme::SecretMbr { n: 10, k: 3, d: 4, l: 1 },
    ];
    for (scheme, surplus) in schemes.into_iter().flat_map(|scheme| (1..=5).map(move |surplus| (scheme, surplus))) {
        let stripe = Stripe::random(scheme, rng);
        let numbers = stripe.shuffled(rng);
        let (lost, code) = (numbers[0], &stripe.code);
        let plan = || code.plan_checked_repair(&[lost], &numbers[1..], stripe.shard_len(), surplus).unwrap();
        let (repair, mut inbox) = (plan(), stripe.messages(plan).swap_remove(lost));
        assert!(stripe.combined(&repair, lost, &inbox).unwrap() == stripe.shards[lost]);
        assert_eq!(repair.find_liars(&inbox), Ok(Vec::new()));

        for count in 1..=surplus.div_ceil(2) {
            spoil(&mut inbox[count - 1].1, rng);
            assert_eq!(stripe.combined(&repair, lost, &inbox), Err(Error::Contradiction));
            if 2 * count > surplus {
                assert_eq!(repair.find_liars(&inbox), Err(Error::TooManyLiars), "{scheme:?} with {surplus}");
                continue;
            }
            let senders: Vec<usize> = inbox.iter().map(|message| message.0).collect();
            let (mut liars, honest) = (senders[..count].to_vec(), &senders[count..]);
            liars.sort_unstable();
            assert_eq!(repair.find_liars(&inbox), Ok(liars), "{scheme:?} with {surplus}");
            let without_them = code.plan_repair(&[lost], honest, stripe.shard_len()).unwrap();
            assert!(stripe.combined(&without_them, lost, &inbox).unwrap() == stripe.shards[lost]);
        }
    }
}
