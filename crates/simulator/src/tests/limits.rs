//! A pool that is full, or damaged past the limit.

use std::sync::Arc;
use std::time::Duration;

use super::fixtures::*;
use crate::costs::take_usage;
use crate::disk::{Disk, Image};
use crate::{rig, scheduler};
use regenfs_engine::backing::{Name, SegmentId};
use regenfs_engine::base::clock;
use regenfs_engine::base::error::Error;
use regenfs_engine::code::{Family, Request};
use regenfs_engine::crypto::Entropy;
use regenfs_engine::fs::{Fs, Ino, Update, XattrWrite};
use regenfs_engine::pool::reserve_of;
use regenfs_engine::service::{Health, Service};
use regenfs_engine::store::{Need, Urgency};

#[test]
fn writers_side_by_side_are_not_promised_the_same_space() {
    let (disks, service) = pool((0..3).map(Disk::threaded).collect(), 16);
    let fs = &**service.fs();
    service.start();
    disks.iter().for_each(|disk| disk.state.lock().rate = Some(50e6));
    for _ in 0..4 {
        let files: Vec<Ino> = (0..16).map(|i| make(fs, &i.to_string(), b"").unwrap()).collect();
        std::thread::scope(|scope| files.iter().for_each(|&ino| _ = scope.spawn(move || fill(fs, ino))));
        fs.store().commit().unwrap();
        (0..16)
            .try_for_each(|i| delete(fs, &i.to_string()))
            .and_then(|()| fs.store().gate.reclaim(Need::Shrink))
            .unwrap();
    }
    service.stop();
}

#[test]
fn a_full_pool_with_a_lost_file_keeps_the_room_to_delete_it() {
    let (disks, service) = pool(plain(3), 16);
    let fs = service.fs();
    (0..500).for_each(|i| _ = make(fs, &i.to_string(), b"").unwrap());
    let lost = make(fs, "lost", b"bytes").unwrap();
    fs.store().commit().unwrap();
    lose(&disks, segment_of(fs, lost));
    service.request_comparison();
    while service.maintain(true) {}
    assert!(service.status().data_lost);
    let large = make(fs, "large", b"").unwrap();
    fill(fs, large);
    for i in 0..1000 {
        fs.update(large, Update { uid: Some(i), ..Update::default() }).and_then(|_| fs.store().commit()).unwrap();
        service.tidy(true).unwrap();
    }

    delete(fs, "lost").unwrap();
    assert!(rig::settle(&service));
    assert_eq!(service.status().state, Health::Healthy);
}

#[test]
fn a_pool_that_cannot_commit_for_lack_of_its_ledger_takes_no_changes_and_no_more_space() {
    let (disks, service) = pool(plain(3), 1024);
    let fs = service.fs();
    let files: Vec<Ino> = (0..4000).map(|i| make(fs, &i.to_string(), b"bytes").unwrap()).collect();
    (0..4000).step_by(2).try_for_each(|i| delete(fs, &i.to_string())).and_then(|()| fs.store().commit()).unwrap();
    let ledger = fs.pool().commits.head().unwrap().id();
    let last = make(fs, "last", b"bytes").unwrap();
    fs.store().commit().unwrap();
    let taken = [ledger, ledger.twin()].map(|id| lose(&disks, id));

    let service = rig::open_by_default(&disks).unwrap();
    let fs = service.fs();
    assert!(fs.read(files[2001], 0, 9).is_err());
    delete(fs, "2001").unwrap();
    assert!(matches!(fs.store().commit(), Err(Error::Unreadable(_))));
    let before = shards(&disks[0]);
    assert!(matches!(make(fs, "new", b"bytes"), Err(Error::ReadOnly(_))));
    assert!(fs.store().commit().is_err() && shards(&disks[0]) == before);
    assert!(service.status().state == Health::ReadOnly && service.status().summary.contains("export"));
    assert_eq!(&fs.read(last, 0, 9).unwrap()[..], b"bytes");

    disks.iter().cycle().zip(taken.concat()).for_each(|(disk, files)| disk.state.lock().image.files.extend(files));
    make(fs, "new", b"bytes").unwrap();
    assert!(rig::settle(&service));
    assert_eq!(service.status().state, Health::Healthy);
}

