//! Drives that take time.

use std::sync::Arc;
use std::time::Duration;

use super::fixtures::*;
use crate::costs::take_usage;
use crate::disk::Disk;
use crate::mechanics::SPIN_UP;
use crate::rig;
use regenfs_engine::backing::{GIVE_UP, LONGEST_STALL, Name, PATIENCE, SegmentId};
use regenfs_engine::base::clock;
use regenfs_engine::code::{Params, Request};
use regenfs_engine::crypto::Entropy;
use regenfs_engine::pool::Cursor;
use regenfs_engine::service::{Health, Service};
use regenfs_engine::store::Urgency;

/// For `time`, of which enough has then passed for the pool to know.
fn hang(service: &Service, disks: &[Arc<Disk>], time: Duration) {
    disks.iter().for_each(|disk| disk.mechanics.lock().hung_until = Some(clock::now() + time));
    service.fs().pool().watch();
    clock::sleep(PATIENCE);
}

#[test]
fn a_late_drive_is_known_to_be_slow_before_it_has_answered() {
    const LEN: usize = 128 << 10;
    let (disks, service) = pool(plain(6), 1024);
    let ino = make(service.fs(), "file", b"").unwrap();
    // Two segments, so that every drive is the first choice for one.
    for offset in [0, 1 << 30] {
        service.fs().write(ino, offset, &[7; LEN], false).and_then(|()| service.fs().store().commit()).unwrap();
    }
    let service = rig::open_by_default(&disks).unwrap();
    disks[..3].iter().for_each(|disk| disk.mechanics.lock().slowness = Duration::from_secs(2));
    let started = clock::now();
    for offset in [0, 1 << 30] {
        assert_eq!(service.fs().read(ino, offset, LEN as u32).unwrap()[..], [7; LEN]);
    }
    let again = clock::now();
    [0, 1 << 30].into_iter().for_each(|offset| _ = service.fs().read(ino, offset, LEN as u32).unwrap());
    let (second, both) = (clock::since(again), clock::since(started));
    assert!(second < Duration::from_millis(50) && both < Duration::from_secs(2), "{second:?} of {both:?}");
}

#[test]
fn a_small_fsync_is_one_sync_on_each_drive_side_by_side() {
    let (disks, service) = pool(plain(6), 1024);
    make(service.fs(), "first", b"x").and_then(|_| service.fs().store().commit()).unwrap();
    make(service.fs(), "second", b"x").unwrap();
    take_usage(&disks);
    let started = clock::now();
    service.fs().store().sync().unwrap();
    let usage = take_usage(&disks);
    assert_eq!((usage.requests, usage.syncs, clock::since(started).as_millis()), (6, 6, 8 + 20));
}

#[test]
fn a_write_waits_for_all_drives_to_spin_up_but_not_for_one() {
    for asleep in [1, 6] {
        let (disks, service) = pool(plain(6), 1024);
        assert!(rig::settle(&service));
        disks[..asleep].iter().for_each(|disk| disk.mechanics.lock().is_spun_down = true);
        let started = clock::now();
        make(service.fs(), "file", &[7; MIB]).and_then(|_| service.fs().store().commit()).unwrap();
        assert_eq!(clock::since(started) >= SPIN_UP, asleep == 6);
        assert!(rig::run_until(&service, Duration::from_secs(60), || service.status().state == Health::Healthy));
    }
}

#[test]
fn a_pool_that_has_settled_makes_no_request() {
    let (disks, service) = pool(plain(6), 1024);
    make(service.fs(), "file", &[7; MIB]).unwrap();
    assert!(rig::run_until(&service, Duration::from_secs(60), || true));
    take_usage(&disks);
    rig::run_until(&service, Duration::from_secs(3600), || false);
    assert_eq!(take_usage(&disks).requests, 0);
}

#[test]
fn a_drive_that_misses_only_a_root_between_two_looks_of_the_watcher_catches_up() {
    let (disks, service) = pool_of(plain(7), 1024, 0, Request { width: Some(3), ..Request::default() });
    let is_healthy = || service.status().state == Health::Healthy;
    for disk in &disks {
        assert!(rig::run_until(&service, Duration::from_secs(60), is_healthy), "{:#?}", service.status());
        disk.mechanics.lock().hung_until = Some(clock::now() + Duration::from_secs(5));
        make(service.fs(), &disk.number.to_string(), b"").and_then(|_| service.fs().store().commit()).unwrap();
        clock::sleep(Duration::from_secs(10));
    }
}

