//! Salvage, where the metadata is lost in both copies.

use std::collections::BTreeSet;
use std::sync::Arc;

use rand::SeedableRng;
use rand::rngs::StdRng;

use super::fixtures::{
    MIB, contents, copy_of, delete, lose, make, many_files, noise, plain, pool, pool_of, segment_of, segments,
};
use crate::disaster::spoil_the_ledger;
use crate::disk::Disk;
use crate::model::readable;
use crate::rig;
use crate::saved::{self, Saved, lines_of};
use crate::scheduler;
use regenfs_engine::backing::{Name, SHARD_HEADER, SegmentId};
use regenfs_engine::base::set::Small;
use regenfs_engine::code::{Family, Request};
use regenfs_engine::crypto::Entropy;
use regenfs_engine::fs::{Ino, XattrWrite, salvage_in_place};
use regenfs_engine::pool::{MemberId, Payload, Purpose, Settings};
use regenfs_engine::service::{Health, Service};
use regenfs_engine::store::{Naming, Urgency};

fn saved(disks: &[Arc<Disk>]) -> Saved {
    Saved::of(disks, Settings::default(), &Arc::new(Entropy::System)).unwrap()
}

fn mend(disks: &[Arc<Disk>]) -> regenfs_engine::base::error::Result<bool> {
    let ruins = saved::ruins_of(disks, Settings::default(), &Arc::new(Entropy::System))?;
    salvage_in_place(&ruins, || Ok(())).map(|outcome| outcome.is_some())
}

/// Also that of earlier commits.
fn destroy(disks: &[Arc<Disk>], service: &Service, purposes: &[Purpose]) {
    let segments = &service.fs().pool().segments;
    let names: BTreeSet<Name> = disks.iter().flat_map(|disk| super::fixtures::shards(disk)).collect();
    let is_doomed =
        |name: &Name| matches!(name, Name::Shard(id) if purposes.contains(&segments.describe(*id).unwrap().purpose));
    let doomed: Vec<Name> = names.into_iter().filter(is_doomed).collect();
    disks.iter().for_each(|disk| disk.state.lock().image.files.retain(|name, _| !doomed.contains(name)));
}

fn destroy_the_roots(disks: &[Arc<Disk>]) {
    disks.iter().for_each(|disk| disk.state.lock().image.files.retain(|name, _| !matches!(name, Name::Root(_))));
}

fn verdicts(report: &str) -> BTreeSet<&str> {
    lines_of(report).into_values().map(|(word, _)| word).collect()
}

#[test]
fn with_no_root_and_no_metadata_any_k_backings_give_the_contents_of_all_files() {
    for code in regenfs_engine::code::FAMILIES.into_iter().filter(|&code| code != Family::Mirror) {
        let (disks, service) = many_files(plain(5), Request { code: Some(code), k: Some(3), ..Request::default() });
        while service.fs().store().compactor.compact(Urgency::Tight).unwrap() {}
        service.flush().unwrap();
        destroy(&disks, &service, &[Purpose::Pages, Purpose::Ledger, Purpose::Head]);
        destroy_the_roots(&disks);
        // A shard is also known by its tags.
        disks[2]
            .state
            .lock()
            .image
            .files
            .iter_mut()
            .filter(|(name, _)| matches!(name, Name::Shard(_)))
            .for_each(|(_, file)| Arc::make_mut(file)[..64].fill(0));
        let Saved { nodes, report, .. } = saved(&disks[2..]);
        let found: BTreeSet<&[u8]> = nodes.values().map(|node| &node.data[..]).collect();
        assert!(
            (0..1800).filter(|number| number % 3 != 0).all(|number| found.contains(&contents(number)[..])),
            "{code:?}"
        );
        assert_eq!(verdicts(&report), ["incomplete", "unverified"].into());
    }
}

