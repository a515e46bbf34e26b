//! Work that goes through the segments in order, in a pool with several folders.

use std::sync::Arc;
use std::time::Duration;

use super::fixtures::*;
use super::repairs::unplug;
use crate::costs::take_usage;
use crate::disk::{Disk, Image};
use crate::rig;
use regenfs_engine::backing::{GIVE_UP, Name};
use regenfs_engine::base::clock;
use regenfs_engine::code::Request;
use regenfs_engine::fs::{Ino, Update};
use regenfs_engine::pool::{BackingState, Cursor, Roster};
use regenfs_engine::service::{Health, Options, Service};

const FOLDERS: usize = 100;

/// One data segment in each folder. Nothing merges them, as long as `tidy` is not called.
fn spread_out() -> (Vec<Arc<Disk>>, Arc<Service>) {
    let (disks, service) = pool(plain(6), 1024);
    for i in 0..FOLDERS {
        make(service.fs(), &i.to_string(), &[i as u8; 5000]).and_then(|_| service.fs().store().commit()).unwrap();
        while service.fs().store().deleter.delete_dead() {}
        (0..4096).for_each(|_| drop(service.fs().pool().segments.reserve()));
    }
    make(service.fs(), "last", b"").and_then(|_| service.flush()).unwrap();
    maintain(&service);
    (disks, service)
}

fn maintain(service: &Service) {
    for _ in 0..4 {
        service.fs().pool().watch();
        while service.maintain(true) {}
        service.flush().unwrap();
    }
}

fn restart(disks: &[Arc<Disk>], service: &Service) -> Arc<Service> {
    service.flush().unwrap();
    rig::open_by_default(disks).unwrap()
}

fn assert_whole(disks: &[Arc<Disk>]) {
    let service = rig::open_by_default(disks).unwrap();
    for i in 0..FOLDERS {
        let ino = service.fs().lookup(Ino::ROOT, i.to_string().as_bytes()).unwrap().unwrap().ino;
        assert_eq!(service.fs().read(ino, 0, 9999).unwrap()[..], [i as u8; 5000]);
    }
}

#[test]
fn a_backing_that_returns_is_compared_only_from_where_it_fell_behind() {
    let (disks, service) = spread_out();
    unplug(&service, &disks[0], true);
    make(service.fs(), "missed", &[7; 5000]).and_then(|_| delete(service.fs(), "3")).unwrap();
    maintain(&service);
    take_usage(&disks);
    unplug(&service, &disks[0], false);
    maintain(&service);
    assert_eq!((service.status().state, shards(&disks[0])), (Health::Healthy, shards(&disks[1])));
    // A full comparison takes six for each folder.
    let requests = take_usage(&disks).requests;
    assert!(requests < 2 * FOLDERS as u64, "{requests}");
}

#[test]
fn the_full_comparison_shows_in_status_and_goes_on_after_a_restart() {
    let (disks, service) = spread_out();
    let last = segment_of(service.fs(), service.fs().lookup(Ino::ROOT, b"99").unwrap().unwrap().ino);
    let service = restart(&disks, &service);
    disks[0].state.lock().image.files.remove(&Name::Shard(last));
    (0..2).for_each(|_| _ = service.maintain(true));
    let status = service.status();
    assert!(status.comparing && status.summary.contains("has not finished"), "{status:#?}");
    assert_eq!(regenfs_engine::service::word(status.task.unwrap().name), "compare");

    let reached = service.fs().pool().members.roster().chores.compare_from;
    let service = restart(&disks, &service);
    service.maintain(true);
    assert!(reached.counter() > Some(0) && service.fs().pool().members.roster().chores.compare_from > reached);
    maintain(&service);
    assert!(!service.status().comparing && shards(&disks[0]).contains(&Name::Shard(last)));
}

#[test]
fn neither_a_scrub_nor_a_reshape_waits_for_the_full_comparison() {
    let (disks, service) = spread_out();
    let runs_beside_it = |service: &Service, task: &str, is_done: &dyn Fn(&Roster) -> bool| {
        let mut has_shown = false;
        while !is_done(&service.fs().pool().members.roster()) {
            assert!(service.maintain(true) && service.status().comparing, "{task}");
            has_shown |= service.status().task.is_some_and(|own| regenfs_engine::service::word(own.name) == task);
        }
        assert!(has_shown, "{task}");
    };
    service.fs().pool().members.update_chores(|chores, _| chores.scrub_from = Some(Cursor::default()));
    let service = restart(&disks, &service);
    runs_beside_it(&service, "scrub", &|roster| roster.chores.scrub_from.unwrap().next.counter() > Some(4096 * 99));
    maintain(&service);

    service.reshape(&Request { tolerate: Some(2), ..Request::default() }).unwrap();
    let service = restart(&disks, &service);
    runs_beside_it(&service, "reshape", &|roster| roster.chores.reshape_from != Some(Cursor::default()));
    maintain(&service);
    assert_whole(&disks[2..]);
}