#[test]
fn a_deletion_that_a_drive_misses_between_two_looks_of_the_watcher_is_made_up_for() {
    let (disks, service) = pool(plain(6), 1024);
    let ino = make(service.fs(), "file", &[7; MIB]).unwrap();
    assert!(rig::run_until(&service, Duration::from_secs(60), || true));
    let shard = Name::Shard(segment_of(service.fs(), ino));
    delete(service.fs(), "file").and_then(|()| service.fs().store().commit()).unwrap();
    disks[0].state.lock().absent = true;
    while service.fs().store().deleter.delete_dead() {}
    disks[0].state.lock().absent = false;
    assert!(shards(&disks[0]).contains(&shard) && !shards(&disks[1]).contains(&shard));
    assert!(rig::run_until(&service, Duration::from_secs(60), || !shards(&disks[0]).contains(&shard)));
}

#[test]
fn a_copy_waits_for_a_drive_that_it_needs_because_others_were_stalled_before() {
    let (disks, service) = pool(plain(6), 1024);
    let (fs, ino) = (service.fs(), make(service.fs(), "file", &[7; 5000]).unwrap());
    assert!(rig::settle(&service));
    let id = segment_of(fs, ino);
    hang(&service, &disks[..2], Duration::from_secs(40));
    disks[2].mechanics.lock().hung_until = Some(clock::now() + SPIN_UP);
    assert!(fs.store().compactor.rewrite(&[id]).unwrap() && segment_of(fs, ino) != id);
}

#[test]
fn a_scrub_waits_for_drives_that_are_stalled_when_it_begins() {
    for stalled in [1, 6] {
        let (disks, service) = pool(plain(6), 1024);
        let ino = make(service.fs(), "file", &[7; MIB]).unwrap();
        assert!(rig::settle(&service));
        let (members, rotten) = (&service.fs().pool().members, Name::Shard(segment_of(service.fs(), ino)));
        Arc::make_mut(disks[0].state.lock().image.files.get_mut(&rotten).unwrap())[999] ^= 1;
        hang(&service, &disks[..stalled], 2 * SPIN_UP);
        members.update_chores(|chores, _| chores.scrub_from = Some(Cursor::default()));
        assert!(rig::run_until(&service, 10 * SPIN_UP, || members.roster().chores.scrub_from.is_none()));
        assert_eq!(service.status().backings[0].corrupt_found, 1);
    }
}

#[test]
fn a_write_is_not_refused_on_an_old_figure_of_a_drive_that_hangs() {
    for seconds in [10, 100] {
        let (disks, service) = pool(plain(6), 16);
        let ino = make(service.fs(), "file", b"").unwrap();
        assert!(rig::settle(&service));
        let used = disks[0].state.lock().used();
        disks[0].state.lock().size = used;
        service.fs().pool().watch();
        disks[0].state.lock().size = 16 * MIB as u64;
        hang(&service, &disks[..1], Duration::from_secs(seconds));
        service.fs().write(ino, 0, &vec![7; 4 * MIB], false).unwrap();
    }
}

#[test]
fn a_compaction_that_is_the_first_to_meet_an_unplugged_drive_takes_others() {
    let disks: Vec<Arc<Disk>> = (0..4).map(|number| Disk::new(number, 64 << 20)).collect();
    rig::create(&disks, 0, Params::MIRROR, &Entropy::seeded(1)).unwrap();
    for unplugged in 0..disks.len() {
        let disks = copy_of(&disks);
        let service = rig::open_by_default(&disks).unwrap();
        let (fs, bytes) = (service.fs(), noise(MIB / 2, 1));
        let kept = make(fs, "kept", &bytes).unwrap();
        make(fs, "gone", &bytes).and_then(|_| fs.store().commit()).unwrap();
        delete(fs, "gone").and_then(|()| fs.store().commit()).unwrap();
        disks[unplugged].state.lock().absent = true;
        assert!(fs.store().compactor.compact(Urgency::Tight).unwrap() && read_all(fs, kept) == bytes);
    }
}

