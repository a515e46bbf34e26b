//! Damage past the limit costs only what it hit, and is reported until it is over.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use super::fixtures::{
    MIB, copy_of, delete, fill, lose, make, many_files, noise, plain, pool, pool_of, read_all, segment_of, segments,
    shards,
};
use crate::costs::take_usage;
use crate::disk::{Disk, Image};
use crate::model::{Listing, readable};
use crate::released::{FORMAT_1, disks_of};
use crate::rig;
use regenfs_engine::backing::Name;
use regenfs_engine::base::error::Result;
use regenfs_engine::base::set::Small;
use regenfs_engine::code::Request;
use regenfs_engine::crypto::Entropy;
use regenfs_engine::fs::{DEFAULT_CACHE, Ino};
use regenfs_engine::pool::{Purpose, Settings};
use regenfs_engine::service::{Health, Service};
use regenfs_engine::store::Urgency;

fn names(service: &Service) -> Vec<Vec<u8>> {
    let entries = service.fs().entries(Ino::ROOT, 0, usize::MAX).unwrap();
    entries.into_iter().map(|entry| service.fs().inode(entry.ino).map(|_| entry.name).unwrap()).collect()
}

fn lost_files(service: &Service) -> Vec<String> {
    assert!(rig::settle(service));
    service.name_lost_files();
    service.status().lost_files.into_iter().map(Into::into).collect()
}

#[test]
fn with_n_minus_k_backings_gone_losing_any_one_more_file_leaves_every_name() {
    let (disks, service) = many_files(plain(6), Request::default());
    let expected = names(&service);
    for survivor in 0..3 {
        let files: Vec<Name> = disks[survivor].state.lock().image.files.keys().copied().collect();
        for name in files {
            let survivors = copy_of(&disks[..3]);
            survivors[survivor].state.lock().image.files.remove(&name);
            assert!(names(&rig::open_by_default(&survivors).unwrap()) == expected, "without {name:?}");
        }
    }
}

#[test]
fn any_one_segment_that_is_destroyed_hurts_only_the_files_in_it_and_the_pool_goes_on() {
    let (disks, service) = many_files(plain(6), Request::default());
    let (fs, expected) = (service.fs(), readable(service.fs(), 9999).listing);
    for descriptor in segments(&service) {
        let is_in_it = |name: &&String| {
            segment_of(fs, fs.lookup(Ino::ROOT, &name.as_bytes()[1..]).unwrap().unwrap().ino) == descriptor.id
        };
        let hurt: Vec<String> = expected.keys().filter(is_in_it).map(|name| name[1..].to_owned()).collect();
        assert_eq!(hurt.is_empty(), descriptor.purpose != Purpose::Data);
        let disks = copy_of(&disks);
        lose(&disks, descriptor.id);
        let service =
            rig::open_with_cache(&disks, Settings::default(), &Arc::new(Entropy::System), DEFAULT_CACHE).unwrap();
        assert_eq!(lost_files(&service), hurt);
        let found = readable(service.fs(), 9999).listing;
        assert!(found.len() + hurt.len() == expected.len() && found.iter().all(|(name, node)| expected[name] == *node));
        hurt.iter().try_for_each(|name| delete(service.fs(), name)).unwrap();
        assert!(lost_files(&service).is_empty());
        assert_eq!((service.status().state, service.status().can_lose), (Health::Healthy, 3), "{descriptor:?}");
    }
}