#[test]
fn a_rebuild_goes_in_order_and_on_from_where_it_was_after_a_restart() {
    let (disks, service) = spread_out();
    disks[0].state.lock().replace_with(Image::default());
    (0..4).for_each(|_| service.fs().pool().watch());
    while shards(&disks[0]).len() < FOLDERS / 2 {
        assert!(service.maintain(true));
    }
    let data = super::fixtures::segments(&service).into_iter().filter(|own| !own.purpose.is_metadata());
    let is_rebuilt: Vec<bool> = data.map(|own| shards(&disks[0]).contains(&Name::Shard(own.id))).collect();
    assert!(is_rebuilt.iter().rev().is_sorted());
    let rebuilt = is_rebuilt.iter().filter(|&&is_rebuilt| is_rebuilt).count() as u64;
    let service = restart(&disks, &service);
    let behind_from = service.fs().pool().members.roster().members.values().find_map(|member| member.behind_from);
    assert!(behind_from.unwrap().counter() > Some(4096 * (rebuilt - 2)) && service.status().can_lose == 2);
    maintain(&service);
    assert_eq!(service.status().can_lose, 3);
    assert_whole(&disks[..3]);
}

#[test]
fn a_reshape_goes_on_from_where_it_was_after_a_restart() {
    let (disks, service) = spread_out();
    service.reshape(&Request { tolerate: Some(2), ..Request::default() }).unwrap();
    let cursor = |service: &Service| service.fs().pool().members.roster().chores.reshape_from;
    while cursor(&service) == Some(Cursor::default()) {
        assert!(service.maintain(true));
    }
    let (reached, service) = (cursor(&service), restart(&disks, &service));
    assert!(reached.is_some() && cursor(&service) == reached);
    maintain(&service);
    assert!(cursor(&service).is_none());
    assert_whole(&disks[2..]);
}

#[test]
fn a_reshape_goes_on_recording_its_place_after_a_step_that_ends_between_two_twins() {
    let (_, service) = pool(plain(6), 64);
    let fs = service.fs();
    // Each commit leaves some pages of inodes that stay alive.
    for round in 0..20 {
        (0..200).for_each(|i| _ = make(fs, &format!("{round} {i}"), b"").unwrap());
        fs.store().commit().unwrap();
    }
    let last = make(fs, "last", b"bytes").unwrap();
    fs.store().commit().unwrap();
    let before = segment_of(fs, last);
    // At this rate, each step takes one segment.
    let service = Service::new(fs.clone(), Options { repair_limit: Some(4000), ..Options::default() });
    service.reshape(&Request { tolerate: Some(2), ..Request::default() }).unwrap();
    while segment_of(fs, last) == before {
        assert!(service.maintain(true));
    }
    assert!(fs.pool().members.roster().chores.reshape_from.unwrap().next > before);
}

#[test]
fn a_scrub_that_takes_turns_with_the_comparison_waits_for_a_reshape() {
    let (disks, service) = spread_out();
    service.reshape(&Request { tolerate: Some(2), ..Request::default() }).unwrap();
    service.fs().pool().members.update_chores(|chores, _| chores.scrub_from = Some(Cursor::default()));
    let service = restart(&disks, &service);
    let chores = || service.fs().pool().members.roster().chores;
    let mut has_taken_a_turn = false;
    while chores().reshape_from.is_some() {
        assert_eq!(chores().scrub_from, Some(Cursor::default()));
        has_taken_a_turn |= service.status().comparing && chores().reshape_from != Some(Cursor::default());
        assert!(service.maintain(true));
    }
    assert!(has_taken_a_turn);
}

#[test]
fn a_scrub_takes_no_turn_while_shards_remain_to_be_rebuilt() {
    let (disks, service) = spread_out();
    disks[0].state.lock().replace_with(Default::default());
    service.fs().pool().members.update_chores(|chores, _| chores.scrub_from = Some(Cursor::default()));
    let service = restart(&disks, &service);
    service.fs().pool().watch();
    let (checked, mut steps) = (|| service.fs().pool().members.roster().chores.scrub_from.map(|at| at.bytes), 0);
    while service.status().backings[0].state != BackingState::Ok {
        assert!(checked() == Some(0) && service.maintain(true));
        steps += 1;
    }
    assert!(steps > FOLDERS);
}