#[test]
fn a_deletion_that_ends_late_is_not_asked_for_again() {
    let (disks, service) = pool(plain(3), 64);
    let (pool, ids) = (service.fs().pool(), (1000..1024).map(SegmentId::first_with).collect::<Vec<_>>());
    let member = pool.members.member_at(disks[0].path().as_ref()).unwrap();
    ids.iter().for_each(|&id| put_file(&disks[0], Name::Shard(id), vec![7]));
    disks[0].mechanics.lock().slowness = Duration::from_secs(1);
    pool.segments.delete(ids.iter().map(|&id| (member, id)));
    clock::sleep(Duration::from_secs(60));
    let left: Vec<SegmentId> = ids.iter().copied().filter(|&id| shards(&disks[0]).contains(&Name::Shard(id))).collect();
    assert!((1..ids.len()).contains(&left.len()));
    assert_eq!(pool.segments.undeleted.take(member).known, left);
}

#[test]
fn a_mount_waits_for_a_drive_that_spins_up_if_it_could_not_write_without() {
    let (disks, service) = pool(plain(2), 64);
    assert!(rig::settle(&service));
    disks[0].mechanics.lock().is_spun_down = true;
    let service = rig::open_by_default(&disks).unwrap();
    make(service.fs(), "file", b"x").and_then(|_| service.fs().store().commit()).unwrap();
}

#[test]
fn no_data_counts_as_lost_once_the_drives_are_back_that_a_round_began_without() {
    let (disks, service) = pool(plain(6), 64);
    make(service.fs(), "file", b"x").and_then(|_| service.flush()).unwrap();
    assert!(rig::settle(&service));
    hang(&service, &disks[..4], GIVE_UP + 2 * PATIENCE);
    service.request_comparison();
    service.maintain(true);
    clock::sleep(GIVE_UP);
    assert!(service.status().state == Health::Unavailable && service.status().data_lost);
    clock::sleep(2 * PATIENCE);
    service.fs().pool().watch();
    assert!(!service.status().data_lost);
}

#[test]
fn a_change_and_a_sync_wait_for_drives_that_all_stall_and_fail_only_past_the_limit() {
    let (disks, service) = pool(plain(6), 64);
    let (fs, store) = (service.fs(), service.fs().store());
    for seconds in [50, 100, 290] {
        let (stall, name) = (Duration::from_secs(seconds), seconds.to_string());
        make(fs, &name, b"before").unwrap();
        hang(&service, &disks, stall);
        store.sync().unwrap();
        hang(&service, &disks, stall);
        clock::sleep(GIVE_UP - PATIENCE);
        assert!(fs.pool().members.check_writable().is_err());
        make(fs, &format!("after {name}"), b"after").unwrap();
    }
    let started = clock::now();
    hang(&service, &disks, 2 * LONGEST_STALL);
    assert!(store.sync().is_err() && make(fs, "late", b"").is_err());
    assert!((LONGEST_STALL..LONGEST_STALL + GIVE_UP).contains(&clock::since(started)));
    clock::sleep(LONGEST_STALL + PATIENCE);
    service.flush().unwrap();
    assert_eq!(crate::model::readable(rig::open_by_default(&disks).unwrap().fs(), 9).listing.len(), 6);
}

#[test]
fn a_change_waits_for_the_pages_that_it_has_to_read_from_stalled_drives() {
    let (disks, _) = many_files(plain(3), Request::default());
    let service = rig::open_by_default(&disks).unwrap();
    disks.iter().for_each(|disk| disk.mechanics.lock().hung_until = Some(clock::now() + 3 * GIVE_UP));
    delete(service.fs(), "1001").and_then(|()| service.fs().store().sync()).unwrap();
}

#[test]
fn the_key_is_shared_anew_though_the_quorum_needs_a_drive_that_keeps_stalling() {
    let (disks, service) = pool(plain(6), 64);
    disks[..2].iter().for_each(|disk| disk.state.lock().absent = true);
    disks[2].mechanics.lock().slowness = PATIENCE;
    service.fs().pool().watch();
    service.fs().pool().set_params(service.fs().pool().members.params()).unwrap();
}

#[test]
fn a_change_does_not_wait_for_drives_that_are_gone() {
    let (disks, service) = pool(plain(6), 64);
    disks[..3].iter().for_each(|disk| disk.state.lock().absent = true);
    hang(&service, &disks[3..], 2 * GIVE_UP);
    let started = clock::now();
    assert!(make(service.fs(), "file", b"").is_err() && clock::since(started) < PATIENCE);
}

