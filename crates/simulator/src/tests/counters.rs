//! The figures of repair, against what the disks saw.

use super::fixtures::*;
use crate::costs::take_usage;
use crate::disk::{Disk, Image};
use crate::rig;
use regenfs_engine::backing::SHARD_HEADER;

fn filled() -> (Vec<std::sync::Arc<Disk>>, std::sync::Arc<regenfs_engine::service::Service>) {
    let (disks, service) = pool(plain(6), 1024);
    make(service.fs(), "file", &vec![7; 12 * MIB]).unwrap();
    assert!(rig::settle(&service));
    take_usage(&disks);
    (disks, service)
}

#[test]
fn a_rebuild_reports_the_bytes_that_the_disks_gave() {
    let (disks, service) = filled();
    disks[0].state.lock().replace_with(Image::default());
    assert!(rig::settle(&service));
    let (repair, usage) = (service.status().repair, take_usage(&disks));
    // The disks also gave labels, roots and pages.
    assert!((1.0..1.05).contains(&(usage.bytes_read as f64 / repair.bytes_read as f64)), "{usage:?} {repair:?}");
    assert!(repair.bytes_transferred <= repair.bytes_read && repair.bytes_transferred * 3 >= repair.bytes_rebuilt * 5);
    let headers = (SHARD_HEADER * super::fixtures::segments(&service).len()) as u64;
    assert_eq!(repair.bytes_reed_solomon, 3 * (repair.bytes_rebuilt - headers));
}

#[test]
fn a_live_replace_claims_no_saving_for_its_copies() {
    let (disks, service) = filled();
    service.replace(disks[0].path().as_ref(), rig::given(&Disk::new(6, 1 << 30))).unwrap();
    let shards = super::fixtures::segments(&service).len() as u64;
    assert!(rig::settle(&service));
    let repair = service.status().repair;
    assert!(repair.bytes_rebuilt > 4 * MIB as u64);
    // Headers are made, not read.
    let rows = repair.bytes_rebuilt - SHARD_HEADER as u64 * shards;
    assert_eq!([repair.bytes_read, repair.bytes_transferred, repair.bytes_reed_solomon], [rows; 3]);
}

#[test]
fn what_a_repair_fails_to_store_remains() {
    let (disks, service) = filled();
    disks[0].state.lock().replace_with(Image::default());
    disks[0].state.lock().size = 100 << 10;
    assert!(rig::settle(&service));
    let status = service.status();
    assert!(status.repair.bytes_remaining > 4 * MIB as u64 && status.repair.bytes_rebuilt < 100 << 10, "{status:#?}");
    assert_eq!(status.state, regenfs_engine::service::Health::Degraded);
}

#[test]
fn helpers_that_fail_have_transferred_nothing() {
    let (disks, service) = filled();
    disks[0].state.lock().replace_with(Image::default());
    (0..4).for_each(|_| service.fs().pool().watch());
    service.maintain(true);
    disks[1..].iter().for_each(|disk| disk.state.lock().refuses_reads = true);
    (0..5).for_each(|_| _ = service.maintain(true));
    let repair = service.status().repair;
    assert_eq!([repair.bytes_read, repair.bytes_transferred, repair.bytes_rebuilt], [0; 3]);
    assert!(repair.bytes_remaining > 0);
}
