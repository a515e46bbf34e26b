//! The papers' figures and tables, reproduced by the constructions that ship.

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::liars::{self, Points};
use super::linear::Linear;
use super::product_matrix::{mbr, msr, msr_psi};
use super::*;
use crate::gf::{Field, Matrix, Prime};

type F13 = Prime<13>;

const SHAH_POINTS: [u8; 7] = [0, 1, 3, 2, 6, 5, 4];

fn shah_psi() -> Matrix<F13> {
    Matrix::vandermonde(&SHAH_POINTS, 4)
}

/// Each node's symbols as the figures write them, with one letter for each message symbol.
fn figure<F: Field>(code: &Linear<F>, names: &str) -> Vec<String> {
    let term = |(&factor, name): (&u8, char)| match factor {
        0 => None,
        1 => Some(name.to_string()),
        _ => Some(format!("{factor}{name}")),
    };
    let symbols: Vec<String> = code
        .generator
        .rows()
        .map(|row| row.iter().zip(names.chars()).filter_map(term).collect::<Vec<_>>().join("+"))
        .collect();
    symbols.chunks(code.alpha).map(|node| node.join(" ")).collect()
}

fn params(family: Family, [n, k, d, l]: [u8; 4]) -> Params {
    Params { family, n, k, d, l, m: 0 }.check().unwrap()
}

#[test]
fn shah_figure_6_is_the_plain_msr_code() {
    let expected = [
        "a b",
        "a+b+d+e b+c+e+f",
        "a+3b+9d+e b+3c+9e+f",
        "a+2b+4d+8e b+2c+4e+8f",
        "a+6b+10d+8e b+6c+10e+8f",
        "a+5b+12d+8e b+5c+12e+8f",
        "a+4b+3d+12e b+4c+3e+12f",
    ];
    assert_eq!(figure(&msr(&shah_psi(), 0, (0, 0)), "abcdef"), expected);
}

#[test]
fn shah_figure_8_is_its_systematic_form() {
    let expected = [
        "a b",
        "c d",
        "e f",
        "6a+8b+2c+6e 6a+4b+3c+11d+4e+10f",
        "6a+4b+11c+10e 3a+5b+8c+9d+2e+12f",
        "6a+9b+c+7e 10a+7b+5c+3d+11e+5f",
        "2a+4b+5c+7e 3a+b+8c+3d+2e+9f",
    ];
    assert_eq!(figure(&msr(&shah_psi(), 0, (0, 0)).systematic(), "abcdef"), expected);
}

#[test]
fn shah_figure_9_is_that_code_shortened() {
    let expected =
        ["a b", "c d", "2a+6c 3a+11b+4c+10d", "11a+10c 8a+9b+2c+12d", "a+7c 5a+3b+11c+5d", "5a+7c 8a+3b+2c+9d"];
    assert_eq!(figure(&msr(&shah_psi(), 1, (0, 0)).systematic(), "abcd"), expected);
}

#[test]
fn shah_figure_11_is_the_secret_code() {
    let expected = [
        "r s",
        "b+c+r+s a+c+d+s",
        "9b+c+r+3s 3a+9c+d+s",
        "4b+8c+r+2s 2a+4c+8d+s",
        "10b+8c+r+6s 6a+10c+8d+s",
        "12b+8c+r+5s 5a+12c+8d+s",
        "3b+12c+r+4s 4a+3c+12d+s",
    ];
    assert_eq!(figure(&msr(&shah_psi(), 0, (1, 0)), "abcdrs"), expected);
}

#[test]
fn shah_example_4_repairs_node_2_past_any_one_liar() {
    let (code, lost) = (msr(&shah_psi(), 0, (0, 0)), Role(1));
    let points = Points { xs: SHAH_POINTS.to_vec(), zeroed: 0 };
    let helpers = Roles::below(7) - Roles::of(lost);
    let honest: Vec<(Role, u8)> =
        helpers.iter().map(|h| (h, code.sent(h, lost).times_vector(&[3, 1, 4, 1, 5, 9])[0])).collect();
    for liar in 0..6 {
        let mut sent = honest.clone();
        sent[liar].1 = F13::add(sent[liar].1, 7);
        assert_eq!(liars::among_helpers::<F13>(&points, 4, &sent), Some(Roles::of(sent[liar].0)));
    }
}

