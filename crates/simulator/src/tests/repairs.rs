//! Repair and changes of membership, in orders that the simulator's faults do not reach.

use std::sync::Arc;
use std::time::Duration;

use super::fixtures::*;
use crate::disk::Disk;
use crate::rig;
use regenfs_engine::backing::{Name, PATIENCE, SegmentId};
use regenfs_engine::base::error::Result;
use regenfs_engine::base::set::Small;
use regenfs_engine::code::{Request, Roles};
use regenfs_engine::crypto::Entropy;
use regenfs_engine::fs::Ino;
use regenfs_engine::pool::{Payload, Purpose, Settings};
use regenfs_engine::service::{Health, Service};

pub fn unplug(service: &Service, disk: &Disk, absent: bool) {
    disk.state.lock().absent = absent;
    service.fs().pool().watch();
}

/// A file of several columns, of which one is damaged on `disk`.
fn rotten_file(service: &Service, disk: &Disk) -> (Ino, SegmentId) {
    let ino = make(service.fs(), "file", &vec![7; MIB]).unwrap();
    assert!(rig::settle(service));
    let id = segment_of(service.fs(), ino);
    Arc::make_mut(disk.state.lock().image.files.get_mut(&Name::Shard(id)).unwrap())[100] ^= 1;
    (ino, id)
}

fn ask_for_a_look(service: &Service, id: SegmentId) {
    let descriptor = service.fs().store().commit_view().segment(id).unwrap().unwrap();
    service.fs().pool().segments.suspect(&descriptor, Roles::EMPTY, Roles::EMPTY);
    service.maintain(true);
}

fn assert_whole(disks: &[Arc<Disk>], ino: Ino) {
    assert!(rig::open_by_default(disks).unwrap().fs().read(ino, 0, MIB as u32).unwrap()[..] == vec![7; MIB]);
}

#[test]
fn a_new_backing_that_the_watcher_has_put_to_work_cannot_replace_a_second_one() {
    let (mut disks, service) = pool_of(plain(6), 64, 0, Request { tolerate: Some(2), ..Request::default() });
    let (pool, ino) = (service.fs().pool(), make(service.fs(), "file", &vec![7; MIB]).unwrap());
    unplug(&service, &disks[0], true);
    disks.push(Disk::new(6, 64 << 20));
    let heir = pool.enlist(rig::given(&disks[6])).unwrap();
    pool.members.engage_spares_now();
    assert!(pool.members.retire(pool.members.member_at(disks[1].path().as_ref()).unwrap(), Some(heir)).is_err());
    pool.members.retire(pool.members.member_at(disks[0].path().as_ref()).unwrap(), Some(heir)).unwrap();
    assert!(rig::settle(&service));
    assert_whole(&disks[3..], ino);
}

#[test]
fn a_reshape_that_a_removal_has_overtaken_is_refused() {
    let (disks, service) = pool_of(plain(5), 64, 0, Request { width: Some(4), ..Request::default() });
    let (pool, wide) = (service.fs().pool(), Request::default().resolve(5).unwrap());
    service.remove(disks[0].path().as_ref()).unwrap();
    assert!(pool.set_params(wide).is_err() && pool.members.roster().is_valid());
}

#[test]
fn a_spare_takes_no_shard_with_a_gap_while_the_absent_backing_could_fill_it() {
    let (disks, service) = pool_of(plain(4), 64, 1, Request::default());
    let (ino, _) = rotten_file(&service, &disks[1]);
    unplug(&service, &disks[0], true);
    service.fs().pool().members.engage_spares_now();
    assert!(rig::settle(&service) && service.status().data_lost);
    unplug(&service, &disks[0], false);
    assert!(rig::settle(&service));
    assert_eq!(service.status().state, Health::Healthy);
    assert_whole(&disks[2..], ino);
}

#[test]
fn a_backing_that_the_owner_removes_is_not_waited_for_to_fill_a_gap() {
    let (disks, service) = pool_of(plain(4), 64, 1, Request::default());
    let (_, id) = rotten_file(&service, &disks[1]);
    unplug(&service, &disks[0], true);
    service.fs().pool().members.engage_spares_now();
    service.remove(disks[0].path().as_ref()).unwrap();
    assert!(rig::settle(&service));
    assert!(shards(&disks[3]).contains(&Name::Shard(id)) && service.fs().pool().members.roster().leaving().is_empty());
}

