//! Far ends that cheat in a proof, lie as helpers, or are slow.

use std::sync::Arc;
use std::time::Duration;

use super::fixtures::*;
use crate::costs::take_usage;
use crate::disk::Disk;
use crate::forge::forge;
use crate::{released, rig};
use regenfs_engine::backing::{Challenge, Name, SegmentId};
use regenfs_engine::base::clock;
use regenfs_engine::code::{FAMILIES, Family, Request};
use regenfs_engine::crypto::Entropy;
use regenfs_engine::fs::Ino;
use regenfs_engine::pool::{Members, Settings};
use regenfs_engine::service::{Health, Service};

fn with_a_file(code: Request, count: usize, len: usize) -> (Vec<Arc<Disk>>, Arc<Service>, Ino) {
    let (disks, service) = pool_of(plain(count), 1024, 0, code);
    let ino = make(service.fs(), "file", &noise(len, 1)).unwrap();
    assert!(rig::settle(&service));
    (disks, service, ino)
}

/// Returns the numbers of the disks that have shown damage.
fn scrub_by_proof(disks: &[Arc<Disk>], service: &Service) -> Vec<usize> {
    disks.iter().for_each(|disk| disk.state.lock().proves = true);
    service.fs().pool().members.update_chores(|chores, _| chores.start_a_scrub(true));
    assert!(rig::settle(service));
    let status = service.status();
    assert!(status.state == Health::Healthy && !status.scrubbing, "{status:#?}");
    (0..disks.len()).filter(|&number| status.backings[number].corrupt_found > 0).collect()
}

fn shard(disk: &Disk, id: SegmentId) -> Arc<Vec<u8>> {
    disk.state.lock().image.files[&Name::Shard(id)].clone()
}

#[test]
fn in_every_code_true_proofs_pass_and_a_liar_with_the_key_is_named_and_mended() {
    let plain = FAMILIES.into_iter().filter(|&family| family != Family::Mirror).map(|family| (family, 0));
    for (family, l) in plain.chain([Family::Msr, Family::Mbr, Family::Mbcr].map(|family| (family, 1))) {
        let code = Request { code: Some(family), secrecy: Some((l, 0)), ..Request::default() };
        let (disks, service, ino) = with_a_file(code, 6, MIB + 333);
        take_usage(&disks);
        assert_eq!(scrub_by_proof(&disks, &service), [0; 0], "{family:?}");
        let id = segment_of(service.fs(), ino);
        let original = shard(&disks[2], id);
        // A proof that had failed would have had the shards read a second time.
        assert!(disks[2].state.lock().proofs > 0 && take_usage(&disks).bytes_read < 9 * original.len() as u64);

        let liar = Members::of(service.fs().pool().members.member_at(disks[2].path().as_ref()).unwrap());
        forge(service.fs().store(), liar, &Entropy::System).unwrap();
        assert_eq!(scrub_by_proof(&disks, &service), [2], "{family:?}");
        assert!(shard(&disks[2], id) == original);
    }
}

#[test]
fn shards_of_format_1_are_proved_as_they_are() {
    let disks = released::disks_of(&released::FORMAT_1[0], 64 << 20);
    let service = rig::open_by_default(&disks).unwrap();
    assert_eq!(scrub_by_proof(&disks, &service), [0; 0]);
    assert!(disks[0].state.lock().proofs > 0);
}

#[test]
fn a_host_that_has_kept_only_tags_or_another_shard_or_that_replays_an_answer_is_named() {
    let (disks, service, ino) = with_a_file(Request::default(), 6, 3 * MIB);
    let id = segment_of(service.fs(), ino);
    let (descriptor, originals) = (
        service.fs().store().commit_view().segment(id).unwrap().unwrap(),
        [0, 1].map(|number| shard(&disks[number], id)),
    );
    let mut only_tags = originals[0].to_vec();
    for slice in descriptor.rows_in_mut(&mut only_tags).flat_map(|row| row.chunks_mut(descriptor.slice as usize + 16)) {
        slice.split_last_chunk_mut::<16>().unwrap().0.fill(0);
    }
    put_file(&disks[0], Name::Shard(id), only_tags);
    assert_eq!(scrub_by_proof(&disks, &service), [0]);
    put_file(&disks[1], Name::Shard(id), [&originals[1][..64], &originals[0][64..]].concat());
    assert_eq!(scrub_by_proof(&disks, &service), [0, 1]);
    assert!([0, 1].map(|number| shard(&disks[number], id)) == originals);

    disks[4].state.lock().hears = Some(|challenge| Challenge { seed: [7; 32], ..challenge });
    assert_eq!(scrub_by_proof(&disks, &service), [0, 1, 4]);
    let proofs = disks[4].state.lock().proofs;
    scrub_by_proof(&disks, &service);
    assert_eq!(disks[4].state.lock().proofs, proofs);
}