#[test]
fn after_a_reshape_lost_data_still_leaves_the_tree() {
    let (disks, service) = pool(plain(6), 1024);
    let ino = make(service.fs(), "file", b"bytes").unwrap();
    service.fs().store().commit().unwrap();
    let before = segment_of(service.fs(), ino);
    service.reshape(&Request { tolerate: Some(2), ..Request::default() }).unwrap();
    assert!(rig::settle(&service));
    assert_ne!(segment_of(service.fs(), ino), before);
    lose(&disks, segment_of(service.fs(), ino));
    assert_eq!(rig::open_by_default(&disks).unwrap().fs().inode(ino).unwrap().size, 5);
}

#[test]
fn a_pool_that_is_nearly_full_at_a_power_cut_can_still_delete_everything() {
    let (disks, service) = pool(plain(6), 3);
    let add = |name: &String| make(service.fs(), name, &[7; 30_000]).and_then(|_| service.fs().store().sync());
    let names: Vec<String> = (0..).map(|i: u32| i.to_string()).take_while(|name| add(name).is_ok()).collect();
    assert!(names.len() > 100, "{}", names.len());
    let mut rng = rand::SeedableRng::seed_from_u64(0);
    disks.iter().for_each(|disk| disk.state.lock().restart(&mut rng));

    let service = rig::open_by_default(&disks).unwrap();
    names.iter().try_for_each(|name| delete(service.fs(), name)).unwrap();
    assert!(rig::settle(&service));
    assert!(service.fs().store().commit_view().live_bytes() < 31_000);
}

#[test]
fn the_leftovers_of_a_crash_make_way_for_the_commit_of_what_was_logged() {
    let (disks, service) = pool_of(plain(7), 16, 1, Request::default());
    make(service.fs(), "first", b"x").and_then(|_| service.fs().store().commit()).unwrap();
    let ino = make(service.fs(), "logged", &[7; 100_000]).unwrap();
    service.fs().store().sync().unwrap();
    for disk in &disks {
        let mut state = disk.state.lock();
        let leftover = vec![0; (state.size - state.used()) as usize - 8192];
        state.image.files.insert(Name::Shard(SegmentId::ordered(9, [7; 10])), leftover.into());
    }
    let service = rig::open_by_default(&disks).unwrap();
    assert!(matches!(service.fs().store().commit(), Err(Error::Full)));
    assert!(rig::run_until(&service, Duration::from_secs(60), || !service.fs().store().transactions.has_changes()));
    assert_eq!(rig::open_by_default(&disks).unwrap().fs().read(ino, 0, 100_000).unwrap()[..], [7; 100_000]);
}

#[test]
fn leftovers_that_leave_no_room_for_a_commit_go_once_an_absent_member_is_back() {
    let (disks, service) = pool(plain(3), 16);
    make(service.fs(), "first", b"").and_then(|_| service.flush()).unwrap();
    make(service.fs(), "logged", b"bytes").and_then(|_| service.fs().store().sync()).unwrap();
    let leftover = Name::Shard(service.fs().pool().segments.reserve().id);
    for mut state in disks.iter().map(|disk| disk.state.lock()) {
        let rest = vec![0; (state.size - state.used()) as usize];
        state.image.files.insert(leftover, Arc::new(rest));
    }
    disks[2].state.lock().absent = true;
    let service = rig::open_by_default(&disks).unwrap();
    assert!(matches!(service.fs().store().commit(), Err(Error::Full)));
    disks[2].state.lock().absent = false;
    rig::run_until(&service, Duration::from_secs(600), || !shards(&disks[0]).contains(&leftover));
    service.fs().store().commit().unwrap();
}