#[test]
fn a_shard_that_could_not_be_read_for_a_moment_is_not_replaced_by_one_with_a_gap() {
    let (disks, service) = pool(plain(3), 64);
    let (ino, id) = rotten_file(&service, &disks[0]);
    disks[2].state.lock().unreadable = Some(Name::Shard(id));
    ask_for_a_look(&service, id);
    assert!(service.status().data_lost);
    disks[2].state.lock().unreadable = None;
    assert_whole(&disks, ino);
}

#[test]
fn a_shard_that_is_slow_to_read_is_still_checked() {
    let (disks, service) = pool(plain(3), 64);
    let (_, id) = rotten_file(&service, &disks[0]);
    disks[0].mechanics.lock().slowness = PATIENCE + Duration::from_secs(1);
    ask_for_a_look(&service, id);
    assert_eq!(service.status().backings[0].corrupt_found, 1);
}

#[test]
fn shards_that_are_moved_while_commits_fail_keep_their_roles() {
    let code = Request { width: Some(4), tolerate: Some(2), ..Request::default() };
    let (disks, service) = pool_of(plain(8), 64, 0, code);
    let fs = service.fs();
    for i in 0..100 {
        make(fs, &i.to_string(), &vec![7; 20_000 + 997 * i]).and_then(|_| fs.store().commit()).unwrap();
    }
    disks[..2].iter().for_each(|disk| unplug(&service, disk, true));
    fs.pool().members.engage_spares_now();
    fs.store().commit().unwrap();
    disks[2..6].iter().for_each(|disk| disk.state.lock().size = 0);
    fs.pool().watch();
    make(fs, "pending", b"").ok();
    for roomier in [6, 7, 6, 7] {
        disks[roomier].state.lock().size += 64 << 20;
        fs.pool().watch();
        service.request_comparison();
        (0..100).take_while(|_| service.maintain(true)).count();
    }
    assert!(fs.store().commit().is_err());
    disks.iter().for_each(|disk| disk.state.lock().size = 64 << 20);
    fs.pool().watch();
    while service.maintain(true) {}
    fs.store().commit().unwrap();
    fs.pool().members.update_chores(|chores, _| chores.scrub_from = Some(Default::default()));
    while service.maintain(true) {}
    assert!(service.status().backings.iter().all(|backing| backing.corrupt_found == 0));
}

#[test]
fn a_backing_without_labels_and_roots_still_gives_its_shards() {
    let (disks, service) = pool(plain(6), 64);
    let ino = make(service.fs(), "file", &vec![7; MIB]).unwrap();
    assert!(rig::settle(&service));
    lose(&disks[3..], segment_of(service.fs(), ino));
    disks[0].state.lock().image.files.retain(|name, _| matches!(name, Name::Shard(_)));
    assert_whole(&disks, ino);
}

#[test]
fn with_a_liar_expected_a_segment_with_only_k_shards_does_not_count_as_written() {
    for liars in [0, 1] {
        let (disks, _) = pool_of(plain(6), 64, 0, Request { tolerate: Some(2), ..Request::default() });
        let service = rig::open(&disks, Settings { liars, ..Settings::default() }, &Arc::new(Entropy::System)).unwrap();
        service.fs().store().commit().unwrap();
        disks[..2].iter().for_each(|disk| disk.state.lock().refuses_writes = true);
        let pool = service.fs().pool();
        let payload = Payload::raw(pool.members.params(), Purpose::Data, &[7; 1000]);
        assert_eq!(pool.write(&pool.segments.reserve(), payload).is_ok(), liars == 0);
    }
}

/// Five disks, of which the first two have missed the file `new`. `keep` makes that durable.
fn with_a_bare_quorum_that_knows(keep: impl Fn(&Service) -> Result<()>) -> Vec<Arc<Disk>> {
    let (disks, service) = pool_of(plain(5), 64, 0, Request { k: Some(2), ..Request::default() });
    make(service.fs(), "old", b"bytes").and_then(|_| service.flush()).unwrap();
    disks[..2].iter().for_each(|disk| unplug(&service, disk, true));
    make(service.fs(), "new", b"bytes").and_then(|_| keep(&service)).unwrap();
    disks[..2].iter().for_each(|disk| disk.state.lock().absent = false);
    copy_of(&disks)
}