#[test]
fn the_ledger_is_made_again_from_the_shards() {
    let (disks, service) = many_files(plain(4), Request::default());
    make(service.fs(), "last", b"bytes").and_then(|_| service.flush()).unwrap();
    let expected = readable(service.fs(), 9999).listing;
    let head = service.fs().pool().commits.head().unwrap().id();
    let is_doomed =
        |purpose, id| matches!(purpose, Purpose::Head | Purpose::Ledger) && ![head, head.twin()].contains(&id);
    let doomed: Vec<_> = segments(&service).into_iter().filter(|own| is_doomed(own.purpose, own.id)).collect();
    assert!(!doomed.is_empty());
    doomed.iter().for_each(|own| _ = lose(&disks, own.id));
    assert!(!rig::open_by_default(&disks).is_ok_and(|service| readable(service.fs(), 9999).errors.is_empty()));

    assert_eq!(verdicts(&saved(&disks).report), ["whole"].into());
    assert!(mend(&disks).unwrap());
    let service = rig::open_by_default(&disks).unwrap();
    assert!(rig::settle(&service) && service.status().state == Health::Healthy);
    let mut found = readable(service.fs(), 9999).listing;
    found.retain(|name, _| !name.starts_with("/lost+found"));
    assert!(found == expected && !mend(&disks).unwrap());
}

#[test]
fn bytes_that_a_crash_abandoned_are_never_taken_for_those_of_a_later_file() {
    let (disks, service, later) = with_an_abandoned_segment();
    lose(&disks, segment_of(service.fs(), later));
    // The ledger's one page lies before the checkpoint, in another block.
    for padding in 0..300 {
        make(service.fs(), &format!("padding {padding}"), &[3; 2])
            .and_then(|ino| service.fs().punch_hole(ino, 0, 1))
            .unwrap();
    }
    service.fs().store().commit().unwrap();
    spoil_the_ledger(&disks, &service.fs().store().commit_view()).unwrap();
    disks.iter().for_each(|disk| {
        disk.state
            .lock()
            .image
            .files
            .retain(|name, _| !matches!(name, Name::Shard(id) if service.fs().store().commit_view().keeps(MemberId::new(0), *id)))
    });
    assert!(rig::open_by_default(&disks).is_err());
    let Saved { nodes, report, .. } = saved(&disks);
    assert_eq!((lines_of(&report)["later"], lines_of(&report)["first"].0), (("holes", "bytes 0-4999"), "whole"));
    assert!(nodes["/later"].data[..] == [0; 5000]);
}

#[test]
fn without_the_newest_pages_files_come_from_the_commit_before_and_are_called_old() {
    let (disks, service) = pool(plain(3), 256);
    let (fs, changed) = (service.fs(), make(service.fs(), "changed", b"before").unwrap());
    make(fs, "deleted", b"deleted").and_then(|_| service.flush()).unwrap();
    fs.write(changed, 6, b" and after", false).and_then(|()| delete(fs, "deleted")).unwrap();
    make(fs, "new", b"new").and_then(|_| service.flush()).unwrap();
    segments(&service).iter().filter(|own| own.purpose == Purpose::Pages).for_each(|own| _ = lose(&disks, own.id));
    let Saved { nodes, report, .. } = saved(&disks);
    assert_eq!(verdicts(&report), ["old", "unverified"].into());
    assert_eq!(nodes["/changed"].data[..], *b"before");
    assert!(nodes.iter().any(|(name, node)| name.starts_with("/lost+found/unverified") && node.data[..] == *b"new"));
}

#[test]
fn without_a_root_what_only_the_log_holds_is_saved_too() {
    let (disks, service) = pool(plain(3), 256);
    make(service.fs(), "committed", b"one").and_then(|_| service.flush()).unwrap();
    make(service.fs(), "logged", b"two").and_then(|_| service.fs().store().sync()).unwrap();
    destroy_the_roots(&disks);
    assert!(mend(&disks).unwrap());
    let found = readable(rig::open_by_default(&disks).unwrap().fs(), 9999).listing;
    assert!(found["/committed"].0.data[..] == *b"one" && found["/logged"].0.data[..] == *b"two");
    assert_eq!(verdicts(&String::from_utf8_lossy(&found["/lost+found/report.txt"].0.data)), ["old"].into());
}

#[test]
fn a_power_cut_during_salvage_in_place_loses_nothing_and_leaves_no_empty_pool() {
    println!("seed 1");
    let (mut rng, (disks, service)) = (StdRng::seed_from_u64(1), pool(plain(3), 256));
    make(service.fs(), "file", &vec![7; MIB]).and_then(|_| service.flush()).unwrap();
    destroy_the_roots(&disks);
    for steps in 1.. {
        let disks = copy_of(&disks);
        disks.iter().for_each(|disk| disk.state.lock().fuse = Some(steps));
        let has_ended = mend(&disks).is_ok();
        scheduler::cut_the_power();
        disks.iter().for_each(|disk| disk.state.lock().restart(&mut rng));
        let service =
            rig::open_by_default(&disks).or_else(|_| mend(&disks).and_then(|_| rig::open_by_default(&disks))).unwrap();
        assert!(readable(service.fs(), MIB as u32).listing["/file"].0.data[..] == vec![7; MIB], "after {steps} steps");
        if has_ended {
            return assert!(steps > 5);
        }
    }
}

