//! What every code promises, checked on bytes through the engine that ships.

use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};

use super::code::Shape;
use super::*;
use crate::gf::{Gf256, Matrix};
use crate::set::Small;

struct Stripe {
    data: Vec<u8>,
    rows: Vec<Vec<u8>>,
}

fn encode(code: &RowCode, mut message: Vec<u8>) -> Stripe {
    let params = code.params();
    let slice = message.len() / params.symbols();
    let data = message[..params.data_symbols() * slice].to_vec();
    let mut rows = vec![vec![0; slice]; params.rows()];
    code.encode(&mut message, &mut rows.iter_mut().map(|row| &mut row[..]).collect::<Vec<_>>());
    Stripe { data, rows }
}

fn random_stripe(code: &RowCode, rng: &mut StdRng) -> Stripe {
    encode(code, (0..code.params().symbols() * code.params().quantum()).map(|_| rng.random()).collect())
}

fn pick(from: Roles, size: usize, rng: &mut StdRng) -> Roles {
    let mut roles: Vec<Role> = from.iter().collect();
    roles.shuffle(rng);
    roles.into_iter().take(size).collect()
}

/// All subsets in a small code, a seeded few in a large one.
fn sets(code: &RowCode, from: Roles, size: usize, rng: &mut StdRng) -> Vec<Roles> {
    if code.params().n <= 8 { from.subsets(size).collect() } else { (0..2).map(|_| pick(from, size, rng)).collect() }
}

/// Every code with n ≤ 8, and for each larger n one of each of two families.
fn for_each_code(test: impl Fn(&RowCode, &mut StdRng)) {
    const SEED: u64 = 20_261_221;
    println!("seed {SEED}");
    let mut rng = StdRng::seed_from_u64(SEED);
    let mut all: Vec<Params> = (3..=8).flat_map(Params::all).collect();
    for n in 9..=32 {
        for family in [n, n + 2].map(|i| Family::ALL[i % Family::ALL.len()]) {
            all.extend(Params::all(n).filter(|params| params.family == family).collect::<Vec<_>>().choose(&mut rng));
        }
    }
    all.into_iter().for_each(|params| test(&RowCode::new(params), &mut rng));
}

fn code(family: Family, n: u8, k: u8, d: u8) -> RowCode {
    RowCode::new(Params { family, n, k, d, l: 0, m: 0 }.check().unwrap())
}

fn regenerate(code: &RowCode, how: &Regeneration, rows: &[Vec<u8>]) -> (Vec<Vec<u8>>, Vec<Vec<u8>>) {
    let (alpha, len) = (code.params().alpha(), rows[0].len());
    let sent: Vec<Vec<u8>> = how
        .helpers
        .iter()
        .flat_map(|helper| helper.plan.compute(len, |i| &rows[helper.role.index() * alpha + i]))
        .collect();
    (how.plan.compute(len, |i| &sent[i]), sent)
}

#[test]
fn any_k_shards_decode() {
    for_each_code(|code, rng| {
        let (params, stripe) = (code.params(), random_stripe(code, rng));
        for have in sets(code, code.all_roles(), params.k(), rng) {
            let decoder = code.decoder(Have::Roles(have), 0..params.data_symbols()).unwrap();
            assert!(decoder.reads().iter().all(|&row| have.contains(code.role_of(row))));
            let mut data = vec![0; stripe.data.len()];
            decoder.run(|row| &stripe.rows[row], &mut data);
            assert!(data == stripe.data, "{params} from {have:?}");
        }
    });
}

#[test]
fn any_d_helpers_repair_exactly_with_the_traffic_of_the_formula() {
    for_each_code(|code, rng| {
        let (params, stripe) = (code.params(), random_stripe(code, rng));
        for lost in sets(code, code.all_roles(), params.t(), rng) {
            let expected: Vec<Vec<u8>> = code.rows_of(lost).map(|row| stripe.rows[row].clone()).collect();
            for helpers in sets(code, code.all_roles() - lost, params.d(), rng) {
                let how = code.regeneration(lost, helpers, 0).unwrap();
                assert!(regenerate(code, &how, &stripe.rows).0 == expected, "{params}: {lost:?} from {helpers:?}");
                assert_eq!(how.rows_sent() + how.exchanged, params.t() * params.repair_symbols(), "{params}");
            }
        }
    });
}