#[test]
fn compaction_gives_up_no_shard_to_a_full_drive_and_goes_on_when_that_has_room() {
    for knows_it in [false, true] {
        let (disks, service) = pool(plain(6), 64);
        let (fs, bytes) = (service.fs(), noise(MIB / 4, 1));
        let kept = make(fs, "kept", &bytes).unwrap();
        make(fs, "gone", &noise(MIB / 2, 2)).and_then(|_| fs.store().commit()).unwrap();
        delete(fs, "gone").and_then(|()| fs.store().commit()).unwrap();
        let (before, used) = (segment_of(fs, kept), disks[0].state.lock().used());
        disks[0].state.lock().size = used + 30_000;
        if knows_it {
            fs.pool().members.refresh();
        }
        take_usage(&disks);
        assert!(!fs.store().compactor.compact(Urgency::Tight).unwrap());
        assert_eq!(take_usage(&disks).requests == 0, knows_it);
        fs.store().gate.reclaim(Need::Shrink).unwrap();
        assert!(segment_of(fs, kept) == before && disks.iter().all(|disk| shards(disk).contains(&Name::Shard(before))));

        disks[0].state.lock().size = 64 << 20;
        assert!(rig::run_until(&service, Duration::from_secs(600), || segment_of(fs, kept) != before));
        assert!(read_all(fs, kept) == bytes);
    }
}

#[test]
fn a_drive_that_repair_has_filled_gets_room_from_compaction() {
    let (disks, service) = pool(plain(6), 64);
    let fs = service.fs();
    disks[0].state.lock().size = 8 << 20;
    super::repairs::unplug(&service, &disks[0], true);
    (0..300).for_each(|i| _ = make(fs, &i.to_string(), &noise(100_000, i)).unwrap());
    service.flush().unwrap();
    super::repairs::unplug(&service, &disks[0], false);
    let is_healthy = || service.status().state == Health::Healthy;
    assert!(!rig::run_until(&service, Duration::from_secs(60), is_healthy));
    (0..300).filter(|i| i % 3 != 0).try_for_each(|i| delete(fs, &i.to_string())).unwrap();
    assert!(rig::run_until(&service, Duration::from_secs(900), is_healthy));
}

#[test]
fn a_rotation_that_a_full_drive_holds_up_says_so_and_writes_no_data_until_there_is_room() {
    let (disks, service, file) = locked_pool(6);
    let (before, used) = (segment_of(service.fs(), file), disks[2].state.lock().used());
    disks[2].state.lock().size = used + 100_000;
    service.fs().pool().members.refresh();
    on_keys(&service, regenfs_engine::service::KeyAction::Rotate).unwrap();
    rig::run_until(&service, Duration::from_secs(60), || false);
    take_usage(&disks);
    rig::run_until(&service, Duration::from_secs(900), || false);
    let summary = service.status().summary;
    assert!(take_usage(&disks).bytes_written == 0 && segment_of(service.fs(), file) == before);
    assert!(summary.contains("rotation of the master key has stopped, for lack of room on /sim/2"), "{summary}");
    disks[2].state.lock().size = 256 << 20;
    assert!(rig::run_until(&service, Duration::from_secs(900), || !service.status().rotating));
}

#[test]
fn the_one_tiny_segment_that_can_be_read_is_not_merged_with_itself_for_ever() {
    let (disks, service) = pool(plain(3), 64);
    let fs = service.fs();
    let add = |name: &str| make(fs, name, b"bytes").and_then(|ino| fs.store().commit().map(|()| ino)).unwrap();
    let (files, last) = (["a", "b", "c"].map(add), add("d"));
    let before = segment_of(fs, last);
    let taken = files.map(|ino| lose(&disks, segment_of(fs, ino)));
    assert!((0..10).any(|_| !fs.store().compactor.compact(Urgency::Tight).unwrap()) && segment_of(fs, last) == before);
    disks.iter().cycle().zip(taken.concat()).for_each(|(disk, files)| disk.state.lock().image.files.extend(files));
    while fs.store().compactor.compact(Urgency::Tight).unwrap() {}
    assert!(files.iter().all(|&ino| segment_of(fs, ino) == segment_of(fs, last) && read_all(fs, ino) == b"bytes"));
}