/// A pool with the segment of a file that a crash undid, and then a file at the same addresses.
fn with_an_abandoned_segment() -> (Vec<Arc<Disk>>, Arc<Service>, Ino) {
    let (disks, service) = pool(plain(3), 256);
    make(service.fs(), "first", b"first").and_then(|_| service.flush()).unwrap();
    let before = copy_of(&disks);
    let abandoned = make(service.fs(), "abandoned", &[1; 5000]).unwrap();
    service.flush().unwrap();
    for (disk, files) in before.iter().zip(lose(&disks, segment_of(service.fs(), abandoned))) {
        disk.state.lock().image.files.extend(files);
    }
    let service = rig::open_by_default(&before).unwrap();
    let later = make(service.fs(), "later", &[2; 5000]).unwrap();
    service.fs().store().commit().unwrap();
    (before, service, later)
}

#[test]
fn two_segments_that_claim_the_same_addresses_are_both_kept_in_place() {
    let (disks, service, _) = with_an_abandoned_segment();
    destroy(&disks, &service, &[Purpose::Pages, Purpose::Ledger, Purpose::Head]);
    assert!(mend(&disks).unwrap() && rig::settle(&rig::open_by_default(&disks).unwrap()));
    let found = readable(rig::open_by_default(&disks).unwrap().fs(), 9999).listing;
    assert!([1, 2].iter().all(|&byte| found.values().any(|(node, _)| node.data[..] == [byte; 5000])));
}

#[test]
fn backings_that_may_have_missed_the_last_commit_call_nothing_whole() {
    let (disks, service) = pool_of(plain(6), 256, 0, Request { k: Some(2), ..Request::default() });
    let ino = make(service.fs(), "file", b"before").unwrap();
    service.flush().unwrap();
    disks[..2].iter().for_each(|disk| disk.state.lock().absent = true);
    service.fs().write(ino, 0, b"after!", false).and_then(|()| service.flush()).unwrap();
    disks[..2].iter().for_each(|disk| disk.state.lock().absent = false);
    assert_eq!(verdicts(&saved(&disks[..2]).report), ["old"].into());
    assert_eq!(saved(&disks[..4]).nodes["/file"].data[..], *b"after!");
}

#[test]
fn a_backing_that_was_absent_during_salvage_is_scrubbed_when_it_returns() {
    let (disks, service) = pool(plain(6), 256);
    for name in ["a", "b", "c", "d", "e"] {
        make(service.fs(), name, &[7; 5000]).and_then(|_| service.flush()).unwrap();
    }
    destroy(&disks, &service, &[Purpose::Ledger, Purpose::Head]);
    assert!(mend(&disks[..4]).unwrap() && rig::settle(&rig::open_by_default(&disks).unwrap()));
    let found = readable(rig::open_by_default(&disks[3..]).unwrap().fs(), 9999);
    assert!(
        found.errors.is_empty() && found.listing.values().filter(|(node, _)| node.data[..] == [7; 5000]).count() == 5
    );
}

#[test]
fn years_of_commits_that_have_left_nothing_hide_no_segment() {
    let (disks, service) = pool(plain(3), 64);
    let fs = service.fs();
    for name in ["old", "middle", "new"] {
        make(fs, name, name.as_bytes()).and_then(|_| fs.store().commit()).unwrap();
        fs.pool().segments.skip_counters_to(fs.pool().segments.open_counters().end + 200_000_000);
    }
    make(fs, "last", b"").and_then(|_| service.flush()).unwrap();
    let found = |disks: &[Arc<Disk>]| saved(disks).nodes.into_values().map(|node| node.data).collect::<BTreeSet<_>>();
    let expected = ["old", "middle", "new"].map(|name| Arc::new(name.as_bytes().to_vec())).into();
    let rootless = copy_of(&disks);
    destroy_the_roots(&rootless);
    assert!(found(&rootless).is_superset(&expected));
    destroy(&disks, &service, &[Purpose::Pages, Purpose::Ledger, Purpose::Head]);
    assert!(found(&disks).is_superset(&expected));
}