#[test]
fn a_loss_outlasts_a_remount_follows_a_rename_and_ends_when_the_shards_come_back() {
    let (disks, service) = pool(plain(3), 64);
    let ino = make(service.fs(), "file", b"bytes").unwrap();
    service.flush().unwrap();
    let taken = lose(&disks, segment_of(service.fs(), ino));
    assert!(service.fs().read(ino, 0, 9).is_err());
    service.flush().unwrap();

    let service = rig::open_by_default(&disks).unwrap();
    assert!(service.status().data_lost && service.status().exit_code() == 4);
    assert_eq!(lost_files(&service), ["file"]);
    service
        .fs()
        .rename((Ino::ROOT, b"file"), (Ino::ROOT, b"moved"), regenfs_engine::fs::Rename::Replace, None)
        .unwrap();
    regenfs_engine::base::clock::sleep(Duration::from_secs(9));
    assert_eq!(lost_files(&service), ["moved"]);

    disks.iter().zip(taken).take(2).for_each(|(disk, files)| disk.state.lock().image.files.extend(files));
    assert!(lost_files(&service).is_empty() && service.status().state == Health::Healthy);
    assert_eq!(rig::open_by_default(&disks[1..]).unwrap().fs().read(ino, 0, 9).unwrap()[..], *b"bytes");
}

#[test]
fn the_rest_of_a_damaged_segment_gets_its_redundancy_back_and_overwriting_the_gap_ends_the_loss() {
    let (disks, service) = pool(plain(6), 64);
    let (fs, ino) = (service.fs(), make(service.fs(), "file", &vec![7; MIB]).unwrap());
    service.flush().unwrap();
    for disk in &disks[..4] {
        let (mut state, name) = (disk.state.lock(), Name::Shard(segment_of(fs, ino)));
        let shard = Arc::make_mut(state.image.files.get_mut(&name).unwrap());
        let row = (shard.len() - 64) / 3;
        (0..3).for_each(|number| shard[64 + number * row + row / 2] ^= 1);
    }
    fs.pool().members.update_chores(|chores, _| chores.scrub_from = Some(Default::default()));
    assert_eq!(lost_files(&service), ["file"]);
    let gaps = |service: &Service| {
        Vec::from_iter((0..MIB as u64).step_by(4096).filter(|&at| service.fs().read(ino, at, 4096).is_err()))
    };
    let lost = gaps(&service);
    assert!((1..24).contains(&lost.len()) && gaps(&rig::open_by_default(&disks[..3]).unwrap()) == lost, "{lost:?}");
    lost.iter().try_for_each(|&at| fs.write(ino, at, &[7; 4096], false)).unwrap();
    assert!(lost_files(&service).is_empty() && service.status().state == Health::Healthy);
    assert!(fs.read(ino, 0, MIB as u32).unwrap()[..] == vec![7; MIB]);
}

#[test]
fn the_rest_of_a_segment_that_a_full_pool_could_not_copy_is_seen_to_when_the_loss_ends_after_a_restart() {
    let (disks, service) = pool_of(plain(6), 16, 0, Request { tolerate: Some(2), ..Request::default() });
    let (fs, bytes) = (service.fs(), noise(MIB, 1));
    let ino = make(fs, "file", &bytes).unwrap();
    service.flush().unwrap();
    fill(fs, make(fs, "filler", b"").unwrap());
    assert!(rig::settle(&service));
    let segment = segments(&service).into_iter().find(|own| own.id == segment_of(fs, ino)).unwrap();
    // The three that are left hold data as it is.
    let holds_the_rest = |disk: &&Arc<Disk>| {
        segment.placement[3..].contains(&fs.pool().members.member_at(disk.path().as_ref()).unwrap())
    };
    lose(&Vec::from_iter(disks.iter().filter(holds_the_rest).cloned()), segment.id);
    service.request_comparison();
    assert!(lost_files(&service).contains(&"file".into()));
    let gaps = Vec::from_iter((0..MIB).step_by(4096).filter(|&at| fs.read(ino, at as u64, 4096).is_err()));
    service.flush().unwrap();

    let service = rig::open_by_default(&disks).unwrap();
    let fs = service.fs();
    delete(fs, "filler").unwrap();
    service.flush().unwrap();
    assert!(rig::settle(&service) && segment_of(fs, ino) == segment.id);
    gaps.iter().try_for_each(|&at| fs.write(ino, at as u64, &bytes[at..at + 4096], false)).unwrap();
    service.flush().unwrap();
    // Without tidying, which might happen to compact it.
    while service.maintain(true) {}
    assert!(!service.status().data_lost && service.status().can_lose == 2);
    for others in [&disks[..4], &disks[2..]] {
        assert!(read_all(rig::open_by_default(&copy_of(others)).unwrap().fs(), ino) == bytes);
    }
}

