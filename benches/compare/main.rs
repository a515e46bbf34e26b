//! `cargo bench [-- PART...]`: regenfs beside its peers on one disk, as medians and ratios.
//!
//! The parts are `peers`, `sharing`, `codes`, `rebuild`, `drives`, `spinning`, `compression`, `buckets`, `costs`,
//! `remote`, `straggler`, `growth`, `tenfold`, `million`, `scale`,
//! `segments` and `audit`. It works under `REGENFS_BENCH_DIR`, or else under Cargo's target directory. `REGENFS_BENCH_ROUNDS` sets the number of rounds.

mod buckets;
mod compression;
mod goals;
mod latency;
mod scale;
mod sharing;
mod subject;
mod tenfold;
mod work;

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};

use rand::SeedableRng;
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use subject::Subject;

type Part = (&'static str, fn(&Path));

fn rounds() -> usize {
    let parse = |text: String| text.parse::<NonZeroUsize>().expect("REGENFS_BENCH_ROUNDS must be a positive number");
    std::env::var("REGENFS_BENCH_ROUNDS").map_or(5, |text| parse(text).get())
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// Runs each of `count` candidates in turn, round after round, so that noise hits them alike. The order
/// changes, since a candidate inherits the state in which the one before left disk and memory.
fn interleaved<const N: usize>(count: usize, mut measure: impl FnMut(usize) -> [f64; N]) -> Vec<[f64; N]> {
    let (mut order, mut rng) = (Vec::from_iter(0..count), SmallRng::seed_from_u64(1));
    let mut rounds = vec![vec![[0.0; N]; count]; rounds()];
    for round in &mut rounds {
        order.shuffle(&mut rng);
        order.iter().for_each(|&i| round[i] = measure(i));
    }
    (0..count)
        .map(|i| std::array::from_fn(|figure| median(rounds.iter().map(|round| round[i][figure]).collect())))
        .collect()
}

fn peers(top: &Path) {
    let archive = work::archive(top, work::FILES);
    let subjects = [Subject::bare, Subject::mergerfs, Subject::gocryptfs, |top: &Path| Subject::regenfs(top, "")];
    let figures = interleaved(subjects.len(), |i| {
        let subject = subjects[i](top);
        let [write, read] = work::sequential(&subject, work::LARGE);
        let [reads, writes, syncs] = work::scattered(&subject);
        let [untar, list, read_tree, remove] = work::tree(&subject, &archive);
        [write, read, untar, list, read_tree, remove, reads, writes, syncs]
    });
    let names = [
        "sequential write, MB/s",
        "sequential read, MB/s",
        "untar, s",
        "`ls -lR`, s",
        "read the tree, s",
        "`rm -rf`, s",
        "random 4 KiB reads a second",
        "random 4 KiB writes a second",
        "4 KiB write and `fsync`, a second",
    ];
    println!(
        "| work | bare | mergerfs | gocryptfs | regenfs | speed against mergerfs | against gocryptfs |\n|---|---|---|---|---|---|---|"
    );
    for (row, name) in names.into_iter().enumerate() {
        let (is_time, [bare, merger, crypt, ours]) = (name.ends_with(", s"), std::array::from_fn(|i| figures[i][row]));
        let [to_merger, to_crypt] = [merger, crypt].map(|peer| if is_time { peer / ours } else { ours / peer });
        let digits = if is_time { 3 } else { 0 };
        println!(
            "| {name} | {bare:.digits$} | {merger:.digits$} | {crypt:.digits$} | {ours:.digits$} | {to_merger:.2} | {to_crypt:.2} |"
        );
    }
    let syncs = interleaved(1, |_| [work::bare_syncs(top)]);
    println!("\nsix bare 4 KiB writes and syncs side by side: {:.0} rounds a second", syncs[0][0]);
    let writes = interleaved(2, |i| {
        [if i == 0 { work::bare_shards(top) } else { work::sequential(&subjects[3](top), work::LARGE)[0] }]
    });
    println!(
        "writing our shard bytes bare: {:.0} MB/s of data; regenfs reaches {:.2} of that",
        writes[0][0],
        writes[1][0] / writes[0][0]
    );
    let subject = subjects[3](top);
    subject.sh(&format!("truncate -s {} mnt/large", work::LARGE));
    let holes = interleaved(1, |_| {
        subject.remount();
        [work::read_large(&subject)]
    });
    println!("reading a hole, which costs only what FUSE does: {:.0} MB/s", holes[0][0]);
}

fn main() {
    let wanted: Vec<String> = std::env::args().skip(1).filter(|argument| argument != "--bench").collect();
    if std::env::args().next().is_some_and(|name| name.ends_with("ssh")) {
        return latency::be_ssh(&wanted);
    }
    let base = std::env::var_os("REGENFS_BENCH_DIR").map_or(env!("CARGO_TARGET_TMPDIR").into(), PathBuf::from);
    let parts: [Part; 17] = [
        ("peers", peers),
        ("sharing", sharing::sharing),
        ("codes", goals::codes),
        ("rebuild", goals::rebuild),
        ("drives", goals::drives),
        ("spinning", goals::spinning),
        ("compression", compression::compression),
        ("buckets", buckets::buckets),
        ("costs", |_| println!("Simulated drives:\n\n{}", regenfs_simulator::drive_costs())),
        ("remote", latency::remote),
        ("straggler", latency::straggler),
        ("growth", goals::growth),
        ("tenfold", tenfold::tenfold),
        ("million", goals::million),
        ("scale", scale::simulated),
        ("segments", scale::on_directories),
        ("audit", scale::audit),
    ];
    assert!(
        wanted.iter().all(|name| parts.iter().any(|part| part.0 == name)),
        "the parts are {:?}",
        parts.map(|part| part.0)
    );
    for (name, part) in parts.into_iter().filter(|part| wanted.is_empty() || wanted.iter().any(|name| name == part.0)) {
        println!("\n## {name}\n");
        part(tempfile::tempdir_in(&base).expect("cannot make a directory").path());
    }
}
