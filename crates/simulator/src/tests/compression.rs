//! Compressed data: what it counts as, and what damage costs it.

use std::sync::Arc;

use super::fixtures::*;
use crate::disk::Disk;
use crate::recovery::LONG_ENOUGH;
use crate::rig;
use crate::saved::Saved;
use regenfs_engine::backing::Name;
use regenfs_engine::base::error::Error;
use regenfs_engine::crypto::Entropy;
use regenfs_engine::pool::{Compression, Descriptor, Purpose, Settings};
use regenfs_engine::service::Service;
use regenfs_engine::store::{Naming, Urgency};

fn compressed(mebibytes: u64) -> (Vec<Arc<Disk>>, Arc<Service>) {
    let (disks, service) = pool(plain(4), mebibytes);
    service.compress(Compression::USUAL, false).unwrap();
    (disks, service)
}

#[test]
fn each_file_of_a_segment_counts_for_what_it_takes_there() {
    let (_, service) = compressed(256);
    let fs = service.fs();
    make(fs, "zeros", &vec![0; MIB]).and_then(|_| make(fs, "noise", &noise(MIB / 2, 1))).unwrap();
    fs.take_snapshot(Naming::As("s")).unwrap();
    let is_near = |bytes: u64, expected: usize| bytes.abs_diff(expected as u64) < 10_000;
    assert!(is_near(service.status().bytes_used, MIB / 2) && is_near(service.status().bytes_logical, 3 * MIB / 2));
    for (name, held) in [("zeros", 0), ("noise", MIB / 2)] {
        delete(fs, name).and_then(|()| fs.store().commit()).unwrap();
        assert!(is_near(service.status().bytes_snapshots, held), "{name}");
    }
}

#[test]
fn a_pool_takes_more_text_than_it_has_room_and_then_just_the_noise_that_df_promised() {
    let (_, service) = compressed(24);
    let (fs, room) = (service.fs(), service.status().bytes_free as usize);
    let file = make(fs, "text", b"").unwrap();
    (0..room / MIB + 8).try_for_each(|i| fs.write(file, (i * MIB) as u64, &text(MIB, 1), false)).unwrap();
    assert!(rig::settle(&service));
    let (promised, file, block) =
        (service.status().bytes_free as usize, make(fs, "noise", b"").unwrap(), noise(MIB / 4, 2));
    let taken = (0usize..)
        .step_by(block.len())
        .find(|&at| matches!(fs.write(file, at as u64, &block, false), Err(Error::Full)))
        .unwrap();
    assert!(promised > room / 3 && taken.abs_diff(promised) < MIB, "{taken} of {promised}");
    fs.store().commit().unwrap();
}

#[test]
fn turning_it_off_unpacks_nothing_until_that_is_asked_for() {
    let (_, service) = compressed(256);
    let (fs, bytes) = (service.fs(), text(MIB, 1));
    let file = make(fs, "kept", &bytes).unwrap();
    make(fs, "gone", &bytes).and_then(|_| service.compress(Compression::Off, false)).unwrap();
    delete(fs, "gone").and_then(|()| fs.store().commit()).unwrap();
    assert!(fs.store().compactor.compact(Urgency::Tight).unwrap());
    let noisy = make(fs, "noise", &noise(3 * MIB, 1)).unwrap();
    for (compression, existing, is_packed) in
        [(Compression::Off, false, true), (Compression::Off, true, false), (Compression::Zstd(9), true, true)]
    {
        fs.store().commit().unwrap();
        let untouched = segment_of(fs, noisy);
        service.compress(compression, existing).unwrap();
        assert!(rig::settle(&service) && read_all(fs, file) == bytes && segment_of(fs, noisy) == untouched);
        assert_eq!(
            service.status().bytes_logical - service.status().bytes_used > MIB as u64 / 2,
            is_packed,
            "{compression}"
        );
    }
}