#[test]
fn on_a_full_pool_the_rest_of_damaged_segments_does_not_take_the_reserve() {
    let (disks, service) = pool(plain(3), 16);
    let (fs, ino) = (service.fs(), make(service.fs(), "file", &[]).unwrap());
    fill(fs, ino);
    assert!(rig::settle(&service));
    for segment in segments(&service).into_iter().filter(|own| own.purpose == Purpose::Data) {
        for disk in &disks {
            let mut state = disk.state.lock();
            let shard = Arc::make_mut(state.image.files.get_mut(&Name::Shard(segment.id)).unwrap());
            let at = shard.len() * 7 / 8;
            shard[at] ^= 1;
        }
    }
    let used = || disks[0].state.lock().image.files.values().map(|file| file.len()).sum::<usize>();
    let before = used();
    fs.pool().members.update_chores(|chores, _| chores.scrub_from = Some(Default::default()));
    rig::run_until(&service, Duration::from_secs(120), || false);
    assert!(service.status().data_lost && used() < before + MIB / 4, "{before} bytes have become {}", used());
    assert!(fs.read(ino, 0, 4096).unwrap()[..] == [7; 4096]);
    delete(fs, "file").unwrap();
    assert!(lost_files(&service).is_empty());
}

#[test]
fn a_lost_file_does_not_keep_the_space_of_others() {
    let (disks, service) = pool(plain(3), 64);
    let lost = make(service.fs(), "lost", b"bytes").unwrap();
    service.flush().unwrap();
    lose(&disks, segment_of(service.fs(), lost));
    assert_eq!(lost_files(&service), ["lost"]);
    make(service.fs(), "large", &vec![7; 8 * MIB])
        .and_then(|_| service.flush())
        .and_then(|()| delete(service.fs(), "large"))
        .unwrap();
    assert_eq!(lost_files(&service), ["lost"]);
    assert!(disks[0].state.lock().used() < 100_000);
}

#[test]
fn in_a_wide_pool_the_two_copies_share_as_few_backings_as_can_be() {
    for (backings, shared) in [(8, 0), (6, 2)] {
        let (_, service) = many_files(plain(backings), Request { width: Some(4), ..Request::default() });
        let all = segments(&service);
        let twins: Vec<_> = all.iter().filter(|descriptor| descriptor.is_twin).collect();
        assert!(
            twins.len() > 2
                && 2 * twins.len() == all.iter().filter(|descriptor| descriptor.purpose != Purpose::Data).count()
        );
        for twin in twins {
            let first = all.iter().find(|other| other.id == twin.id.twin()).unwrap();
            assert_eq!((first.members() & twin.members()).len(), shared);
        }
    }
}

#[test]
fn metadata_is_rebuilt_before_data_wherever_it_lies() {
    let (disks, service) = pool(plain(6), 256);
    for i in 0..6 {
        make(service.fs(), &i.to_string(), &vec![7; MIB]).and_then(|_| service.flush()).unwrap();
        service.fs().pool().segments.skip_counters_to(5000 * (i + 1));
    }
    while service.maintain(true) {}
    disks[0].state.lock().replace_with(Image::default());
    (0..4).for_each(|_| service.fs().pool().watch());
    while shards(&disks[0]).is_empty() {
        assert!(service.maintain(true));
    }
    let metadata = segments(&service).into_iter().filter(|descriptor| descriptor.purpose.is_metadata());
    assert_eq!(shards(&disks[0]), Vec::from_iter(metadata.map(|descriptor| Name::Shard(descriptor.id))));
}