#[test]
fn shah_figure_2_hides_its_symbol_from_each_node() {
    let code = mbr(&Matrix::<Prime<3>>::vandermonde(&[1, 2, 0], 2), 2, |row| row < 1);
    assert_eq!(figure(&code, "ars"), ["r+s a+s", "r+2s 2a+s", "r s"]);
    assert!(Roles::below(3).iter().all(|role| code.shard(role).pick_columns(1..3).rank() == 2));
}

#[test]
fn shah_figures_3_and_4_repair_node_1_from_any_two_honest_helpers() {
    let psi = Matrix::<Prime<5>>::from_rows(2, [[1, 0], [0, 1], [1, 1], [1, 2], [1, 3]]);
    let code = mbr(&psi, 2, |_| false);
    assert_eq!(figure(&code, "abc"), ["a b", "b c", "a+b b+c", "a+2b b+2c", "a+3b b+3c"]);
    // Any two of the four determine the node, so the four are at distance 3 and outvote one liar.
    for pair in (Roles::below(5) - Roles::of(Role(0))).subsets(2) {
        let sent = Matrix::from_rows(3, pair.iter().map(|helper| code.sent(helper, Role(0)).row(0).to_vec()));
        assert!(sent.express(&code.shard(Role(0))).is_some());
    }
}

#[test]
fn liu_example_1_places_and_hides_the_keys() {
    let psi = Matrix::<Prime<7>>::vandermonde(&[1, 2, 3, 4, 5, 6], 4);
    let code = mbr(&psi, 3, |row| row == 2);
    let (p, k) = ([1, 2, 3, 4, 5, 6, 0], [3, 5]);
    let m = [[p[0], p[1], p[2], p[5]], [p[1], p[3], p[4], p[6]], [p[2], p[4], k[0], k[1]], [p[5], p[6], k[1], 0]];
    let expected: Vec<u8> = psi.times(&Matrix::from_rows(4, m)).rows().flatten().copied().collect();
    assert_eq!(code.generator.times_vector(&[&p[..], &k[..]].concat()), expected);
    for spies in Roles::below(6).subsets(2) {
        assert_eq!(code.rows(spies).pick_columns(0..7).rank(), code.rows(spies).rank());
    }
    let weak = params(Family::WeakMbr, [6, 3, 4, 0]);
    assert_eq!((weak.symbols(), weak.data_symbols()), (9, 7));
}

#[test]
fn liu_rates_are_95_percent_against_under_20_for_perfect_secrecy() {
    let rate = |params: Params| (params.data_symbols(), params.symbols());
    assert_eq!(rate(params(Family::WeakMbr, [15, 10, 13, 0])), (81, 85));
    assert_eq!(rate(params(Family::Mbr, [15, 10, 13, 7])), (15, 85));
    assert_eq!(rate(params(Family::Mbr, [6, 3, 4, 2])), (2, 9));
}

#[test]
fn koyluoglu_table_1_is_what_cooperative_repair_moves() {
    // n, k, ℓ, t; then γ / Mˢ in ten-thousandths, M and Mˢ.
    let table: [([u8; 4], [usize; 3]); 13] = [
        ([4, 2, 0, 1], [6000, 10, 10]),
        ([4, 2, 0, 2], [6250, 8, 8]),
        ([4, 2, 1, 1], [15000, 10, 4]),
        ([4, 2, 1, 2], [16667, 8, 3]),
        ([4, 3, 0, 1], [5000, 12, 12]),
        ([4, 3, 1, 1], [10000, 12, 6]),
        ([4, 3, 2, 1], [30000, 12, 2]),
        ([5, 2, 0, 1], [5714, 14, 14]),
        ([5, 2, 0, 2], [5833, 12, 12]),
        ([5, 2, 0, 3], [6000, 10, 10]),
        ([5, 2, 1, 1], [13333, 14, 6]),
        ([5, 2, 1, 2], [14000, 12, 5]),
        ([5, 2, 1, 3], [15000, 10, 4]),
    ];
    for ([n, k, l, t], expected) in table {
        let code = RowCode::new(params(Family::Mbcr, [n, k, n - t, l]));
        let lost = Roles::below(t.into());
        let how = code.regeneration(lost, code.all_roles() - lost, 0).unwrap();
        assert!(how.helpers.iter().all(|helper| helper.projection.height() == 2 * lost.len()));
        let (gamma, secure) = ((how.rows_sent() + how.exchanged) / lost.len(), code.params().data_symbols());
        let normalized = (1e4 * gamma as f64 / secure as f64).round() as usize;
        assert_eq!([normalized, code.generator().unwrap().rank(), secure], expected);
    }
}