#[test]
fn damage_past_the_limit_costs_only_the_frames_that_it_hit_also_at_the_table() {
    let (disks, service) = compressed(256);
    let bytes = text(3 * MIB / 2, 1);
    let file = make(service.fs(), "file", &bytes).unwrap();
    service.flush().unwrap();
    for disk in &disks {
        let files = &mut disk.state.lock().image.files;
        let shard = Arc::make_mut(files.get_mut(&Name::Shard(segment_of(service.fs(), file))).unwrap());
        *shard.iter_mut().nth_back(20).unwrap() ^= 1;
        shard[1000] ^= 1;
    }
    service.fs().pool().members.update_chores(|chores, _| chores.scrub_from = Some(Default::default()));
    assert!(rig::settle(&service) && service.status().data_lost);
    let read = |(i, part): (usize, &[u8])| {
        service.fs().read(file, (i << 15) as u64, 1 << 15).inspect(|found| assert!(found[..] == *part)).is_ok()
    };
    let whole = bytes.chunks(1 << 15).enumerate().filter(|&part| read(part)).count();
    assert!((40..48).contains(&whole), "{whole}");
}

#[test]
fn salvage_reads_compressed_shards_without_any_metadata() {
    let (disks, service) = compressed(256);
    let bytes = text(MIB / 2, 1);
    make(service.fs(), "file", &bytes).and_then(|_| service.flush()).unwrap();
    let data: Vec<_> =
        segments(&service).into_iter().filter(|own| own.purpose == Purpose::Data && own.is_packed).collect();
    let stays = |name: &Name| matches!(name, Name::Label(_)) || *name == Name::Shard(data[0].id);
    disks.iter().for_each(|disk| disk.state.lock().image.files.retain(|name, _| stays(name)));
    let saved = Saved::of(&disks[2..], Settings::default(), &Arc::new(Entropy::System)).unwrap();
    assert!(saved.nodes.values().any(|node| *node.data == bytes), "{}", saved.report);
}

#[test]
fn merging_ends_where_short_segments_are_packed_and_raw_in_turns() {
    let (_, service) = compressed(1024);
    let (fs, len) = (service.fs(), Descriptor::capacity(service.fs().pool().members.params()) * 2 / 5);
    // So that the pool is past the small segments of its youth.
    make(fs, "first", &vec![0; 40 * MIB]).and_then(|_| fs.store().commit()).unwrap();
    assert!(rig::settle(&service));
    for number in 0..4 {
        let bytes = if number % 2 == 0 { vec![7; len] } else { noise(len, 1) };
        make(fs, &number.to_string(), &bytes).and_then(|_| fs.store().commit()).unwrap();
    }
    service.compress(Compression::Off, false).unwrap();
    assert!((0..10).any(|_| !fs.store().compactor.compact(Urgency::Idle).unwrap()));
}

#[test]
fn undoing_compression_stops_short_of_the_reserve_if_writers_have_taken_the_room() {
    let (_, service) = compressed(24);
    let fs = service.fs();
    make(fs, "zeros", &vec![0; 20 * MIB]).unwrap();
    service.compress(Compression::Off, true).unwrap();
    fill(fs, make(fs, "filler", b"").unwrap());
    assert!(rig::settle(&service));
    let room = fs.pool().segments.room();
    assert!(fs.pool().members.roster().is_reshaping() && room.reserve_left > room.reserve / 2);
    delete(fs, "filler").unwrap();
    assert!(rig::run_until(&service, LONG_ENOUGH, || !fs.pool().members.roster().is_reshaping()));
    assert!(service.status().bytes_used >= 20 << 20);
}

#[test]
fn turning_it_off_ends_a_pass_that_was_to_compress() {
    let (_, service) = compressed(256);
    make(service.fs(), "text", &text(MIB, 1)).and_then(|_| service.compress(Compression::USUAL, true)).unwrap();
    service.compress(Compression::Off, false).unwrap();
    assert!(rig::settle(&service));
    assert!(service.status().bytes_used < MIB as u64 / 2);
}

#[test]
fn the_extents_of_one_segment_share_its_table() {
    let (_, service) = compressed(256);
    let (fs, line) = (service.fs(), text(80, 1));
    let files = ["one", "other"].map(|name| make(fs, name, b"").unwrap());
    (0..400).try_for_each(|i| fs.write(files[i % 2], i as u64 / 2 * 80, &line, false)).unwrap();
    fs.store().commit().unwrap();
    let places = fs.places(files[0], 0).unwrap().found;
    assert!(places.len() > 1 && places[0].descriptor.is_packed);
    assert!(places.iter().all(|place| Arc::ptr_eq(&place.descriptor, &places[0].descriptor)));
}