#[test]
fn the_metadata_of_format_1_gets_its_second_copy() {
    for images in FORMAT_1.iter() {
        let disks = disks_of(images, 1 << 30);
        let service = rig::open_by_default(&disks).unwrap();
        let expected = readable(service.fs(), MIB as u32).listing;
        assert!(rig::settle(&service));
        let metadata = service.fs().store().commit_view().metadata_segments().unwrap();
        assert!(metadata.iter().all(|descriptor| descriptor.purpose.is_metadata()));
        for disk in &disks {
            let is_a_first =
                |name: &Name| metadata.iter().any(|first| !first.is_twin && *name == Name::Shard(first.id));
            disk.state.lock().image.files.retain(|name, _| !is_a_first(name));
        }
        assert!(readable(rig::open_by_default(&disks).unwrap().fs(), MIB as u32).listing == expected);
    }
}

fn rewind(disks: &[Arc<Disk>], read_only: bool) -> Result<Arc<Service>> {
    rig::open(disks, Settings { rewind: true, read_only, ..Settings::default() }, &Arc::new(Entropy::System))
}

fn rewound(disks: &[Arc<Disk>]) -> Arc<Service> {
    rewind(disks, false).unwrap()
}

fn destroy_the_head(disks: &[Arc<Disk>], service: &Service) {
    let head = service.fs().pool().commits.head().unwrap().id();
    [head, head.twin()].iter().for_each(|&id| _ = lose(disks, id));
}

#[test]
fn a_rewind_goes_back_two_commits_though_the_pool_has_settled_and_been_remounted() {
    let (disks, service) = pool(plain(3), 256);
    for name in ["a", "b", "c", "d"] {
        make(service.fs(), name, name.as_bytes()).and_then(|_| service.flush()).unwrap();
    }
    assert!(rig::settle(&rig::open_by_default(&disks).unwrap()));
    destroy_the_head(&disks, &service);
    assert!(rig::open_by_default(&disks).is_err());
    assert_eq!(names(&rewound(&disks)).len(), 3);
    destroy_the_head(&disks, &rewound(&disks));
    assert!(rig::settle(&rewound(&disks)));
    let found = readable(rig::open_by_default(&disks).unwrap().fs(), 9);
    assert_eq!(found.listing.into_keys().collect::<BTreeSet<_>>(), ["/a".to_owned(), "/b".to_owned()].into());
}

/// The newest commit has moved all data, and its head is lost. `commits` more that change files come before it.
fn after_a_move(commits: usize) -> (Vec<Arc<Disk>>, Listing) {
    let (disks, service) = many_files(plain(3), Request::default());
    for number in 0..commits {
        make(service.fs(), &format!("later{number}"), b"").and_then(|_| service.flush()).unwrap();
    }
    let (expected, before) = (readable(service.fs(), 9999).listing, segments(&service));
    let is_old_data = |descriptor: &regenfs_engine::pool::Descriptor| {
        descriptor.purpose == Purpose::Data && before.contains(descriptor)
    };
    while segments(&service).iter().any(is_old_data) {
        assert!(service.fs().store().compactor.compact(Urgency::Tight).unwrap());
    }
    service.flush().unwrap();
    destroy_the_head(&disks, &service);
    (disks, expected)
}

#[test]
fn a_rewind_that_is_cut_short_after_its_claim_still_finds_the_data_that_was_moved() {
    // Which slot holds the newest root goes by turns.
    for commits in 0..4 {
        let (disks, expected) = after_a_move(commits);
        rewound(&disks).fs().pool().commits.claim().unwrap();
        assert!(readable(rewound(&disks).fs(), 9999).listing == expected, "{commits}");
    }
}

#[test]
fn a_second_rewind_finds_the_data_that_was_moved_before_the_first() {
    let (disks, _) = after_a_move(1);
    let first = rewound(&disks);
    let head = first.fs().pool().commits.head().unwrap().id();
    make(first.fs(), "new", b"").and_then(|_| first.flush()).unwrap();
    destroy_the_head(&disks, &first);
    [head, head.twin()].iter().for_each(|&id| _ = lose(&disks, id));
    let found = readable(rewound(&disks).fs(), 9999);
    assert!(found.errors.is_empty() && found.listing.len() > 9 && !found.listing.contains_key("/later0"));
}