/// In the wide pool, enough backings answer for a comparison, which then finds too few shards.
#[test]
fn drives_that_stall_as_if_to_spin_up_raise_no_alarm_of_lost_data() {
    for (width, stalled) in [(6, 6), (3, 3)] {
        let (disks, service) = pool_of(plain(6), 64, 0, Request { width: Some(width), ..Request::default() });
        for name in 0..8 {
            make(service.fs(), &name.to_string(), &[7; MIB]).and_then(|_| service.flush()).unwrap();
        }
        assert!(rig::settle(&service));
        hang(&service, &disks[..stalled], SPIN_UP);
        service.request_comparison();
        for _ in 0..20 {
            service.maintain(true);
            let status = service.status();
            assert!(!status.data_lost && status.state != Health::Unavailable, "{status:#?}");
            clock::sleep(Duration::from_millis(500));
            service.fs().pool().watch();
        }
    }
}

#[test]
fn a_drive_that_keeps_coming_and_going_does_not_keep_a_scrub_from_its_end() {
    let (disks, service) = pool(plain(6), 64);
    make(service.fs(), "file", b"x").and_then(|_| service.flush()).unwrap();
    assert!(rig::settle(&service));
    let members = &service.fs().pool().members;
    members.update_chores(|chores, _| chores.scrub_from = Some(Cursor::default()));
    for _ in 0..200 {
        disks[0].state.lock().absent ^= true;
        service.fs().pool().watch();
        clock::sleep(Duration::from_secs(2));
        service.maintain(false);
    }
    assert_eq!(members.roster().chores.scrub_from, None);

    // A change of another kind is still looked at right away.
    disks[1].state.lock().replace_with(Default::default());
    disks[2].state.lock().absent = true;
    rig::run_until(&service, Duration::from_secs(20), || !shards(&disks[1]).is_empty());
    assert!(!shards(&disks[1]).is_empty());
}

#[test]
fn status_follows_flapping_drives_at_once_if_they_take_data_out_of_reach() {
    let (disks, service) = pool_of(plain(7), 64, 0, Request { width: Some(3), ..Request::default() });
    for name in 0..20 {
        make(service.fs(), &name.to_string(), b"x").and_then(|_| service.flush()).unwrap();
    }
    assert!(rig::settle(&service));
    let holders = segments(&service).iter().find(|segment| !segment.purpose.is_metadata()).unwrap().members();
    let holds_it =
        |disk: &&Arc<Disk>| holders.contains(service.fs().pool().members.member_at(disk.path().as_ref()).unwrap());
    let flapping: Vec<_> = disks.iter().filter(holds_it).take(2).collect();
    for turn in 0..30 {
        flapping.iter().for_each(|disk| disk.state.lock().absent ^= true);
        for _ in 0..4 {
            service.fs().pool().watch();
            (0..50).for_each(|_| _ = service.maintain(false));
            clock::sleep(Duration::from_millis(500));
        }
        assert_eq!(service.status().data_lost, turn % 2 == 0, "turn {turn}");
    }
}

#[test]
fn a_scrub_that_has_to_wake_the_drives_checks_their_roots() {
    for (asleep, is_waking) in [(0, false), (1, false), (6, false), (1, true)] {
        let (disks, service) = pool(plain(6), 64);
        assert!(rig::settle(&service));
        disks[0].state.lock().image.files.extend(Name::ROOTS.map(|root| (root, Arc::new(vec![7; 100]))));
        disks[..asleep].iter().for_each(|disk| disk.mechanics.lock().is_spun_down = true);
        if is_waking {
            hang(&service, &disks[..1], SPIN_UP);
        }
        let members = &service.fs().pool().members;
        members.update_chores(|chores, _| chores.scrub_from = Some(Cursor::default()));
        assert!(rig::run_until(&service, 10 * SPIN_UP, || members.roster().chores.scrub_from.is_none()));
        assert!(service.status().backings[0].corrupt_found > 0, "{asleep} asleep, {is_waking}");
    }
}

#[test]
fn a_read_succeeds_at_once_when_a_long_stall_has_ended() {
    let (disks, service) = pool(plain(3), 64);
    let ino = make(service.fs(), "file", b"bytes").unwrap();
    service.flush().unwrap();
    let (service, end) = (rig::open_by_default(&disks).unwrap(), clock::now() + 2 * GIVE_UP);
    disks.iter().for_each(|disk| disk.mechanics.lock().hung_until = Some(end));
    assert!(service.fs().read(ino, 0, 9).is_err());
    clock::sleep(end + Duration::from_secs(1) - clock::now());
    assert_eq!(service.fs().read(ino, 0, 9).unwrap()[..], *b"bytes");
}
