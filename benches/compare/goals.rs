//! regenfs against itself: degraded, in other codes, while rebuilding, on slow drives, and with more data.

use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::Duration;

use crate::interleaved;
use crate::subject::Subject;
use crate::work::{self, LARGE, MIB, seconds};

pub fn codes(top: &Path) {
    let speeds = interleaved(2, |i| work::sequential(&Subject::regenfs(top, ["", "--tolerate 2"][i]), LARGE));
    println!(
        "clay against the default: write {:.2}, read {:.2}",
        speeds[1][0] / speeds[0][0],
        speeds[1][1] / speeds[0][1]
    );

    let subject = Subject::regenfs(top, "");
    work::write_large(&subject, LARGE);
    let reads = interleaved(3, |i| {
        subject.unmount();
        subject.sh(&format!("$REGENFS mount --read-only {} mnt", ["d?", "d2 d3 d5", "--liars 1 d?"][i]));
        [work::read_large(&subject)]
    });
    println!(
        "reading against healthy: three backings gone {:.2}, with --liars 1 {:.2}",
        reads[1][0] / reads[0][0],
        reads[2][0] / reads[0][0]
    );

    subject.remount();
    let before = subject.daemon("io", "rchar");
    work::at_random(&subject, work::RANDOM_READS, |file, at, block| file.read_exact_at(block, at).unwrap());
    println!(
        "a random 4 KiB read takes {:.1} KiB from the backings",
        (subject.daemon("io", "rchar") - before) / work::RANDOM_READS as f64 / 1024.0
    );
}

pub fn rebuild(top: &Path) {
    let subject = Subject::regenfs(top, "");
    work::write_large(&subject, 4 * LARGE);
    subject.unmount();
    let times = interleaved(2, |i| {
        subject.sh(["rm -rf copy; sync -f .", "rm -r d1/*; sync -f ."][i]);
        [seconds(|| drop(subject.sh(["cp -r d2 copy && sync -f copy", "$REGENFS repair d?"][i])))]
    });
    println!(
        "rebuilding a backing takes {:.2} times as long as `cp -r` and sync ({:.2} s)",
        times[1][0] / times[0][0],
        times[0][0]
    );

    let reads = interleaved(2, |i| {
        subject.sh(["true", "rm -r d1/*"][i]);
        subject.mount();
        let speed = work::read_large(&subject);
        let was_repairing = subject.status()["state"] == "repairing";
        subject.sh("$REGENFS repair mnt");
        subject.unmount();
        [speed, u8::from(was_repairing).into()]
    });
    println!(
        "reads keep {:.2} of their speed meanwhile (repair outlasted the read: {})",
        reads[1][0] / reads[0][0],
        reads[1][1] > 0.0
    );
}

pub fn drives(_: &Path) {
    let [write, read] = regenfs_simulator::drive_speeds(Some(50e6), Duration::ZERO, LARGE);
    println!(
        "six drives of 50 MB/s: write {write:.0} MB/s ({:.2} of 3 x 50), read {read:.0} MB/s ({:.2} of 6 x 50)",
        write / 150.0,
        read / 300.0
    );
    let reads =
        interleaved(
            2,
            |i| [regenfs_simulator::drive_speeds(None, Duration::from_millis(100 * i as u64), 4 * LARGE)[1]],
        );
    println!("with one drive 100 ms slow, reads keep {:.2} of {:.0} MB/s", reads[1][0] / reads[0][0], reads[0][0]);
}

pub fn growth(top: &Path) {
    let speeds = interleaved(4, |i| {
        let subject = if i < 2 { Subject::regenfs(top, "") } else { Subject::bare(top) };
        work::sequential(&subject, [200, 2000][i % 2] * MIB)
    });
    for (name, speeds) in ["regenfs", "bare"].into_iter().zip(speeds.chunks(2)) {
        let [write, read] = [0, 1].map(|i| 10.0 * speeds[0][i] / speeds[1][i]);
        println!("ten times the bytes, {name}: write {write:.1}, read {read:.1} times the time");
    }
    let archives = [work::FILES, 10 * work::FILES].map(|files| work::archive(top, files));
    let times = interleaved(2, |i| work::tree(&Subject::regenfs(top, ""), &archives[i]));
    let [untar, list, read, remove] = std::array::from_fn(|i| times[1][i] / times[0][i]);
    println!(
        "ten times the files: untar {untar:.1}, list {list:.1}, read {read:.1}, remove {remove:.1} times the time"
    );

    let subject = Subject::regenfs(top, "");
    work::write_large(&subject, 2048 * MIB);
    subject.sh("dd if=mnt/large of=mnt/copy bs=1M conv=fsync status=none; rm -r d1/*; sleep 2; dd if=mnt/copy of=mnt/large bs=1M conv=fsync status=none; $REGENFS repair mnt");
    println!("peak memory, copying 2 GiB within the mount during a rebuild: {:.0} MiB", subject.peak_mib());
    let cpu = format!("cut -d' ' -f1 /proc/{}/task/*/schedstat", subject.pid());
    let sample = || {
        (
            subject.sh(&cpu).lines().map(|nanos| nanos.parse::<f64>().unwrap()).sum::<f64>(),
            subject.sh("find d? -printf '%T@ %p\\n' | cksum"),
        )
    };
    // The history takes 20 s to save the entries about the repair.
    subject.sh("sleep 30");
    let (before, _, after) = (sample(), subject.sh("sleep 10"), sample());
    println!("idle: {:.2}% of a core; backings unchanged: {}", (after.0 - before.0) / 1e8, before.1 == after.1);
}

pub fn million(top: &Path) {
    let subject = Subject::regenfs(top, "");
    let made = seconds(|| {
        for i in 0..1_000_000 {
            let directory = subject.mnt.join(if i < 200_000 { 0 } else { i / 1000 }.to_string());
            if i == 0 || (i >= 200_000 && i % 1000 == 0) {
                std::fs::create_dir(&directory).unwrap();
            }
            std::fs::write(directory.join(format!("file-{i}")), i.to_string()).unwrap();
        }
    });
    subject.sh("truncate -s 1T mnt/sparse; echo end >>mnt/sparse");
    let peak = subject.peak_mib();
    subject.unmount();
    let mounted = seconds(|| subject.mount());
    let listed = seconds(|| {
        assert_eq!(
            subject.sh("find mnt -type f -size +0 | wc -l; cat mnt/0/file-199999; tail -c4 mnt/sparse"),
            "1000001\n199999end\n"
        )
    });
    let removed = seconds(|| drop(subject.sh("rm -r mnt/*")));
    println!(
        "a million files: made in {made:.0} s, mounted in {mounted:.2} s, listed in {listed:.0} s, removed in {removed:.0} s"
    );
    println!("peak memory: {:.0} MiB", peak.max(subject.peak_mib()));
}

pub fn spinning(_: &Path) {
    let speeds = interleaved(1, |_| regenfs_simulator::spinning_speeds(4 * LARGE))[0];
    let names = ["write the first 256 MiB", "write 1 GiB more", "read", "read with three drives gone"];
    for (name, speed) in names.into_iter().zip(speeds) {
        println!("six simulated spinning drives: {name} {speed:.0} MB/s ({:.2} of 3 x 180)", speed / 540.0);
    }
    regenfs_simulator::tree_costs("/usr/include".as_ref()).iter().for_each(|line| println!("{line}"));
}