#[test]
fn a_rewind_finds_the_data_that_compaction_has_moved_since() {
    let (disks, expected) = after_a_move(0);
    let service = rewound(&disks);
    assert!(readable(service.fs(), 9999).listing == expected && rig::settle(&service));
    assert_eq!(service.status().state, Health::Healthy);
    assert!(readable(rig::open_by_default(&disks).unwrap().fs(), 9999).listing == expected);
}

#[test]
fn earlier_commits_give_their_space_to_a_pool_that_needs_it() {
    let (_, service) = pool_of(plain(3), 32, 0, Request::default());
    let (fs, ino) = (service.fs(), make(service.fs(), "file", b"").unwrap());
    service.flush().and_then(|()| make(fs, "other", b"")).and_then(|_| service.flush()).unwrap();
    assert!(fs.store().commit_view().kept_bytes() > 0);
    fill(fs, ino);
    assert_eq!(fs.store().commit_view().kept_bytes(), 0);
}

#[test]
fn a_scrub_mends_a_damaged_header() {
    let (disks, service) = pool(plain(3), 64);
    let ino = make(service.fs(), "file", b"bytes").unwrap();
    service.flush().unwrap();
    let (name, holder) = (Name::Shard(segment_of(service.fs(), ino)), &disks[0]);
    let before = holder.state.lock().image.files[&name].clone();
    Arc::make_mut(holder.state.lock().image.files.get_mut(&name).unwrap())[30] ^= 1;
    service.fs().pool().members.update_chores(|chores, _| chores.scrub_from = Some(Default::default()));
    assert!(rig::settle(&service) && holder.state.lock().image.files[&name] == before);
    assert_eq!(service.status().backings[0].corrupt_found, 1);
}

#[test]
fn a_lost_file_holds_up_neither_a_replacement_nor_a_reshape_nor_the_drives_rest() {
    let (mut disks, service) = pool_of(plain(6), 256, 0, Request { tolerate: Some(2), ..Request::default() });
    let lost = make(service.fs(), "lost", b"bytes").unwrap();
    service.flush().unwrap();
    lose(&disks[1..3], segment_of(service.fs(), lost));
    disks[3].state.lock().unreadable = Some(Name::Shard(segment_of(service.fs(), lost)));
    super::repairs::unplug(&service, &disks[0], true);
    disks.push(Disk::new(6, 256 << 20));
    service.replace(disks[0].path().as_ref(), rig::given(&disks[6])).unwrap();
    assert!(lost_files(&service) == ["lost"] && service.fs().pool().members.roster().leaving().is_empty());
    service.reshape(&Request::default()).unwrap();
    assert!(lost_files(&service) == ["lost"] && !service.fs().pool().members.roster().is_reshaping());
    let hour = Duration::from_secs(3600);
    rig::run_until(&service, hour, || false);
    take_usage(&disks);
    rig::run_until(&service, hour, || false);
    assert_eq!(take_usage(&disks).requests, 0);
}

#[test]
fn what_comes_back_to_a_full_pool_after_a_reshape_counts_in_its_old_code_until_it_is_rewritten() {
    let (disks, service) = pool_of(plain(6), 8, 0, Request { tolerate: Some(1), ..Request::default() });
    let (fs, bytes) = (service.fs(), noise(MIB, 1));
    let ino = make(fs, "file", &bytes).unwrap();
    service.flush().unwrap();
    let taken = lose(&disks, segment_of(fs, ino));
    assert!(fs.read(ino, 0, 9).is_err() && lost_files(&service) == ["file"]);
    service.reshape(&Request::default()).unwrap();
    assert!(rig::settle(&service) && !fs.pool().members.roster().is_reshaping());

    disks.iter().zip(taken).for_each(|(disk, files)| disk.state.lock().image.files.extend(files));
    fill(fs, make(fs, "filler", b"").unwrap());
    service.request_comparison();
    assert!(lost_files(&service).is_empty());
    assert_eq!(service.status().can_lose, 1);

    delete(fs, "filler").unwrap();
    assert!(rig::run_until(&service, Duration::from_secs(900), || service.status().can_lose == 3));
    service.flush().unwrap();
    assert_eq!(read_all(rig::open_by_default(&disks[3..]).unwrap().fs(), ino), bytes);
}