#[test]
fn an_outage_pauses_a_scrub_which_then_misses_nothing() {
    for (absent, outage) in [(1, Duration::from_millis(1500)), (6, Duration::from_millis(1500)), (6, 10 * GIVE_UP)] {
        let (disks, service) = spread_out();
        let (pool, last) = (service.fs().pool(), service.fs().lookup(Ino::ROOT, b"99").unwrap().unwrap().ino);
        let rotten = Name::Shard(segment_of(service.fs(), last));
        Arc::make_mut(disks[0].state.lock().image.files.get_mut(&rotten).unwrap())[9] ^= 1;
        let before = pool.members.roster().chores.scrubbed;
        pool.members.update_chores(|chores, _| chores.scrub_from = Some(Cursor::default()));
        assert!(service.maintain(true));

        disks[..absent].iter().for_each(|disk| disk.state.lock().absent = true);
        rig::run_until(&service, outage, || false);
        let status = service.status();
        assert!(status.last_scrub == before && status.summary.contains("scrub is paused"), "{status:#?}");
        disks.iter().for_each(|disk| disk.state.lock().absent = false);
        maintain(&service);
        let status = service.status();
        assert!(
            status.last_scrub > before && !status.data_lost && status.backings[0].corrupt_found == 1,
            "{status:#?}"
        );
    }
}

#[test]
fn a_line_a_second_costs_one_record_each_and_a_rare_commit() {
    const LINES: u64 = 180;
    for is_bucket in [false, true] {
        let (disks, service) = pool(plain(6), 1024);
        disks.iter().for_each(|disk| disk.state.lock().cannot_append = is_bucket);
        let (fs, ino) = (service.fs(), make(service.fs(), "log", b"").unwrap());
        assert!(rig::settle(&service));
        take_usage(&disks);
        for line in 0..LINES {
            fs.write(ino, 100 * line, &[7; 100], false).unwrap();
            for _ in 0..4 {
                clock::sleep(Duration::from_millis(250));
                fs.store().committer.save_if_due().and_then(|_| service.tidy(false)).unwrap();
                assert!(fs.store().transactions.is_durable());
            }
        }
        let usage = take_usage(&disks);
        // This disk charges a `put` two syncs, where a bucket has one request.
        let most = if is_bucket { 15 } else { 9 };
        assert!(usage.syncs <= most * LINES && usage.bytes_written <= (40 << 10) * LINES, "{usage:?}");
        assert_eq!(rig::open_by_default(&disks[3..]).unwrap().fs().inode(ino).unwrap().size, 100 * LINES);
    }
}

#[test]
fn a_file_that_is_still_being_truncated_can_be_written_and_shows_none_of_its_old_bytes() {
    let (_, service) = pool(plain(3), 1024);
    let (fs, ino) = (service.fs(), make(service.fs(), "file", b"").unwrap());
    (0..2000).rev().try_for_each(|i| fs.write(ino, 10 * i, &[7; 10], false)).unwrap();
    assert!(fs.update(ino, Update { size: Some(5), ..Update::default() }).unwrap().trimming);
    fs.write(ino, 9000, b"new", false).unwrap();
    assert!(fs.inode(ino).unwrap().trimming);
    let expected = [&[7; 5][..], &[0; 8995], b"new"].concat();
    assert_eq!(fs.read(ino, 0, 99_999).unwrap()[..], expected);
    assert!(rig::settle(&service));
    assert!(fs.read(ino, 0, 99_999).unwrap()[..] == expected && fs.inode(ino).unwrap().allocated == 8);
}

#[test]
fn a_comparison_that_was_resumed_ends_with_the_folders_before_that_place() {
    let (disks, service) = spread_out();
    let first = segment_of(service.fs(), service.fs().lookup(Ino::ROOT, b"0").unwrap().unwrap().ino);
    let service = restart(&disks, &service);
    (0..2).for_each(|_| _ = service.maintain(true));
    let service = restart(&disks, &service);
    assert!(service.fs().pool().members.roster().chores.compare_from > first);
    disks[0].state.lock().image.files.remove(&Name::Shard(first));
    maintain(&service);
    assert!(!service.status().comparing && shards(&disks[0]).contains(&Name::Shard(first)));
}

#[test]
fn a_shard_that_a_backing_lacked_before_it_went_away_is_made_when_it_returns() {
    let (disks, service) = spread_out();
    let early = Name::Shard(segment_of(service.fs(), service.fs().lookup(Ino::ROOT, b"3").unwrap().unwrap().ino));
    disks[0].state.lock().image.files.remove(&early);
    disks[0].state.lock().refuses_writes = true;
    service.request_comparison();
    maintain(&service);
    unplug(&service, &disks[0], true);
    maintain(&service);
    disks[0].state.lock().refuses_writes = false;
    unplug(&service, &disks[0], false);
    maintain(&service);
    assert!(shards(&disks[0]).contains(&early) && service.status().state == Health::Healthy);
}

#[test]
fn a_file_of_very_many_extents_is_freed_in_several_commits() {
    let (_, service) = pool(plain(3), 256);
    let (fs, file) = (service.fs(), make(service.fs(), "file", b"").unwrap());
    (0..80_000).try_for_each(|i| fs.write(file, 2 * i, b"x", false)).and_then(|()| fs.store().commit()).unwrap();
    let generation = || fs.pool().commits.as_earlier().unwrap().commit.generation;
    let before = generation();
    delete(fs, "file").unwrap();
    assert!(generation() >= before + 2, "{before} and {}", generation());
}
