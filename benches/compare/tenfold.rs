//! What ten times the work costs on a real mount, where snapshots or attributes pile up.

use std::fs;
use std::path::Path;

use rustix::fs::XattrFlags;

use crate::subject::Subject;
use crate::work::seconds;

/// Figures for `count` files in one directory.
fn files(top: &Path, count: usize) -> Vec<(&'static str, f64)> {
    let subject = Subject::regenfs(top, "");
    let directory = subject.mnt.join("all");
    fs::create_dir(&directory).unwrap();
    let made = seconds(|| (0..count).for_each(|i| fs::write(directory.join(format!("file-{i}")), b"x").unwrap()));
    subject.sh("$REGENFS snapshot create mnt before");
    let peak = subject.peak_mib();
    subject.remount();
    let removed = seconds(|| drop(subject.sh("rm -rf mnt/all")));
    vec![
        ("making files in one directory, s", made),
        ("`rm -rf` of them, under a snapshot, s", removed),
        ("peak memory for that, MiB", peak.max(subject.peak_mib())),
    ]
}

/// Figures for `count` snapshots, between which one of a thousand files changes.
fn snapshots(top: &Path, count: usize) -> Vec<(&'static str, f64)> {
    let subject = Subject::regenfs(top, "");
    subject.sh("for i in {1..1000}; do echo old >mnt/$i; done");
    let each = |script: &str| seconds(|| drop(subject.sh(&format!("for i in {{1..{count}}}; do {script}; done"))));
    vec![
        ("taking snapshots, s", each("echo new >mnt/$i; $REGENFS snapshot create mnt s$i")),
        ("reading a file in each, s", each("read -r line <mnt/.snapshots/s$i/$i; test $line = new")),
        ("deleting them one by one, s", each("$REGENFS snapshot delete mnt s$i")),
        ("peak memory for that, MiB", subject.peak_mib()),
    ]
}

/// Figures for `count` attributes of 60 kB on one file.
fn attributes(top: &Path, count: usize) -> Vec<(&'static str, f64)> {
    let subject = Subject::regenfs(top, "");
    let file = fs::File::create(subject.mnt.join("file")).unwrap();
    let set = |i| rustix::fs::fsetxattr(&file, format!("user.{i}"), &[7; 60_000], XattrFlags::empty()).unwrap();
    let took = seconds(|| {
        (0..count).for_each(set);
        file.sync_all().unwrap();
    });
    vec![("setting attributes of 60 kB on one file, s", took)]
}

pub fn tenfold(top: &Path) {
    type Work = fn(&Path, usize) -> Vec<(&'static str, f64)>;
    println!("| work | count | for that many | for ten times as many | ratio |\n|---|---|---|---|---|");
    let all: [(Work, &[usize]); 3] =
        [(files, &[10_000, 100_000, 1_000_000]), (snapshots, &[100, 1000]), (attributes, &[400, 4000])];
    for (work, counts) in all {
        let figures: Vec<_> = counts.iter().map(|&count| work(top, count)).collect();
        for (count, pair) in counts.iter().zip(figures.windows(2)) {
            for ((name, few), (_, many)) in pair[0].iter().zip(&pair[1]) {
                println!("| {name} | {count} | {few:.2} | {many:.2} | {:.1} |", many / few);
            }
        }
    }
}
