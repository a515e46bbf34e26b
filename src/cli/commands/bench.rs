//! `bench`: the speed of each code on six backings and one core, one column of a segment at a time.

use std::hint::black_box;
use std::time::{Duration, Instant};

use regenfs_engine::backing::SegmentId;
use regenfs_engine::base::error::Result;
use regenfs_engine::base::set::Small;
use regenfs_engine::code::gf::Simd;
use regenfs_engine::code::{Family, Have, Params, Roles, code_for};
use regenfs_engine::crypto::{Entropy, Keyring, SecretKey};
use regenfs_engine::pool::{Descriptor, Purpose, Stripe};

use crate::cli::rendering::output::say;
use crate::cli::rendering::table::columns;

const ROUNDS: usize = 5;
const ROUND: Duration = Duration::from_millis(25);

/// GB/s in the best round, since noise only ever slows one down.
fn speed(bytes: usize, mut work: impl FnMut()) -> f64 {
    let round = |_| {
        let (started, mut count) = (Instant::now(), 0);
        while started.elapsed() < ROUND {
            work();
            count += 1;
        }
        (count * bytes) as f64 / started.elapsed().as_secs_f64() / 1e9
    };
    (0..ROUNDS).map(round).fold(0.0, f64::max)
}

/// Encode and decode count data bytes; repair counts the bytes rebuilt.
fn measure(params: Params) -> [f64; 3] {
    let code = code_for(params);
    let slice =
        Descriptor::new(SegmentId::default(), params, Purpose::Data, Descriptor::capacity(params)).slice as usize;
    let (data_len, alpha) = (params.data_symbols() * slice, params.alpha());
    let (mut message, mut rows) = (vec![0; params.symbols() * slice], vec![vec![0; slice]; params.rows()]);
    Entropy::System.fill(&mut message);
    let encode = speed(data_len, || {
        Entropy::System.fill(&mut message[data_len..]);
        code.encode(&mut message, &mut rows.iter_mut().map(Vec::as_mut_slice).collect::<Vec<_>>());
    });

    let last = code.all_roles() - Roles::below(params.can_lose());
    let decoder = code.decoder(Have::Roles(last), 0..params.data_symbols()).expect("any k shards decode");
    let decode = speed(data_len, || decoder.run(|row| &rows[row], black_box(&mut message[..data_len])));

    let lost = Roles::below(params.t());
    let how = code.regeneration(lost, code.all_roles() - lost, 0).expect("all others can help");
    let (mut sent, mut made) = (vec![0; how.rows_sent() * slice], vec![0; lost.len() * alpha * slice]);
    let repair = speed(made.len(), || {
        let mut outputs = sent.chunks_mut(slice);
        for helper in &how.helpers {
            let mut outputs: Vec<&mut [u8]> = outputs.by_ref().take(helper.projection.height()).collect();
            helper.plan.apply(|row| &rows[helper.role.index() * alpha + row], &mut outputs);
        }
        how.plan.apply(
            |row| &sent[row * slice..][..slice],
            &mut black_box(&mut made).chunks_mut(slice).collect::<Vec<_>>(),
        );
    });
    [encode, decode, repair]
}

/// GB/s of data that one core encrypts, encodes and tags for a pool with this code.
pub fn speed_of_sealing(params: Params) -> f64 {
    let payload = vec![0; 256 << 10];
    let descriptor = Descriptor::new(SegmentId::first_with(1), params, Purpose::Data, payload.len());
    let keys = Stripe::keys_for(&Keyring::first(SecretKey::generate(&Entropy::System)), &descriptor).into();
    let stripe = Stripe { descriptor, code: code_for(params), keys };
    speed(payload.len(), || _ = black_box(stripe.encode_and_digest(&payload, &Entropy::System)))
}

pub fn bench() -> Result<u8> {
    use Family::*;
    say(format_args!("SIMD path: {}\n", Simd::best().name()))?;
    let codes = [
        (Msr, 3, 5, 0),
        (Clay, 4, 5, 0),
        (Mbr, 3, 5, 0),
        (WeakMbr, 3, 5, 0),
        (AontMbr, 3, 5, 0),
        (Mbcr, 3, 4, 0),
        (Msr, 3, 5, 1),
        (Mbr, 3, 5, 1),
        (Mbcr, 3, 4, 1),
    ];
    let row = |(family, k, d, l): (Family, u8, u8, u8)| {
        let params = Params { family, n: 6, k, d, l, m: 0 };
        [params.to_string()].into_iter().chain(measure(params).map(|speed| format!("{speed:.2}"))).collect()
    };
    let heading = ["GB/s on one core", "encode", "decode", "repair"].map(str::to_owned).to_vec();
    say(columns(&[heading].into_iter().chain(codes.map(row)).collect::<Vec<_>>(), 1).join("\n"))?;

    let mut bytes = vec![0; 8192];
    let random = speed(bytes.len(), || Entropy::System.fill(&mut bytes));
    let hash = speed(bytes.len(), || blake3::Hasher::new().update(&bytes).finalize_xof().fill(&mut bytes));
    say(format_args!(
        "\nDecoding is from the last k shards. Random source: {random:.2} GB/s. Hash chain: {hash:.2} GB/s."
    ))?;
    Ok(0)
}