#[test]
fn a_pool_that_is_being_unmounted_merges_no_short_segments() {
    for is_closed in [false, true] {
        let (_, service) = pool(plain(3), 256);
        let fs = service.fs();
        let add = |name| make(fs, name, &vec![7; MIB]).and_then(|ino| fs.store().commit().map(|()| ino)).unwrap();
        let files = ["a", "b", "c", "d"].map(add);
        let before = segment_of(fs, files[0]);
        if is_closed {
            fs.store().transactions.close();
        }
        while service.tidy(true).unwrap() {}
        assert_eq!(segment_of(fs, files[0]) == before, is_closed);
    }
}

/// It can lose one.
fn clay(k: usize) -> Request {
    Request { code: Some(Family::Clay), k: Some(k), width: Some(k + 1), ..Request::default() }
}

/// With so many MiB of files on six disks of 40 MiB, in stripes of four.
fn wide_pool(mebibytes: usize) -> (Vec<Arc<Disk>>, Arc<Service>) {
    let (disks, service) = pool_of(plain(6), 40, 0, clay(3));
    for number in 0..mebibytes {
        make(service.fs(), &number.to_string(), &noise(MIB, number as u64)).unwrap();
    }
    service.flush().unwrap();
    assert!(rig::settle(&service));
    (disks, service)
}

#[test]
fn a_reshape_that_outruns_the_probes_of_the_free_space_does_not_stop_for_lack_of_room() {
    let (_disks, service) = wide_pool(140);
    service.reshape(&clay(4)).unwrap();
    // No watcher runs, so nothing probes unless the reshape asks for that.
    while service.maintain(true) {}
    assert!(!service.fs().pool().members.roster().is_reshaping(), "{}", service.status().summary);
}

#[test]
fn a_removal_is_refused_if_the_room_is_only_where_its_segments_have_shards_already() {
    let (disks, service) = wide_pool(60);
    let holds = |disk: &Disk, name: &Name| disk.state.lock().image.files.contains_key(name);
    let (leaving, others) = disks.split_first().unwrap();
    let shared = |&(a, b): &(usize, usize)| {
        shards(leaving).iter().filter(|name| holds(&others[a], name) && holds(&others[b], name)).count()
    };
    let (a, b) = (0..5).flat_map(|a| (0..a).map(move |b| (a, b))).max_by_key(shared).unwrap();
    for (number, disk) in others.iter().enumerate() {
        let mut state = disk.state.lock();
        state.size = if number == a || number == b { 1 << 30 } else { state.used() + 3 * MIB as u64 };
    }
    let refusal = service.remove(leaving.path().as_ref()).unwrap_err().to_string();
    assert!(refusal.contains("the backings that could take its shards have no room"), "{refusal}");
}

#[test]
fn dead_space_is_reclaimed_for_a_write_that_is_larger_than_the_reserve() {
    let (_disks, service) = pool(plain(3), 16);
    let fs = service.fs();
    let room = || fs.pool().segments.room();
    let (ino, mut len) = (make(fs, "holed", b"").unwrap(), 0);
    while room().free > 2 * room().reserve {
        fs.write(ino, len, &noise(MIB / 4, len), false).and_then(|()| fs.store().commit()).unwrap();
        len += MIB as u64 / 4;
    }
    (0..len).step_by(MIB / 4).for_each(|offset| fs.punch_hole(ino, offset, MIB as u64 / 8).unwrap());
    fs.store().commit().unwrap();
    make(fs, "large", &noise(2 * room().reserve as usize, 1)).and_then(|_| fs.store().commit()).unwrap();
}

#[test]
fn a_reshape_to_a_dearer_code_leaves_the_reserve_alone_when_the_pool_fills_meanwhile() {
    let (disks, service) = pool_of(plain(6), 32, 0, Request { tolerate: Some(1), ..Request::default() });
    let fs = service.fs();
    make(fs, "old", &noise(50 * MIB, 1)).and_then(|_| service.flush()).unwrap();
    service.reshape(&Request { tolerate: Some(3), ..Request::default() }).unwrap();
    fill(fs, make(fs, "new", b"").unwrap());
    service.flush().unwrap();
    let is_reshaping = || fs.pool().members.roster().is_reshaping();
    rig::run_until(&service, Duration::from_secs(60), || false);
    let least_free = disks.iter().map(|disk| 32 * MIB as u64 - disk.state.lock().used()).min().unwrap();
    assert!(is_reshaping() && least_free > reserve_of(32 * MIB as u64) * 3 / 4, "{least_free} bytes are free");
    delete(fs, "new").unwrap();
    assert!(rig::run_until(&service, Duration::from_secs(900), || !is_reshaping()));
}