#[test]
fn fewer_than_d_helpers_cannot_regenerate() {
    for_each_code(|code, _| {
        let willing = (code.all_roles() - Roles::below(1)).first(code.params().d() - 1);
        assert!(code.regeneration(Roles::below(1), willing, 0).is_none());
    });
}

#[test]
fn mbcr_also_repairs_fewer_than_t_with_minimum_traffic() {
    let code = code(Family::Mbcr, 7, 3, 4);
    let stripe = random_stripe(&code, &mut StdRng::seed_from_u64(1));
    for lost in code.all_roles().subsets(1).chain(code.all_roles().subsets(2)) {
        let how = code.regeneration(lost, code.all_roles() - lost, 0).unwrap();
        let expected: Vec<Vec<u8>> = code.rows_of(lost).map(|row| stripe.rows[row].clone()).collect();
        assert_eq!(regenerate(&code, &how, &stripe.rows).0, expected);
        assert_eq!(how.rows_sent() + how.exchanged, expected.len());
    }
}

/// What is seen says nothing of the data if and only if the random columns alone give its rank.
fn hides(seen: &Matrix<Gf256>, data_columns: usize) -> bool {
    seen.rank() == seen.pick_columns(data_columns..seen.width()).rank()
}

#[test]
fn any_l_shards_learn_nothing_and_one_more_learns_something() {
    for_each_code(|code, rng| {
        let params = code.params();
        let (Shape::Linear(linear), true) = (&code.shape, params.l > 0) else { return };
        let secret = |seen: &Matrix<Gf256>| match params.family {
            // A Moore matrix on independent points is invertible, so the random coefficients hide
            // as many independent evaluations as there are of them. The next test checks that.
            Family::Mbcr => seen.rank() <= params.symbols() - params.data_symbols(),
            _ => hides(seen, params.data_symbols()),
        };
        for spies in sets(code, code.all_roles(), params.l.into(), rng) {
            for watchers in sets(code, spies, params.m.into(), rng) {
                let mut seen = linear.rows(spies);
                for watcher in watchers.iter() {
                    (code.all_roles() - Roles::of(watcher))
                        .iter()
                        .for_each(|helper| seen.append(&linear.sent(helper, watcher)));
                }
                assert!(secret(&seen), "{params} leaks to {spies:?}");
            }
        }
        for spies in sets(code, code.all_roles(), usize::from(params.l) + 1, rng) {
            let mut seen = linear.rows(spies);
            for watcher in spies.first(params.m.into()).iter() {
                (code.all_roles() - Roles::of(watcher))
                    .iter()
                    .for_each(|helper| seen.append(&linear.sent(helper, watcher)));
            }
            assert!(!secret(&seen), "{params} hides from {spies:?}");
        }
    });
}

#[test]
fn secret_mbcr_passes_the_rank_test_on_its_precoded_bytes() {
    let mut rng = StdRng::seed_from_u64(3);
    let secret = |params: &Params| params.family == Family::Mbcr && params.l > 0;
    let large = Params { family: Family::Mbcr, n: 8, k: 3, d: 6, l: 1, m: 0 };
    for params in (3..=5).flat_map(Params::all).filter(secret).chain([large]) {
        let (code, m) = (RowCode::new(params), params.quantum());
        let bytes = params.symbols() * m;
        let responses = (0..bytes).map(|i| encode(&code, (0..bytes).map(|j| u8::from(i == j)).collect()).rows.concat());
        let generator = Matrix::<Gf256>::from_rows(params.rows() * m, responses).transpose();
        for size in [params.l, params.l + 1] {
            for spies in sets(&code, code.all_roles(), size.into(), &mut rng).into_iter().take(10) {
                let seen = generator.pick_rows(code.rows_of(spies).flat_map(|row| row * m..(row + 1) * m));
                assert_eq!(hides(&seen, params.data_symbols() * m), size == params.l, "{params}: {spies:?}");
            }
        }
    }
}