#[test]
fn a_mount_finds_the_segments_that_a_reshape_has_left_in_their_old_code() {
    let (disks, service) = many_files(plain(6), Request { tolerate: Some(1), ..Request::default() });
    let expected = readable(service.fs(), 9999).listing;
    service.reshape(&Request::default()).unwrap();
    service.fs().pool().members.update_chores(|chores, _| (chores.reshape_from, chores.former_code) = (None, None));
    service.flush().unwrap();

    let service = rig::open_by_default(&disks).unwrap();
    assert!(!service.fs().pool().members.roster().is_reshaping() && rig::settle(&service));
    service.flush().unwrap();
    assert!(readable(rig::open_by_default(&disks[3..]).unwrap().fs(), 9999).listing == expected);
}

#[test]
fn a_rewind_for_writing_is_refused_while_the_data_that_was_moved_is_out_of_reach() {
    let (disks, service) = many_files(plain(3), Request::default());
    let before = segments(&service);
    let moved = loop {
        assert!(service.fs().store().compactor.compact(Urgency::Tight).unwrap());
        if let Some(copy) =
            segments(&service).into_iter().find(|own| own.purpose == Purpose::Data && !before.contains(own))
        {
            break copy.id;
        }
    };
    service.flush().unwrap();
    destroy_the_head(&disks, &service);
    disks.iter().for_each(|disk| disk.state.lock().unreadable = Some(Name::Shard(moved)));
    let refusal = rewind(&disks, false);
    assert!(refusal.err().unwrap().to_string().contains("opens only for reading"));
}

#[test]
fn a_rewind_for_writing_is_refused_where_part_of_the_earlier_metadata_is_gone() {
    let (disks, service) = many_files(plain(3), Request::default());
    let before = segments(&service);
    for name in ["x", "y"] {
        make(service.fs(), name, b"").and_then(|_| service.flush()).unwrap();
    }
    destroy_the_head(&disks, &service);
    before.iter().filter(|old| old.purpose.is_metadata()).for_each(|old| _ = lose(&disks, old.id));
    assert!(!readable(rewind(&disks, true).unwrap().fs(), 9).errors.is_empty());
    for absent in [false, true] {
        disks[0].state.lock().absent = absent;
        let refusal = rewind(&disks, false).err().unwrap();
        assert!(refusal.exit_code() == 4 && refusal.to_string().contains("--read-only --rewind"), "{refusal}");
    }
}

#[test]
fn a_rewind_for_writing_is_refused_where_the_data_of_a_commit_that_was_not_kept_is_gone() {
    let (disks, service) = pool(plain(3), 64);
    let ino = make(service.fs(), "file", b"bytes").unwrap();
    service.flush().unwrap();
    let before: Vec<_> = disks.iter().map(|disk| disk.state.lock().image.files.clone()).collect();
    let (store, data) = (service.fs().store(), segment_of(service.fs(), ino));
    store.compactor.rewrite(&[data]).and_then(|_| store.committer.forget_earlier_commits()).unwrap();
    service.flush().unwrap();
    let moved = Name::Shard(segment_of(service.fs(), ino));
    // All later metadata is lost, the old was not deleted yet, and one disk has missed the last roots.
    for (disk, before) in disks.iter().zip(before) {
        let files = &mut disk.state.lock().image.files;
        files.retain(|name, _| !matches!(name, Name::Shard(_)) || *name == moved);
        let is_left = |name: &Name| if let Name::Shard(id) = name { *id != data } else { disk.number == 0 };
        files.extend(before.into_iter().filter(|(name, _)| is_left(name)));
    }
    assert!(rewind(&disks, true).unwrap().fs().read(ino, 0, 9).is_err());
    let refusal = rewind(&disks, false).err().unwrap();
    assert!(refusal.exit_code() == 4 && refusal.to_string().contains("lacks part of its data"), "{refusal}");
}

