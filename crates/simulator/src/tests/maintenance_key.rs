//! What the holder of a maintenance key can do, and what he cannot.

use std::sync::Arc;

use super::fixtures::*;
use crate::disk::Disk;
use crate::saved::Saved;
use crate::{forge, rig};
use regenfs_engine::backing::Name;
use regenfs_engine::base::set::Small;
use regenfs_engine::crypto::{Entropy, MaintenanceKey};
use regenfs_engine::fs::{DEFAULT_CACHE, Fs, Ino};
use regenfs_engine::pool::{Descriptor, MemberId, Members, Purpose, RootFile, Settings};
use regenfs_engine::service::{Health, KeyAction, Options, Service};

fn as_maintainer(disks: &[Arc<Disk>], owner: &Service) -> Arc<Service> {
    let key =
        MaintenanceKey::parse(on_keys(owner, KeyAction::Maintenance).unwrap().maintenance_key.unwrap().as_bytes());
    let found = discover(disks).unwrap().with_maintenance_key(&key.unwrap()).unwrap();
    let fs = found.open(Settings::default(), None, Arc::new(Entropy::System), |pool| Fs::open(pool, DEFAULT_CACHE));
    Service::new(Arc::new(fs.unwrap()), Options::default())
}

/// Puts shards that `his` has made in the place of a segment's.
fn replace_shards(disks: &[Arc<Disk>], descriptor: &Descriptor, make: impl Fn(usize, &[u8]) -> Vec<u8>) {
    for (role, member) in descriptor.placement.iter().enumerate() {
        let (disk, name) = (&disks[member.index()], Name::Shard(descriptor.id));
        let old = disk.state.lock().image.files[&name].clone();
        put_file(disk, name, make(role, &old));
    }
}

#[test]
fn it_opens_no_name_and_no_content_and_commits_nothing() {
    let (disks, owner, _) = locked_pool(6);
    let his = as_maintainer(&disks, &owner);
    let (fs, pool) = (his.fs(), his.fs().pool());
    assert!(
        fs.inode(Ino::ROOT).is_err() && fs.store().commit_view().snapshots().is_err() && pool.commits.claim().is_err()
    );
    let mut opened = Vec::new();
    for descriptor in segments(&his) {
        let mut payload = vec![0; descriptor.len as usize];
        let is_read = pool.segments.read_payload(&pool.segments.stripe(descriptor.clone()), 0, &mut payload).is_ok();
        assert_eq!(is_read, matches!(descriptor.purpose, Purpose::Ledger | Purpose::Head));
        opened.extend(payload.into_iter().filter(|_| is_read));
    }
    assert!(!opened.is_empty() && !opened.windows(6).any(|word| word == b"secret"));
}

#[test]
fn a_shard_that_he_has_forged_is_found_by_its_digest_where_no_other_can_outvote_it() {
    let (disks, owner, file) = locked_pool(3);
    let (his, data) = (as_maintainer(&disks, &owner), segment_of(owner.fs(), file));
    let before = copy_of(&disks);
    his.fs().pool().commits.announce_mending();
    forge::forge(his.fs().store(), Members::of(MemberId::new(1)), &Entropy::System).unwrap();
    for name in shards(&disks[1]).into_iter().filter(|&name| name != Name::Shard(data)) {
        put_file(&disks[1], name, before[1].state.lock().image.files[&name].to_vec());
    }
    let owner = reopen(&disks);
    assert!(rig::settle(&owner));
    assert_eq!((owner.status().state, owner.status().backings[1].corrupt_found), (Health::Healthy, 1));
    assert!(read_all(reopen(&disks[..2]).fs(), file) == noise(MIB, 1));
}

#[test]
fn a_change_to_all_shards_that_fits_the_code_and_the_tags_gives_an_error() {
    let (disks, owner, file) = locked_pool(6);
    let his = as_maintainer(&disks, &owner);
    let descriptor = segments(&his).into_iter().find(|found| found.purpose == Purpose::Data).unwrap();
    let stripe = his.fs().pool().segments.stripe(descriptor.clone());
    // The code is linear, so twice a codeword is one.
    replace_shards(&disks, &descriptor, |role, old| {
        let mut shard = old.to_vec();
        let header = descriptor.header_len();
        <regenfs_engine::code::gf::Gf256 as regenfs_engine::code::gf::Field>::add_scaled(
            &mut shard[header..],
            &old[header..],
            3,
        );
        stripe.tag_shard(Small::new(role), &mut shard);
        shard
    });
    assert!(reopen(&disks).fs().read(file, 0, 4096).is_err());
}