/// Spoils whole shards, or single bytes in different places.
fn forge(code: &RowCode, rows: &mut [Vec<u8>], liars: Roles, rng: &mut StdRng) {
    for liar in liars.iter() {
        let own: Vec<usize> = code.rows_of(Roles::of(liar)).collect();
        if rng.random() {
            own.iter().for_each(|&row| rows[row].iter_mut().for_each(|byte| *byte ^= rng.random_range(1..=255)));
        } else {
            rows[*own.choose(rng).unwrap()][rng.random_range(0..3)] ^= rng.random_range(1..=255);
        }
    }
}

#[test]
fn liars_are_named_while_twice_their_number_and_the_losses_fit_n_minus_k() {
    for_each_code(|code, rng| {
        let params = code.params();
        let searched = matches!(params.family, Family::Mbcr | Family::Clay);
        for lost in (0..params.can_lose()).filter(|&lost| params.n <= 8 || (lost < 2 && (!searched || params.n <= 12)))
        {
            let present = pick(code.all_roles(), params.n() - lost, rng);
            let liars = pick(present, params.locatable(present.len()), rng);
            let mut rows = random_stripe(code, rng).rows;
            forge(code, &mut rows, liars, rng);
            assert_eq!(code.find_liars(present, |row| &rows[row]), Some(liars), "{params} with {present:?}");

            if 2 * liars.len() < present.len() - params.k() {
                forge(code, &mut rows, pick(present - liars, 1, rng), rng);
                assert_eq!(code.find_liars(present, |row| &rows[row]), None, "{params} guessed with {present:?}");
            }
        }
    });
}

#[test]
fn surplus_helpers_detect_a_liar_and_twice_as_many_name_it() {
    let mut rng = StdRng::seed_from_u64(5);
    for code in [code(Family::Msr, 7, 3, 4), code(Family::Msr, 8, 2, 5), code(Family::Mbr, 7, 3, 4)] {
        let (lost, liar) = (Roles::of(Role(1)), Role(3));
        let how = code.regeneration(lost, code.all_roles() - lost, 2).unwrap();
        let mut rows = random_stripe(&code, &mut rng).rows;
        let alarm =
            |made: &[Vec<u8>]| (0..64).find(|&at| made[code.params().alpha()..].iter().any(|check| check[at] != 0));
        assert_eq!(alarm(&regenerate(&code, &how, &rows).0), None);

        code.rows_of(Roles::of(liar)).for_each(|row| rows[row].iter_mut().for_each(|byte| *byte = rng.random()));
        let (made, sent) = regenerate(&code, &how, &rows);
        let at = alarm(&made).unwrap();
        let bytes: Vec<(Role, u8)> =
            how.helpers.iter().zip(&sent).map(|(helper, row)| (helper.role, row[at])).collect();
        assert_eq!(code.lying_helpers(&bytes), Some(Roles::of(liar)));
    }
}

#[test]
fn the_default_code_is_sparse_and_repairs_half_its_roles_by_transfer() {
    for (n, multiplications) in [(4, 3), (6, 5), (8, 7), (12, 11), (32, 31)] {
        let code = code(Family::Msr, n, n / 2, n - 1);
        assert_eq!(code.encoder().multiplications(), multiplications * code.params().symbols());
        let reads = |role: Role| {
            let how = code.regeneration(Roles::of(role), code.all_roles() - Roles::of(role), 0).unwrap();
            how.helpers.iter().map(|helper| helper.plan.reads().len()).sum::<usize>()
        };
        assert_eq!(
            code.all_roles().iter().filter(|&role| reads(role) == code.params().d()).count(),
            usize::from(n / 2)
        );
    }
}