#[test]
fn a_rewind_for_writing_does_not_go_to_the_root_of_a_backing_that_was_replaced() {
    for spares in [0, 1] {
        let (mut disks, service) = pool_of(plain(2 + spares), 64, spares, Request::default());
        make(service.fs(), "older", b"bytes").and_then(|_| service.flush()).unwrap();
        let mut old_copies = vec![disks[0].state.lock().image.clone()];
        delete(service.fs(), "older").unwrap();
        make(service.fs(), "old", b"bytes").and_then(|_| service.flush()).unwrap();
        old_copies.push(disks[0].state.lock().image.clone());
        super::repairs::unplug(&service, &disks[1], true);
        if spares == 0 {
            disks.push(Disk::new(2, 64 << 20));
            service.replace(disks[1].path().as_ref(), rig::given(&disks[2])).unwrap();
        } else {
            service.fs().pool().members.engage_spares_now();
        }
        assert!(rig::settle(&service) && service.status().can_lose == 1);
        // A drive that a spare has replaced is still listed, and absent.
        assert!(spares > 0 || service.status().state == Health::Healthy);
        make(service.fs(), "new", b"bytes").and_then(|_| service.flush()).unwrap();
        service.fs().store().committer.forget_earlier_commits().and_then(|_| service.flush()).unwrap();
        segments(&service).iter().for_each(|own| _ = lose(&[disks[0].clone(), disks[2].clone()], own.id));
        disks[1].state.lock().absent = false;

        assert_eq!(names(&rewind(&disks, true).unwrap()), [b"old"]);
        let refusal = rewind(&disks, false).err().unwrap();
        assert!(refusal.exit_code() == 4 && refusal.to_string().contains("was replaced or removed"), "{refusal}");

        // Nor does it go there, or further back, because a member that was put back from an old copy has such a root too.
        for old_copy in old_copies {
            disks[0].state.lock().image = old_copy;
            assert_eq!(rewind(&disks, false).err().unwrap().exit_code(), 4);
        }
    }
}

#[test]
fn reading_a_lost_file_again_counts_no_more_damage_and_its_stray_shard_goes_only_with_it() {
    let (disks, service) = pool_of(plain(4), 64, 1, Request::default());
    let lost = make(service.fs(), "lost", b"bytes").unwrap();
    service.flush().unwrap();
    let stray = Name::Shard(segment_of(service.fs(), lost));
    disks[3].state.lock().image.files.extend(lose(&disks[..3], segment_of(service.fs(), lost)).remove(0));
    let counts = || {
        assert!(service.fs().read(lost, 0, 9).is_err() && lost_files(&service) == ["lost"]);
        Vec::from_iter(service.status().backings.iter().map(|backing| backing.corrupt_found))
    };
    assert_eq!((counts(), shards(&disks[3])), (counts(), vec![stray]));
    delete(service.fs(), "lost").unwrap();
    assert!(rig::run_until(&service, Duration::from_secs(600), || shards(&disks[3]).is_empty()));
}

#[test]
fn a_long_read_needs_only_its_own_part_of_a_damaged_column() {
    let (disks, service) = pool(plain(3), 64);
    let (fs, ino) = (service.fs(), make(service.fs(), "file", &vec![7; MIB]).unwrap());
    service.flush().unwrap();
    let own = segments(&service).into_iter().find(|own| own.purpose == Purpose::Data).unwrap();
    // Of the first column, only the second symbol is left.
    for role in [0, 2] {
        let mut state = disks[own.placement[role].index()].state.lock();
        Arc::make_mut(state.image.files.get_mut(&Name::Shard(own.id)).unwrap())[own.header_len()] ^= 1;
    }
    assert!(fs.read(ino, 0, 9).is_err());
    assert!(fs.read(ino, 9000, 500_000).unwrap()[..] == vec![7; 500_000]);
}