/// How often random errors in the last `lying` rows of `seen`, `unit` rows a liar, go unnoticed.
fn miss_rate(seen: &Matrix<F13>, liars: usize, unit: usize) -> f64 {
    const TRIALS: usize = 300_000;
    let projection = seen.express(seen).unwrap();
    let mut rng = StdRng::seed_from_u64(13);
    let missed = (0..TRIALS).filter(|_| {
        let mut errors = vec![0; seen.height()];
        for error in errors.rchunks_mut(unit).take(liars) {
            while error.iter().all(|&e| e == 0) {
                error.iter_mut().for_each(|e| *e = rng.random_range(0..13));
            }
        }
        projection.times_vector(&errors) == errors
    });
    missed.count() as f64 / TRIALS as f64
}

#[test]
fn li_detection_in_repair_misses_about_one_in_q() {
    let code = msr(&shah_psi(), 0, (0, 0));
    let sent = Matrix::from_rows(6, (1..=5).map(|helper| code.sent(Role(helper), Role(0)).row(0).to_vec()));
    assert_eq!(miss_rate(&sent, 1, 1), 0.0);
    // Theorem 1 says 1/q. Two non-zero errors cancel a little more often: 1/(q − 1).
    assert!((miss_rate(&sent, 2, 1) - 1.0 / 12.0).abs() < 0.002);
    assert!((miss_rate(&sent, 5, 1) - 1.0 / 13.0).abs() < 0.002);
}

#[test]
fn li_detection_in_reading_misses_about_one_in_q_to_the_alpha() {
    let seen = msr(&shah_psi(), 0, (0, 0)).rows(Roles::below(4));
    assert_eq!(miss_rate(&seen, 1, 2), 0.0);
    assert!((miss_rate(&seen, 4, 2) * 169.0 - 1.0).abs() < 0.1);
    // Theorem 2 says q^(−2(α − 1)), which is q^(−α) only for α = 2. With α = 3 it is 13 times too low.
    let seen = msr(&msr_psi::<F13>(&[1, 2, 3, 4, 5], 3), 0, (0, 0)).generator;
    assert!((miss_rate(&seen, 5, 3) * 2197.0 - 1.0).abs() < 0.3);
}

#[test]
fn li_table_1_follows_from_the_secret_codes_sizes() {
    let (n, d, alpha, b) = (25.0, 20.0, 10.0f64, 110.0);
    let kept = |l: u8| params(Family::Msr, [25, 11, 20, l]).data_symbols() as f64 / b;
    let row = |ratio: &dyn Fn(f64) -> f64| (0..10).map(|l| (100.0 * ratio(kept(l))).round() as u32).collect::<Vec<_>>();
    let encoding = 2.0 * n * d * alpha;
    let decoding = 14.0 / 3.0 * alpha.powi(3) + 6.5 * alpha.powi(2) + 4.5 * alpha;
    assert_eq!(row(&|kept| kept * (3.0 * b + encoding) / encoding), [103, 94, 85, 75, 66, 56, 47, 38, 28, 19]);
    assert_eq!(row(&|kept| kept), [100, 91, 82, 73, 64, 55, 45, 36, 27, 18]);
    assert_eq!(row(&|kept| kept * (3.0 * b + decoding) / decoding), [106, 97, 87, 77, 68, 58, 48, 39, 29, 19]);
    assert_eq!(row(&|kept| 1.0 - kept), [0, 9, 18, 27, 36, 45, 55, 64, 73, 82]);
}
