//! Our kernel beside ISA-L and `rusty_erasure`, on dense matrices and 64 KiB rows.
//! Run it with `cargo run --release --manifest-path benches/kernel/Cargo.toml`; it needs `libisal-dev`.

#[allow(dead_code, unused_imports)]
#[path = "../../../src/code/mod.rs"]
mod code;
#[allow(dead_code, unused_imports)]
#[path = "../../../src/gf/mod.rs"]
mod gf;
#[allow(dead_code)]
#[path = "../../../src/base"]
mod base {
    pub mod set;
}

use std::time::{Duration, Instant};

use code::{Code, Have, Request, Roles};
use gf::{Gf256, Matrix, Plan, Simd};

const ROW: usize = 64 << 10;

#[link(name = "isal")]
unsafe extern "C" {
    fn gf_gen_cauchy1_matrix(matrix: *mut u8, rows: i32, k: i32);
    fn ec_init_tables(k: i32, parity: i32, matrix: *const u8, tables: *mut u8);
    fn ec_encode_data(len: i32, k: i32, parity: i32, tables: *const u8, data: *const *const u8, coding: *const *mut u8);
}

/// Rows that start on a cache line, as every kernel likes them.
fn rows(count: usize) -> Vec<&'static mut [u8]> {
    let row = |seed: usize| {
        let bytes: &mut [u8] = (0..ROW + 64).map(|i| (i * 7 + i / 251 + seed) as u8).collect::<Vec<u8>>().leak();
        let skip = bytes.as_ptr().addr().wrapping_neg() % 64;
        &mut bytes[skip..][..ROW]
    };
    (0..count).map(row).collect()
}

/// The median GB/s of each, run in turns.
fn speeds<const N: usize>(mut candidates: [(usize, &mut dyn FnMut()); N]) -> [f64; N] {
    let mut round = |_| {
        candidates.each_mut().map(|(data_rows, work)| {
            let (started, mut count) = (Instant::now(), 0);
            while started.elapsed() < Duration::from_millis(40) {
                work();
                count += 1;
            }
            (count * *data_rows * ROW) as f64 / started.elapsed().as_secs_f64() / 1e9
        })
    };
    let mut rounds: Vec<[f64; N]> = (0..15).map(&mut round).collect();
    std::array::from_fn(|i| rounds.select_nth_unstable_by(7, |a, b| a[i].total_cmp(&b[i])).1[i])
}

fn main() {
    println!("SIMD path: {}\n\n| GB/s of data | regenfs | ISA-L | rusty_erasure | against the faster |\n|---|---|---|---|---|", Simd::best().name());
    for (k, parity) in [(3, 3), (4, 2), (10, 4)] {
        let (mut matrix, mut tables) = (vec![0; (k + parity) * k], vec![0; 32 * k * parity]);
        // SAFETY: the buffers have the sizes that ISA-L documents.
        unsafe {
            gf_gen_cauchy1_matrix(matrix.as_mut_ptr(), (k + parity) as i32, k as i32);
            ec_init_tables(k as i32, parity as i32, matrix[k * k..].as_ptr(), tables.as_mut_ptr());
        }
        let plan = Plan::from_matrix(&Matrix::<Gf256>::from_rows(k, matrix[k * k..].chunks(k)));
        let coder = rusty_erasure::coder(rusty_erasure::Matrix::cauchy(k, parity).unwrap()).unwrap();
        let data: Vec<&[u8]> = rows(k).into_iter().map(|row| &*row).collect();
        let [mut ours, mut intel, mut rusty] = [(); 3].map(|()| rows(parity));
        let (from, to): (Vec<_>, Vec<_>) = (data.iter().map(|row| row.as_ptr()).collect(), intel.iter_mut().map(|row| row.as_mut_ptr()).collect());

        let code = Code::get(Request::default().resolve(6).unwrap());
        let (message, mut coded, systematic) = (rows(9), rows(9), Roles::below(3));
        let [a, b, c, default] = speeds([
            (k, &mut || plan.apply(|i| data[i], &mut ours)),
            // SAFETY: there are k and `parity` rows of that length.
            (k, &mut || unsafe { ec_encode_data(ROW as i32, k as i32, parity as i32, tables.as_ptr(), from.as_ptr(), to.as_ptr()) }),
            (k, &mut || coder.encode(&data, &mut rusty).unwrap()),
            (9, &mut || assert!(code.rebuild(Have::Roles(systematic), code.all_roles() - systematic, |i| &*message[i], &mut coded))),
        ]);
        assert!(ours == intel && ours == rusty, "the three disagree");
        println!("| Reed-Solomon {k} + {parity} | {a:.1} | {b:.1} | {c:.1} | {:.2} |", a / b.max(c));
        if k == 3 {
            println!("| the default code's parity, against that | {default:.1} | | | {:.2} |", default / b.max(c));
        }
    }
}