fn open_warily(disks: &[Arc<Disk>]) -> Result<Arc<Service>> {
    rig::open(disks, Settings { liars: 1, ..Settings::default() }, &Arc::new(Entropy::System))
}

fn has_new(service: Result<Arc<Service>>) -> bool {
    service.unwrap().fs().lookup(Ino::ROOT, b"new").unwrap().is_some()
}

#[test]
fn with_a_liar_expected_the_one_witness_of_a_commit_is_not_written_over() {
    let disks = with_a_bare_quorum_that_knows(Service::flush);
    let refusal = |disks: &[Arc<Disk>]| open_warily(disks).err().expect("it has opened").to_string();
    assert!(refusal(&disks[..3]).contains("later commit on /sim/2"));
    assert!(has_new(open_warily(&disks)));
    // A disk that has lost its roots does not show that it never had this one.
    Name::ROOTS.iter().for_each(|root| _ = disks[3].state.lock().image.files.remove(root).unwrap());
    assert!(refusal(&disks[..4]).contains("later commit on /sim/2"));
    rig::open_by_default(&disks[..4]).unwrap().flush().unwrap();
    assert!(has_new(rig::open_by_default(&disks[..4])));
}

#[test]
fn with_a_liar_expected_half_of_the_members_do_not_overrule_the_witness_of_a_commit() {
    let (disks, service) = pool_of(plain(4), 64, 0, Request { k: Some(2), ..Request::default() });
    make(service.fs(), "old", b"bytes").and_then(|_| service.flush()).unwrap();
    let earlier = copy_of(&disks);
    make(service.fs(), "new", b"bytes").and_then(|_| service.flush()).unwrap();
    let refusal = open_warily(&[&earlier[..2], &disks[2..3]].concat()).err().expect("it has opened");
    assert!(refusal.to_string().contains("later commit on /sim/2"), "{refusal}");
}

#[test]
fn with_a_liar_expected_the_one_witness_of_an_fsync_is_not_passed_over() {
    let disks = with_a_bare_quorum_that_knows(|service| service.fs().store().sync());
    assert!(open_warily(&disks[..3]).err().expect("it has opened").to_string().contains("written with fsync"));
    assert!(has_new(open_warily(&disks)));
}

#[test]
fn a_mount_waits_for_drives_that_spin_up_if_it_cannot_do_without_them() {
    let (disks, service) =
        pool_of(plain(8), 64, 0, Request { width: Some(4), tolerate: Some(1), ..Request::default() });
    let ino = make(service.fs(), "file", &vec![7; MIB]).unwrap();
    assert!(rig::settle(&service));
    let holders = &service.fs().places(ino, 0).unwrap().found[0].descriptor.placement[..2];
    holders.iter().for_each(|member| disks[member.index()].mechanics.lock().is_spun_down = true);
    assert_whole(&disks, ino);
}

#[test]
fn shards_that_come_back_with_a_copy_of_a_backing_are_deleted_again() {
    let (disks, service) = pool_of(plain(4), 1024, 1, Request::default());
    make(service.fs(), "file", b"bytes").unwrap();
    let leftover = Name::Shard(service.fs().pool().segments.reserve().id);
    for disk in &disks {
        assert!(rig::settle(&service));
        let mut copy = disk.state.lock().image.clone();
        copy.files.insert(leftover, Arc::new(vec![7; 100]));
        disk.state.lock().replace_with(copy);
        assert!(rig::run_until(&service, Duration::from_secs(60), || !shards(disk).contains(&leftover)));
    }
}

#[test]
fn shards_that_come_back_with_a_copy_are_deleted_though_the_copy_has_also_missed_commits() {
    let (disks, service) = pool(plain(4), 1024);
    let leftover = Name::Shard(service.fs().pool().segments.reserve().id);
    for name in ["a", "b", "c"] {
        make(service.fs(), name, b"bytes").and_then(|_| service.flush()).unwrap();
    }
    assert!(rig::settle(&service));
    let mut copy = disks[0].state.lock().image.clone();
    copy.files.insert(leftover, Arc::new(vec![7; 100]));
    unplug(&service, &disks[0], true);
    make(service.fs(), "missed", b"bytes").and_then(|_| service.flush()).unwrap();
    disks[0].state.lock().replace_with(copy);
    unplug(&service, &disks[0], false);
    assert!(rig::run_until(&service, Duration::from_secs(60), || !shards(&disks[0]).contains(&leftover)));
}
