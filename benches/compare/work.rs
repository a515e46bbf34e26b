//! The workloads. Each read follows a remount, and each write is timed up to its `fsync` or unmount.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::Instant;

use rand::rngs::SmallRng;
use rand::{Rng, RngExt, SeedableRng};

use crate::subject::{Subject, sh};

pub const MIB: usize = 1 << 20;
pub const LARGE: usize = 256 * MIB;
pub const FILES: usize = 4000;
pub const RANDOM_READS: usize = 4000;

pub fn seconds(work: impl FnOnce()) -> f64 {
    let started = Instant::now();
    work();
    started.elapsed().as_secs_f64()
}

fn noise(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    SmallRng::seed_from_u64(len as u64).fill_bytes(&mut bytes);
    bytes
}

pub fn write_file(path: &Path, len: usize) {
    let (mut file, block) = (File::create(path).unwrap(), noise(MIB));
    (0..len / MIB).try_for_each(|_| file.write_all(&block)).and_then(|()| file.sync_all()).unwrap();
}

/// In MB/s.
pub fn write_large(subject: &Subject, len: usize) -> f64 {
    len as f64 / 1e6 / seconds(|| write_file(&subject.mnt.join("large"), len))
}

/// In MB/s.
pub fn read_large(subject: &Subject) -> f64 {
    read_file(&subject.mnt.join("large"))
}

/// In MB/s.
pub fn read_file(path: &Path) -> f64 {
    let (mut file, mut block, mut total) = (File::open(path).unwrap(), vec![1; MIB], 0);
    let took = seconds(|| {
        while let count @ 1.. = file.read(&mut block).unwrap() {
            total += count;
        }
    });
    total as f64 / 1e6 / took
}

pub fn sequential(subject: &Subject, len: usize) -> [f64; 2] {
    let write = write_large(subject, len);
    subject.remount();
    [write, read_large(subject)]
}

/// The data rate at which six files of a third of the data each can be written and synced.
pub fn bare_shards(top: &Path) -> f64 {
    let subject = Subject::bare(top);
    let write = |i: usize| write_file(&subject.mnt.join(i.to_string()), LARGE / 3);
    LARGE as f64 / 1e6 / seconds(|| std::thread::scope(|scope| (0..6).for_each(|i| _ = scope.spawn(move || write(i)))))
}

/// The least that an `fsync` to six backings on one disk can cost, as rounds a second.
pub fn bare_syncs(top: &Path) -> f64 {
    const ROUNDS: u64 = 250;
    let (subject, barrier) = (Subject::bare(top), std::sync::Barrier::new(6));
    (0..6).for_each(|i| write_file(&subject.mnt.join(i.to_string()), MIB));
    let sync = |i: usize| {
        let file = File::options().write(true).open(subject.mnt.join(i.to_string())).unwrap();
        for round in 0..ROUNDS {
            file.write_all_at(&[1; 4096], round * 4096).and_then(|()| file.sync_data()).unwrap();
            barrier.wait();
        }
    };
    ROUNDS as f64 / seconds(|| std::thread::scope(|scope| (0..6).for_each(|i| _ = scope.spawn(move || sync(i)))))
}

/// Calls of `each` a second, at random blocks of the large file.
pub fn at_random(subject: &Subject, count: usize, each: impl FnMut(&File, u64, &mut [u8])) -> f64 {
    at_random_in(&subject.mnt.join("large"), count, each)
}

/// As [`at_random`], in another file of that length.
pub fn at_random_in(path: &Path, count: usize, mut each: impl FnMut(&File, u64, &mut [u8])) -> f64 {
    let file = File::options().read(true).write(true).open(path).unwrap();
    let (mut rng, mut block) = (SmallRng::seed_from_u64(count as u64), noise(4096));
    let took = seconds(|| {
        (0..count).for_each(|_| each(&file, rng.random_range(0..LARGE as u64 / 4096) * 4096, &mut block));
        file.sync_all().unwrap();
    });
    count as f64 / took
}

/// Random reads, random writes, and random writes that are each synced.
pub fn scattered(subject: &Subject) -> [f64; 3] {
    subject.remount();
    let reads = at_random(subject, RANDOM_READS, |file, at, block| file.read_exact_at(block, at).unwrap());
    let writes = at_random(subject, 5000, |file, at, block| file.write_all_at(block, at).unwrap());
    [
        reads,
        writes,
        at_random(subject, 500, |file, at, block| file.write_all_at(block, at).and_then(|()| file.sync_all()).unwrap()),
    ]
}

/// A tar file of `files` files of up to 16 KiB, forty to a directory.
pub fn archive(top: &Path, files: usize) -> PathBuf {
    let mut rng = SmallRng::seed_from_u64(1);
    for i in 0..files {
        let directory = top.join(format!("tree/{}/{}", i / 400, i / 40));
        fs::create_dir_all(&directory)
            .and_then(|()| fs::write(directory.join(format!("file{i}.txt")), noise(rng.random_range(100..16 << 10))))
            .unwrap();
    }
    sh(top, &format!("tar cf {files}.tar tree && rm -r tree"));
    top.join(format!("{files}.tar"))
}

/// Seconds to untar, list, read and remove.
pub fn tree(subject: &Subject, archive: &Path) -> [f64; 4] {
    let untar = format!("tar xf '{}' -C mnt", archive.display());
    [
        (&untar[..], true),
        ("ls -lR mnt/tree >/dev/null", false),
        ("find mnt/tree -type f -exec cat {} + >/dev/null", false),
        ("rm -rf mnt/tree", true),
    ]
    .map(|(script, writes)| {
        subject.remount();
        let took = seconds(|| {
            subject.sh(script);
            writes.then(|| subject.unmount());
        });
        writes.then(|| subject.mount());
        took
    })
}