#[test]
fn a_new_drive_that_turns_out_too_small_is_not_filled_so_far_that_a_mirror_can_delete_nothing() {
    let (disks, service) = pool_of(plain(3), 64, 1, Request::default());
    for name in 0..100 {
        make(service.fs(), &name.to_string(), &noise(200_000, name)).and_then(|_| service.flush()).unwrap();
    }
    service.replace(disks[1].path().as_ref(), rig::given(&disks[2])).unwrap();
    disks[2].state.lock().size = 12 * MIB as u64;
    rig::run_until(&service, Duration::from_secs(60), || false);
    assert!(shards(&disks[2]).len() > 10 && service.status().state != Health::Healthy);
    for name in 0..80 {
        delete(service.fs(), &name.to_string()).and_then(|()| service.flush()).unwrap();
    }
    assert!(rig::run_until(&service, Duration::from_secs(900), || service.status().state == Health::Healthy));
}

#[test]
fn compaction_does_not_move_so_much_from_a_leaving_drive_that_its_heir_takes_no_deletion() {
    let (disks, service) = pool_of(plain(3), 64, 1, Request::default());
    let fs = service.fs();
    (0..3000).for_each(|name| _ = make(fs, &format!("empty {name}"), &[]).unwrap());
    for name in 0..150 {
        make(fs, &format!("kept {name}"), &noise(40_000, name)).unwrap();
        make(fs, &name.to_string(), &noise(40_000, name + 1000)).and_then(|_| service.flush()).unwrap();
    }
    service.replace(disks[1].path().as_ref(), rig::given(&disks[2])).unwrap();
    disks[2].state.lock().size = 4 * MIB as u64;
    rig::run_until(&service, Duration::from_secs(60), || false);
    // Newest first, since the oldest segments have been moved.
    (100..150).rev().try_for_each(|name| delete(fs, &name.to_string())).unwrap();
    fs.store().gate.reclaim(Need::Grow(MIB as u64)).unwrap();
    (0..100).try_for_each(|name| delete(fs, &name.to_string())).unwrap();
    (0..150).try_for_each(|name| delete(fs, &format!("kept {name}"))).unwrap();
    assert!(rig::run_until(&service, Duration::from_secs(900), || service.status().state == Health::Healthy));
}

#[test]
fn a_blank_drive_that_is_too_small_for_the_place_of_a_dead_one_keeps_the_room_for_deleting() {
    let (disks, service) = pool(plain(2), 64);
    for name in 0..100 {
        make(service.fs(), &name.to_string(), &noise(200_000, name)).and_then(|_| service.flush()).unwrap();
    }
    disks[1].state.lock().replace_with(Image::default());
    disks[1].state.lock().size = 12 * MIB as u64;
    rig::run_until(&service, Duration::from_secs(60), || false);
    let members = &service.fs().pool().members;
    members.update_chores(|chores, _| chores.scrub_from = Some(Default::default()));
    assert!(rig::run_until(&service, Duration::from_secs(900), || members.roster().chores.scrub_from.is_none()));
    let free = 12 * MIB as u64 - disks[1].state.lock().used();
    assert!(shards(&disks[1]).len() > 10 && free > reserve_of(12 * MIB as u64) / 4, "{free} bytes are free");
    assert_ne!(service.status().state, Health::Healthy);
    for name in 0..80 {
        delete(service.fs(), &name.to_string()).and_then(|()| service.flush()).unwrap();
    }
    assert!(rig::run_until(&service, Duration::from_secs(900), || service.status().state == Health::Healthy));
}

#[test]
fn a_drive_that_would_take_the_shards_only_with_its_reserve_replaces_none() {
    let (disks, service) = pool_of(plain(3), 64, 1, Request::default());
    make(service.fs(), "file", &noise(20 * MIB, 1)).and_then(|_| service.flush()).unwrap();
    disks[2].state.lock().size = disks[1].state.lock().used() + MIB as u64 / 2;
    service.fs().pool().recheck();
    let refusal = service.replace(disks[1].path().as_ref(), rig::given(&disks[2])).unwrap_err();
    assert!(refusal.to_string().contains("are needed"), "{refusal}");
}