#[test]
fn a_header_that_he_has_rewritten_leads_salvage_to_no_block() {
    let (disks, owner, file) = locked_pool(6);
    let (his, id) = (as_maintainer(&disks, &owner), segment_of(owner.fs(), file));
    let descriptor = segments(&his).into_iter().find(|found| found.id == id).unwrap();
    let stripe = his.fs().pool().segments.stripe(Descriptor { purpose: Purpose::Pages, ..descriptor.clone() });
    replace_shards(&disks, &descriptor, |role, old| {
        [&stripe.header(Small::new(role)), &old[descriptor.header_len()..]].concat()
    });
    let segments = &owner.fs().pool().segments;
    let described = segments.describe(id).unwrap();
    assert!(described.purpose == Purpose::Pages && segments.read(&segments.stripe(described), 0, &mut [0]).is_err());
}

#[test]
fn salvage_takes_no_data_from_a_segment_that_he_has_made_as_one_of_the_ledger() {
    let (disks, owner, file) = locked_pool(6);
    let (his, id) = (as_maintainer(&disks, &owner), segment_of(owner.fs(), file));
    let descriptor = segments(&his).into_iter().find(|found| found.id == id).unwrap();
    let stripe = his.fs().pool().segments.stripe(Descriptor { purpose: Purpose::Ledger, ..descriptor.clone() });
    let shards = stripe.encode(&vec![7; descriptor.len as usize], &Entropy::System);
    replace_shards(&disks, &descriptor, |role, _| shards[role].to_vec());
    disks.iter().for_each(|disk| disk.state.lock().image.files.retain(|name, _| !matches!(name, Name::Root(_))));
    let saved = Saved::of(&disks, Settings::default(), &Arc::new(Entropy::System)).unwrap();
    assert!(saved.report.contains("file") && saved.nodes.values().all(|node| !node.data.starts_with(&[7; 16])));
}

#[test]
fn a_root_or_a_checkpoint_of_his_making_is_not_taken() {
    let (disks, owner, _) = locked_pool(6);
    let his = as_maintainer(&disks, &owner);
    let (pool, entropy) = (his.fs().pool(), &Entropy::System);
    let file = RootFile::open(pool.keys(), &disks[0].state.lock().image.files[&Name::ROOTS[0]]).unwrap();
    assert!(RootFile::open(owner.fs().pool().keys(), &file.seal(pool.keys(), entropy)).is_some());
    let forged = RootFile::new(pool.keys(), &file.root, file.promised).seal(pool.keys(), entropy);
    assert!(RootFile::open(owner.fs().pool().keys(), &forged).is_none());

    for (flip, opens) in [(0, true), (1, false)] {
        for head in pool.commits.head().unwrap().copies.iter() {
            let (stripe, mut payload) = (pool.segments.stripe(head.clone()), vec![0; head.len as usize]);
            pool.segments.read(&stripe, 0, &mut payload).unwrap();
            // The time of the last scheduled snapshot, which any value would fit.
            payload[head.len as usize - 4 - 32 - 8] ^= flip;
            let shards = stripe.encode(&payload, entropy);
            replace_shards(&disks, head, |role, _| shards[role].to_vec());
        }
        assert_eq!(rig::open_by_default(&disks).is_ok(), opens);
    }
}

#[test]
fn it_rebuilds_each_backing_in_turn_with_what_only_the_log_holds() {
    for cannot_append in [false, true] {
        let (disks, owner, file) = locked_pool(6);
        disks.iter().for_each(|disk| disk.state.lock().cannot_append = cannot_append);
        make(owner.fs(), "committed", b"").and_then(|_| owner.fs().store().commit()).unwrap();
        let logged = ["one", "two"].map(|name| {
            make(owner.fs(), name, b"logged").and_then(|ino| owner.fs().store().sync().map(|()| ino)).unwrap()
        });
        assert!(owner.fs().store().transactions.has_changes());
        for disk in &disks {
            disk.state.lock().replace_with(Default::default());
            let his = as_maintainer(&disks, &owner);
            his.fs().pool().watch();
            his.fs().pool().commits.mend_log();
            assert!(rig::settle(&his));
            assert_eq!(his.status().state, Health::Healthy);
        }
        let owner = reopen(&disks[3..]);
        assert!(
            read_all(owner.fs(), file) == noise(MIB, 1)
                && logged.iter().all(|&ino| read_all(owner.fs(), ino) == b"logged")
        );
        assert!(owner.fs().pool().members.roster().chores.scrub_from.is_some());
    }
}
