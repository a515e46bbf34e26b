//! Pools with very many segments: 50 TB on simulated drives, and 100,000 small segments on real directories.

use std::path::Path;

use crate::subject::Subject;
use crate::work::seconds;

pub fn simulated(top: &Path) {
    let measure = |divisor| regenfs_simulator::large_pool(tempfile::tempdir_in(top).unwrap().path(), divisor);
    let [tenth, whole] = [10, 1].map(measure);
    println!("Simulated drives:\n\n| work | 5 TB | 50 TB |\n|---|---|---|");
    for ((name, tenth), (_, whole)) in tenth.into_iter().zip(whole) {
        let [tenth, whole] = [tenth, whole].map(|figure| (figure * 100.0).round() / 100.0);
        println!("| {name} | {tenth} | {whole} |");
    }
}

pub fn on_directories(top: &Path) {
    const SEGMENTS: u64 = 100_000;
    let subject = Subject::regenfs(top, "");
    subject.unmount();
    let backings: Vec<std::path::PathBuf> = (1..=6).map(|i| subject.mnt.with_file_name(format!("d{i}"))).collect();
    regenfs_simulator::fill_with_segments(&backings, SEGMENTS).unwrap();
    let count = |script: &str| subject.sh(script).trim().parse::<u64>().unwrap();
    let fullest = || count("find d1 -mindepth 1 -printf '%h\\n' | sort | uniq -c | sort -n | awk 'END { print $1 }'");
    let before = fullest();

    subject.sh("rm -r d1/*");
    let mounted = seconds(|| subject.mount());
    let healed = seconds(|| drop(subject.sh("$REGENFS repair mnt")));
    let (peak, rebuilt) = (subject.peak_mib(), subject.status()["repair"]["bytes_rebuilt"].as_u64().unwrap());
    subject.unmount();
    let (shards, after) = (count("find d1 -type f | wc -l"), fullest());
    subject.sh("$REGENFS mount --read-only d1 d2 d3 mnt");
    subject.sh(&format!("find mnt -type f -exec cat {{}} + | sort -n | cmp - <(seq 0 {})", SEGMENTS - 1));
    println!(
        "{SEGMENTS} segments, one backing emptied: mounted in {mounted:.2} s, healed in {healed:.0} s, in {peak:.0} MiB"
    );
    println!(
        "that backing then has {shards} files, with {rebuilt} bytes rebuilt; every file reads back from it and two others"
    );
    assert!(before.max(after) <= 5000);
    println!("the fullest directory has {} entries", before.max(after));
}

/// The time and memory that `check` takes, with right books and with wrong ones.
pub fn audit(top: &Path) {
    const THOUSANDS: u64 = 10_000;
    let subject = Subject::regenfs(top, "");
    subject.unmount();
    let backings: Vec<std::path::PathBuf> = (1..=6).map(|i| subject.mnt.with_file_name(format!("d{i}"))).collect();
    regenfs_simulator::fill_with_files(&backings, THOUSANDS).unwrap();
    for (books, exit_code) in [("right", 0), ("wrong", 3)] {
        if exit_code != 0 {
            regenfs_simulator::miscount_a_file(&backings, "/7/7", regenfs_simulator::Miscount::OneTooMany).unwrap();
        }
        subject.mount();
        let time =
            seconds(|| drop(subject.sh(&format!("code=0; $REGENFS check mnt || code=$?; test $code = {exit_code}"))));
        println!("{THOUSANDS} thousand files, {books} books: checked in {time:.0} s, in {:.0} MiB", subject.peak_mib());
        subject.unmount();
    }
}
