//! The encoding speed of `regenerating-codes`, beside ISA-L and `reed-solomon-simd`. Each makes the n − k parity shards
//! from k data shards, on one core. It needs `libisal-dev`:
//!
//! `cargo run --release --manifest-path benches/codes/Cargo.toml [KIB_IN_A_SHARD]`

use std::hint::black_box;
use std::time::{Duration, Instant};

use reed_solomon_simd::ReedSolomonEncoder;
use regenerating_codes::internals::gf::Simd;
use regenerating_codes::{Code, Scheme};

const ROUNDS: usize = 15;
const TURN: Duration = Duration::from_millis(40);

#[link(name = "isal")]
unsafe extern "C" {
    fn gf_gen_cauchy1_matrix(matrix: *mut u8, rows: i32, k: i32);
    fn ec_init_tables(k: i32, parity: i32, matrix: *const u8, tables: *mut u8);
    fn ec_encode_data(len: i32, k: i32, parity: i32, tables: *const u8, data: *const *const u8, coding: *const *mut u8);
}

/// Shards that start on a cache line, as every kernel likes them.
fn shards(count: usize, len: usize) -> Vec<&'static mut [u8]> {
    let shard = |seed: usize| {
        let bytes: &mut [u8] = (0..len + 64).map(|i| (i * 7 + i / 251 + seed) as u8).collect::<Vec<u8>>().leak();
        let skip = bytes.as_ptr().addr().wrapping_neg() % 64;
        &mut bytes[skip..][..len]
    };
    (0..count).map(shard).collect()
}

/// The median GB/s of each candidate, which encodes `bytes` of data. They run in turns.
fn speeds<const N: usize>(bytes: usize, mut candidates: [&mut dyn FnMut(); N]) -> [f64; N] {
    let mut round = |_| {
        candidates.each_mut().map(|work| {
            let (started, mut count) = (Instant::now(), 0);
            while started.elapsed() < TURN {
                work();
                count += 1;
            }
            (count * bytes) as f64 / started.elapsed().as_secs_f64() / 1e9
        })
    };
    let mut rounds: Vec<[f64; N]> = (0..ROUNDS).map(&mut round).collect();
    std::array::from_fn(|i| rounds.select_nth_unstable_by(ROUNDS / 2, |a, b| a[i].total_cmp(&b[i])).1[i])
}

/// Ours, ISA-L's and that of `reed-solomon-simd`, with the same n and k and shards of about `shard_len` bytes.
fn compare(code: &Code, shard_len: usize) -> [f64; 3] {
    let (n, k) = (code.n(), code.k());
    let len = code.shard_len(code.padded_len(k * shard_len).unwrap()).unwrap();
    let data: Vec<(usize, &[u8])> = shards(k, len).into_iter().map(|shard| &*shard).enumerate().collect();
    let mut parity: Vec<(usize, &mut [u8])> = (k..).zip(shards(n - k, len)).collect();

    let (mut matrix, mut tables) = (vec![0; n * k], vec![0; 32 * k * (n - k)]);
    // SAFETY: the buffers have the sizes that ISA-L documents.
    unsafe {
        gf_gen_cauchy1_matrix(matrix.as_mut_ptr(), n as i32, k as i32);
        ec_init_tables(k as i32, (n - k) as i32, matrix[k * k..].as_ptr(), tables.as_mut_ptr());
    }
    let from: Vec<*const u8> = data.iter().map(|(_, shard)| shard.as_ptr()).collect();
    let to: Vec<*mut u8> = shards(n - k, len).into_iter().map(|shard| shard.as_mut_ptr()).collect();
    // SAFETY: there are k and n − k shards of that length.
    let mut isa_l = || unsafe {
        ec_encode_data(len as i32, k as i32, (n - k) as i32, tables.as_ptr(), from.as_ptr(), to.as_ptr());
    };

    let mut encoder = ReedSolomonEncoder::new(k, n - k, len).unwrap();
    let mut simd = || {
        data.iter().for_each(|(_, shard)| encoder.add_original_shard(shard).unwrap());
        black_box(encoder.encode().unwrap().recovery(0));
    };
    let found = speeds(k * len, [&mut || code.rebuild(&data, &mut parity).unwrap(), &mut isa_l, &mut simd]);

    let parity = parity.iter().map(|(number, shard)| (*number, &**shard));
    let last: Vec<(usize, &[u8])> = data.iter().copied().chain(parity).skip(n - k).collect();
    let mut decoded = vec![0; k * len];
    code.decode(&last, &mut decoded).unwrap();
    assert!(decoded.chunks(len).eq(data.iter().map(|(_, shard)| *shard)), "the parity does not give the data");
    found
}

fn main() {
    let kibibytes: usize = std::env::args().nth(1).map_or(1024, |text| text.parse().expect("a number of KiB"));
    println!("SIMD path: {}. Shards of {kibibytes} KiB.\n", Simd::best().name());
    println!("| GB/s of data | ours | ISA-L | reed-solomon-simd | ours against ISA-L |\n|---|---|---|---|---|");
    let shapes = [(6, 4), (12, 8), (20, 16)];
    let reed_solomon = shapes.map(|(n, k)| Scheme::ReedSolomon { n, k });
    let clay = shapes.map(|(n, k)| Scheme::Clay { n, k });
    // `Msr` needs n > d ≥ 2k − 2, so for these n it has no larger k than n / 2.
    let msr = shapes.map(|(n, _)| Scheme::Msr { n, k: n / 2, d: n - 1 });
    for scheme in [reed_solomon, clay, msr].concat() {
        let [ours, isa_l, simd] = compare(&Code::new(scheme).unwrap(), kibibytes << 10);
        println!("| `{scheme:?}` | {ours:.1} | {isa_l:.1} | {simd:.1} | {:.2} |", ours / isa_l);
    }
}