#[test]
fn a_scrub_that_has_to_check_digests_is_not_settled_by_a_proof() {
    let (disks, service, _) = with_a_file(Request::default(), 6, MIB);
    service.fs().pool().members.update_chores(|chores, _| chores.demand_a_full_scrub());
    take_usage(&disks);
    scrub_by_proof(&disks, &service);
    assert!(rig::settle(&service) && take_usage(&disks).bytes_read > 4 * MIB as u64);
    assert_eq!(service.fs().pool().members.roster().chores.scrub_again_at, None);
}

#[test]
fn a_rebuild_against_one_liar_asks_two_more_helpers_and_no_more() {
    let code = Request { code: Some(Family::Mbr), k: Some(3), d: Some(3), ..Request::default() };
    let (disks, service, ino) = with_a_file(code, 9, 2 * MIB);
    let liar = Members::of(service.fs().pool().members.member_at(disks[1].path().as_ref()).unwrap());
    forge(service.fs().store(), liar, &Entropy::System).unwrap();
    let id = segment_of(service.fs(), ino);
    let service = rig::open(&disks, Settings { liars: 1, ..Settings::default() }, &Arc::new(Entropy::System)).unwrap();
    let (pool, descriptor) = (service.fs().pool(), service.fs().store().commit_view().segment(id).unwrap().unwrap());
    let (stripe, all) = (pool.segments.stripe(descriptor.clone()), descriptor.roles_of(descriptor.members()));
    let mut has_asked_the_liar = false;
    for role in (all - descriptor.roles_of(liar)).iter() {
        let (wanted, mut traffic) = ([role].into_iter().collect(), Default::default());
        let made = regenfs_engine::repair::rebuild(pool, &stripe, wanted, all - wanted, &mut traffic);
        let path = pool.members.roster().members[&descriptor.member(role)].place.path();
        assert!(made[0].1[..] == shard(disks.iter().find(|disk| path == *disk.path()).unwrap(), id)[..]);
        assert_eq!((traffic.sent.len(), traffic.transferred), (5, 5 * descriptor.row_len() as u64));
        has_asked_the_liar |= traffic.sent.keys().any(|&helper| liar.contains(descriptor.member(helper)));
    }
    assert!(has_asked_the_liar);
}

#[test]
fn a_repair_goes_on_without_a_slow_helper() {
    let (disks, service, ino) = with_a_file(Request::default(), 6, 100 * MIB);
    let repair_with = |slowness: Duration| {
        let data: Vec<Name> = shards(&disks[0])
            .into_iter()
            .filter(|name| disks[0].state.lock().image.files[name].len() > MIB / 4)
            .collect();
        data.iter().for_each(|name| _ = disks[0].state.lock().image.files.remove(name));
        disks[1].mechanics.lock().slowness = slowness;
        take_usage(&disks);
        assert!(rig::settle(&service) && data.iter().all(|name| disks[0].state.lock().image.files.contains_key(name)));
        (data.len(), take_usage(&disks[1..2]).bytes_read)
    };
    let ((count, usually), (_, when_slow)) = (repair_with(Duration::ZERO), repair_with(Duration::from_millis(1400)));
    assert!(count > 10 && when_slow < usually / 3, "{when_slow} of {usually}");
    assert!(read_all(reopen(&[0, 2, 3].map(|number| disks[number].clone())).fs(), ino) == noise(100 * MIB, 1));
}

#[test]
fn writes_go_on_without_one_slow_far_member_which_is_not_counted_until_it_has_caught_up() {
    for (code, waits) in [(Request::default(), false), (Request { tolerate: Some(1), ..Request::default() }, true)] {
        let disks = plain(6);
        disks[5].state.lock().is_far = true;
        let (disks, service) = pool_of(disks, 1024, 0, code);
        assert!(rig::settle(&service));
        disks[5].mechanics.lock().for_a_byte = Duration::from_nanos(800);
        let started = clock::now();
        let ino = make(service.fs(), "file", &noise(60 * MIB, 1)).unwrap();
        service.fs().store().commit().unwrap();
        assert_eq!(clock::since(started) > Duration::from_secs(10), waits, "{:?}", clock::since(started));
        assert_eq!(service.status().can_lose, if waits { 1 } else { 2 });
        let after_a_crash = copy_of(&disks[..if waits { 5 } else { 3 }]);
        assert!(read_all(reopen(&after_a_crash).fs(), ino) == noise(60 * MIB, 1));
        let has_caught_up =
            rig::run_until(&service, Duration::from_secs(900), || service.status().state == Health::Healthy);
        assert!(has_caught_up, "{:#?}", service.status());
        assert!(read_all(reopen(&disks[if waits { 1 } else { 3 }..]).fs(), ino) == noise(60 * MIB, 1));
    }
}
