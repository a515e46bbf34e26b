//! What reading costs in requests and in bytes.

use std::sync::Arc;
use std::time::Duration;

use rand::SeedableRng;
use rand::seq::SliceRandom;

use super::fixtures::*;
use crate::costs::take_usage;
use crate::disk::Disk;
use crate::rig;
use regenfs_engine::base::clock;
use regenfs_engine::fs::{Fs, Ino};
use regenfs_engine::store::Naming;

const SEED: u64 = 20_261_224;

fn shuffled(count: usize) -> Vec<usize> {
    println!("seed {SEED}");
    let mut order = Vec::from_iter(0..count);
    order.shuffle(&mut rand::rngs::StdRng::seed_from_u64(SEED));
    order
}

/// After a remount: the requests, and the bytes fetched for each of `len`.
fn cost(disks: &[Arc<Disk>], len: usize, work: impl FnOnce(&Fs)) -> (u64, f64) {
    let service = reopen(disks);
    take_usage(disks);
    work(service.fs());
    let usage = take_usage(disks);
    (usage.requests, usage.bytes_read as f64 / len as f64)
}

#[test]
fn a_random_read_fetches_little() {
    let (disks, service) = pool(plain(6), 1024);
    let file = make(service.fs(), "file", &noise(16 * MIB, 1)).unwrap();
    service.flush().unwrap();
    let read =
        |fs: &Fs| shuffled(4096).into_iter().take(500).for_each(|i| _ = fs.read(file, (i << 12) as u64, 4096).unwrap());
    let (_, ratio) = cost(&disks, 500 << 12, read);
    assert!(ratio < 3.5, "{ratio}");
}

#[test]
fn several_readers_do_not_evict_each_other_s_chunks() {
    let (disks, service) = pool(plain(6), 1024);
    let bytes = noise(20 * MIB, 1);
    let files: Vec<Ino> = (0..6).map(|number| make(service.fs(), &number.to_string(), &bytes).unwrap()).collect();
    service.flush().unwrap();
    let (requests, ratio) = cost(&disks, 6 * bytes.len(), |fs| {
        for (i, part) in bytes.chunks(128 << 10).enumerate() {
            files.iter().for_each(|&file| assert!(fs.read(file, (i << 17) as u64, 128 << 10).unwrap()[..] == *part));
        }
    });
    assert!(ratio < 1.3 && requests < 700, "{ratio}, {requests}");
}

#[test]
fn files_that_were_written_in_turns_are_each_contiguous() {
    let (disks, service) = pool(plain(6), 1024);
    let (fs, bytes) = (service.fs(), noise(MIB, 1));
    let files: Vec<Ino> = (0..10).map(|number| make(fs, &number.to_string(), b"").unwrap()).collect();
    for (i, line) in bytes.chunks(500).enumerate() {
        files.iter().for_each(|&file| fs.write(file, 500 * i as u64, line, false).unwrap());
    }
    assert!(read_all(fs, files[3]) == bytes);
    service.flush().unwrap();
    let (_, ratio) = cost(&disks, MIB, |fs| assert!(read_all(fs, files[7]) == bytes));
    // Most of that is the ledger and the extents, which have an entry for each line.
    assert!(ratio < 4.0, "{ratio}");
}

#[test]
fn an_idle_pool_gathers_a_shuffled_file_once_and_a_snapshot_and_a_copy_still_share_it() {
    let (disks, _) = pool(plain(6), 1024);
    let service = reopen(&disks);
    let (fs, bytes) = (service.fs(), noise(24 * MIB, 1));
    let (file, copy) = (make(fs, "file", b"").unwrap(), make(fs, "copy", b"").unwrap());
    shuffled(bytes.len() >> 14)
        .into_iter()
        .for_each(|i| fs.write(file, (i << 14) as u64, &bytes[i << 14..][..1 << 14], false).unwrap());
    fs.copy_range((file, 0), (copy, 0), u64::MAX).and_then(|_| fs.take_snapshot(Naming::As("s"))).unwrap();
    let (before, ratio) = cost(&disks, bytes.len(), |fs| assert!(read_all(fs, file) == bytes));
    assert!(before > 1500 && ratio < 3.0, "{before}, {ratio}");
    clock::sleep(Duration::from_secs(11));
    assert!(rig::settle(&service));
    let written = take_usage(&disks).bytes_written as usize;
    assert!(written < 3 * 2 * bytes.len() && service.status().bytes_used < 25 << 20, "{written}");
    let (after, ratio) = cost(&disks, bytes.len(), |fs| assert!(read_all(fs, copy) == bytes));
    assert!(after < 300 && ratio < 1.3, "{after}, {ratio}");
    assert!(read_all(fs, file) == bytes && rig::settle(&service) && take_usage(&disks).bytes_written == 0);
}

#[test]
fn a_file_that_holds_the_same_bytes_twice_can_be_rewritten_after_it_was_gathered() {
    let (disks, _) = pool(plain(4), 1024);
    let service = reopen(&disks);
    let (fs, mut bytes) = (service.fs(), noise(8 * MIB, 1));
    let file = make(fs, "file", b"").unwrap();
    shuffled(bytes.len() >> 14)
        .into_iter()
        .for_each(|i| fs.write(file, (i << 14) as u64, &bytes[i << 14..][..1 << 14], false).unwrap());
    assert_eq!(fs.copy_range((file, 1000), (file, 1 << 20), 100_000).unwrap(), 100_000);
    bytes.copy_within(1000..101_000, 1 << 20);
    service.flush().unwrap();
    let written = segment_of(fs, file);
    clock::sleep(Duration::from_secs(11));
    assert!(rig::settle(&service) && segment_of(fs, file) != written);
    on_keys(&service, regenfs_engine::service::KeyAction::Rotate).unwrap();
    assert!(rig::settle(&service) && !service.status().rotating && read_all(reopen(&disks).fs(), file) == bytes);
}

#[test]
fn a_walk_gets_the_neighbours_and_a_reader_who_only_seems_to_walk_costs_a_bounded_multiple() {
    let (disks, service) = pool(plain(6), 1024);
    let bytes = noise(16 << 10, 1);
    let files: Vec<Ino> = (0..8000).map(|number| make(service.fs(), &number.to_string(), &bytes).unwrap()).collect();
    service.flush().unwrap();
    let read = |fs: &Fs, i: usize| assert!(read_all(fs, files[i]) == bytes);
    let by_directory =
        |fs: &Fs| (0..8000).step_by(500).for_each(|first| shuffled(500).into_iter().for_each(|i| read(fs, first + i)));
    let (requests, ratio) = cost(&disks, 8000 << 14, by_directory);
    assert!(requests < 400 && ratio < 1.2, "{requests}, {ratio}");
    let (_, ratio) = cost(&disks, 8000 << 14, |fs| shuffled(8000).into_iter().for_each(|i| read(fs, i)));
    assert!(ratio < 6.0, "{ratio}");
}