#[test]
fn room_is_not_judged_by_old_figures_while_another_thread_is_asking_for_new_ones() {
    let (disks, service) = pool(plain(3), 64);
    let pool = service.fs().pool();
    let resize = |size: u64| disks.iter().for_each(|disk| disk.state.lock().size = size);
    resize(1);
    assert!(!pool.has_ample_room(0));
    resize(64 << 20);
    disks.iter().for_each(|disk| disk.mechanics.lock().hung_until = Some(clock::now() + Duration::from_millis(50)));
    let ask = || Box::new(|| assert!(pool.has_ample_room(0))) as Box<dyn FnOnce()>;
    scheduler::all_of(vec![ask(), ask()]);
}

#[test]
fn a_small_file_can_be_deleted_on_a_full_pool_right_after_a_large_one() {
    let (disks, service) = pool(plain(3), 64);
    let (fs, store) = (service.fs(), service.fs().store());
    make(fs, "large", &noise(8 * MIB, 1)).and_then(|_| make(fs, "small", b"")).and_then(|_| service.flush()).unwrap();
    fs.remove(Ino::ROOT, b"large", false).and_then(|()| store.gate.reclaim(Need::Shrink)).unwrap();
    // Another program takes the room, until only freeing the large file still fits.
    let is_refused_with = |left: &u64| {
        for disk in &disks {
            let mut state = disk.state.lock();
            state.size = state.used() + left;
        }
        fs.pool().watch();
        store.admit(Need::Shrink).is_err()
    };
    (1..100).rev().map(|steps| steps * 4096).find(is_refused_with).unwrap();
    fs.remove(Ino::ROOT, b"small", false).unwrap();
}

#[test]
fn a_drive_that_has_refused_writes_and_is_now_only_full_gets_room_from_deletions() {
    let (disks, service) = pool(plain(6), 64);
    make(service.fs(), "large", &noise(8 * MIB, 1)).and_then(|_| service.flush()).unwrap();
    disks[0].state.lock().refuses_writes = true;
    make(service.fs(), "small", b"x").and_then(|_| service.flush()).unwrap();
    let mut state = disks[0].state.lock();
    (state.refuses_writes, state.size) = (false, state.used());
    drop(state);
    delete(service.fs(), "large").unwrap();
    assert!(rig::run_until(&service, Duration::from_secs(600), || service.status().state == Health::Healthy));
    assert!(disks[0].state.lock().used() < MIB as u64);
}

#[test]
fn setting_an_attribute_does_not_read_the_others_and_their_names_still_have_a_limit() {
    let (disks, service) = pool(plain(3), 1024);
    let ino = make(service.fs(), "file", b"").unwrap();
    let set = |fs: &Fs, number: usize, value: Option<&[u8]>| {
        // With its end, a name takes 256 bytes of the list.
        let name = format!("user.{number:0250}");
        fs.set_xattr(ino, name.as_bytes(), value, XattrWrite::Any, |_| true)
    };
    (0..200).for_each(|number| set(service.fs(), number, Some(&noise(60_000, number as u64))).unwrap());
    service.flush().unwrap();

    let service = rig::open_with_cache(&disks, Default::default(), &Arc::new(Entropy::System), MIB).unwrap();
    set(service.fs(), 200, Some(b"")).unwrap();
    take_usage(&disks);
    (201..256).for_each(|number| set(service.fs(), number, Some(b"")).unwrap());
    assert!(take_usage(&disks).bytes_read < MIB as u64);
    assert!(matches!(set(service.fs(), 256, Some(b"")), Err(Error::Posix(rustix::io::Errno::NOSPC))));
    set(service.fs(), 7, Some(b"replaced")).and_then(|()| set(service.fs(), 8, None)).unwrap();
    set(service.fs(), 256, Some(b"")).unwrap();
    assert!(set(service.fs(), 257, Some(b"")).is_err());
}