#[test]
fn the_last_head_is_found_behind_thousands_of_later_segments() {
    let (disks, service) = pool(plain(3), 256);
    make(service.fs(), "named", b"bytes").and_then(|_| service.flush()).unwrap();
    let pool = service.fs().pool();
    for _ in 0..2500 {
        pool.write(&pool.segments.reserve(), Payload::raw(pool.members.params(), Purpose::Ledger, b"no head")).unwrap();
    }
    destroy_the_roots(&disks);
    assert_eq!(saved(&disks).nodes["/named"].data[..], *b"bytes");
}

/// A long attribute has a page to itself, so setting it again makes a page with the same hash.
#[test]
fn a_lost_page_does_not_cost_a_snapshot_its_page_with_the_same_bytes() {
    let (disks, service) = pool(plain(3), 256);
    let fs = service.fs();
    let file = make(fs, "file", b"bytes").unwrap();
    let set = |seed: u64| {
        fs.set_xattr(file, b"user.long", Some(&noise(60_000, seed)), XattrWrite::Any, |_| true).unwrap();
        fs.store().commit().unwrap();
    };
    set(1);
    fs.take_snapshot(Naming::As("s")).unwrap();
    set(2);
    let older = Vec::from_iter(segments(&service).iter().map(|segment| segment.id));
    set(1);
    let mut doomed = segments(&service);
    doomed.retain(|segment| segment.purpose == Purpose::Pages && !older.contains(&segment.id));
    for (segment, disk) in doomed.iter().flat_map(|segment| disks.iter().map(move |disk| (segment, disk))) {
        let mut state = disk.state.lock();
        Arc::make_mut(state.image.files.get_mut(&Name::Shard(segment.id)).unwrap())[segment.shard_len() / 2] ^= 1;
    }
    assert!(rig::open_by_default(&disks).unwrap().fs().xattr(file, b"user.long").is_err());

    assert!(mend(&disks).unwrap());
    let service = rig::open_by_default(&disks).unwrap();
    let kept = crate::model::find(service.fs(), "/.snapshots/s/file").unwrap();
    assert!(service.fs().xattr(kept, b"user.long").unwrap() == Some(noise(60_000, 1)));
}

#[test]
fn the_second_copy_of_pages_is_found_by_the_ledger_when_its_shards_have_lost_their_headers() {
    let (disks, service) = pool(plain(3), 256);
    make(service.fs(), "file", b"bytes").and_then(|_| service.flush()).unwrap();
    for pages in segments(&service).iter().filter(|segment| segment.purpose == Purpose::Pages) {
        if pages.id == pages.first_id() {
            lose(&disks, pages.id);
            continue;
        }
        for mut state in disks.iter().map(|disk| disk.state.lock()) {
            Arc::make_mut(state.image.files.get_mut(&Name::Shard(pages.id)).unwrap())[..SHARD_HEADER].fill(0);
        }
    }
    assert!(readable(rig::open_by_default(&disks).unwrap().fs(), 9).errors.is_empty());
    assert_eq!(lines_of(&saved(&disks).report)["file"].0, "whole");
}

#[test]
fn a_salvage_without_roots_keeps_the_newest_shards_though_their_headers_are_destroyed() {
    [0, 200_000].into_iter().for_each(keeps_the_newest_shards_after_a_gap_of);
}

fn keeps_the_newest_shards_after_a_gap_of(counters: u64) {
    let (disks, service) = pool(plain(3), 64);
    make(service.fs(), "file", &[1; 5000]).and_then(|_| service.flush()).unwrap();
    let head = service.fs().pool().commits.head().unwrap().id();
    let head = if counters == 0 { head } else { SegmentId::first_with(head.counter().unwrap() + counters) };
    let names = [head, head.twin()].map(Name::Shard);
    for (disk, name) in disks.iter().flat_map(|disk| names.map(|name| (disk, name))) {
        super::fixtures::put_file(disk, name, vec![0; 100]);
    }
    destroy_the_roots(&disks);
    assert!(mend(&disks).unwrap());
    assert!(rig::settle(&rig::open_by_default(&disks).unwrap()));
    assert!(disks.iter().all(|disk| names.iter().all(|name| disk.state.lock().image.files.contains_key(name))));
}
