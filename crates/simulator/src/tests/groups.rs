//! Segments that share their syncs, because a program writes faster than the drives take it.

use std::sync::Arc;

use rand::SeedableRng;
use rand::rngs::StdRng;

use super::fixtures::*;
use crate::costs::take_usage;
use crate::disk::Disk;
use regenfs_engine::fs::Ino;
use regenfs_engine::service::{Health, Service};

fn staged_bytes(disk: &Disk) -> u64 {
    let state = disk.state.lock();
    state.used() - state.image.files.values().map(|file| file.len() as u64).sum::<u64>()
}

/// Returns while some segments are staged, and not synced.
fn write_until_staged(disks: &[Arc<Disk>], service: &Service) -> (Ino, Vec<u8>) {
    let (ino, mut all) = (make(service.fs(), "file", b"").unwrap(), Vec::new());
    while staged_bytes(&disks[0]) < MIB as u64 {
        assert!(all.len() < 100 * MIB, "nothing is staged");
        let piece = noise(MIB, all.len() as u64);
        service.fs().write(ino, all.len() as u64, &piece, false).unwrap();
        all.extend(piece);
    }
    (ino, all)
}

fn lose_power(disks: &[Arc<Disk>]) {
    disks.iter().for_each(|disk| disk.state.lock().restart(&mut StdRng::seed_from_u64(0)));
}

#[test]
fn a_long_write_takes_fewer_syncs_than_shards() {
    let (disks, service) = pool(plain(6), 1024);
    let ino = make(service.fs(), "file", b"").unwrap();
    service.flush().unwrap();
    let before = shards(&disks[0]).len();
    take_usage(&disks);
    (0..100).for_each(|i| service.fs().write(ino, i * MIB as u64, &noise(MIB, i), false).unwrap());
    let (syncs, written) = (take_usage(&disks[..1]).syncs as usize, shards(&disks[0]).len() - before);
    assert!(written >= 12 && syncs * 2 < written, "{syncs} syncs for {written} shards");
}

#[test]
fn a_group_that_most_drives_lose_before_its_sync_is_written_again() {
    let (disks, service) = pool(plain(6), 1024);
    let (ino, all) = write_until_staged(&disks, &service);
    lose_power(&disks[..4]);
    assert!(read_all(service.fs(), ino) == all);
    service.fs().store().sync().unwrap();
    assert!(disks.iter().all(|disk| staged_bytes(disk) == 0));
    lose_power(&disks);
    assert!(read_all(reopen(&disks).fs(), ino) == all);
}

#[test]
fn a_drive_that_loses_its_part_of_a_group_is_given_it_later() {
    let (disks, service) = pool(plain(6), 1024);
    while service.maintain(true) {}
    let (ino, all) = write_until_staged(&disks, &service);
    lose_power(&disks[..1]);
    service.fs().store().sync().unwrap();
    assert!(shards(&disks[0]).len() < shards(&disks[1]).len());
    service.fs().pool().watch();
    while service.maintain(true) {}
    assert_eq!(service.status().state, Health::Healthy);
    let reopened = reopen(&disks);
    disks[3..].iter().for_each(|disk| disk.state.lock().absent = true);
    assert!(read_all(reopened.fs(), ino) == all);
}

#[test]
fn both_copies_of_a_commit_s_metadata_share_the_sync_of_their_directory_on_spinning_drives() {
    let syncs = |are_quick: bool| {
        let (disks, service) = pool(plain(6), 1024);
        disks.iter().for_each(|disk| disk.state.lock().has_quick_syncs = are_quick);
        let ino = make(service.fs(), "file", b"first").unwrap();
        service.flush().unwrap();
        take_usage(&disks);
        service.fs().write(ino, 5, b"second", false).and_then(|()| service.fs().store().commit()).unwrap();
        take_usage(&disks[..1]).syncs
    };
    assert_eq!([false, true].map(syncs), [9, 11]);
}
