//! Attackers who write labels, or have a key that was removed; and rotations that meet trouble.

use std::sync::Arc;

use super::fixtures::*;
use crate::disk::Disk;
use crate::rig;
use regenfs_engine::backing::{Batch, GIVE_UP, Lane, Name, PATIENCE};
use regenfs_engine::base::clock;
use regenfs_engine::base::error::{Error, Result};
use regenfs_engine::base::set::Small;
use regenfs_engine::crypto::{Entropy, KeyEpoch, Keyring, NewKey, Recipient, SecretKey};
use regenfs_engine::pool::{Body, Descent, Format, Label, MemberId, Pool, RootFile, Roster, Settings, Settled, Stripe};
use regenfs_engine::service::{Health, KeyAction, Service};

const HIS: &[u8] = b"ZZZZZZZZZZZZZZZZZZZZZZZZZZZZZZZZ";
const ENTROPY: &Entropy = &Entropy::System;

fn open_as(disks: &[Arc<Disk>], passphrase: &[u8]) -> Result<Arc<Pool>> {
    discover(disks)?.unlock(Some(passphrase))?.open(
        Settings::default(),
        Some(passphrase),
        Arc::new(Entropy::System),
        Ok,
    )
}

fn write_labels(disks: &[Arc<Disk>], keys: &Keyring, roster: &Roster) {
    for disk in disks {
        let label = Label::write(keys, roster.sharing.epoch(), &Body::of(keys, roster, MemberId::new(disk.number)));
        Name::LABELS.into_iter().for_each(|name| put_file(disk, name, label.clone()));
    }
}

fn with_vault(roster: &Roster, keys: &Keyring, recipients: Vec<Recipient>) -> Roster {
    let vault = keys.vault(roster.sharing.epochs(), recipients, ENTROPY).unwrap();
    Roster { sharing: roster.sharing.with_vault(vault, ENTROPY), ..roster.clone() }
}

fn rotate(service: &Service) {
    on_keys(service, KeyAction::Rotate).unwrap();
    assert!(rig::settle(service));
}

/// The pool as a person whose key was then removed has opened it, from copies of the disks.
fn shut_out(disks: &[Arc<Disk>], service: &Service) -> (Vec<Arc<Disk>>, Arc<Pool>) {
    add_key(service, "his", HIS);
    let old = copy_of(disks);
    let his = open_as(&old, HIS).unwrap();
    on_keys(service, KeyAction::Remove { name: "his".into() }).unwrap();
    rotate(service);
    assert!(!service.status().rotating);
    (old, his)
}

#[test]
fn a_stranger_who_wraps_a_master_key_of_his_own_to_the_owner_s_slot_is_refused() {
    let (disks, service, _) = locked_pool(6);
    let (roster, his) = (service.fs().pool().members.roster(), Keyring::first(SecretKey::generate(ENTROPY)));
    let forged = with_vault(&roster, &his, roster.sharing.vault().unwrap().recipients());
    write_labels(&disks[..3], &his, &forged);
    assert_eq!(open_as(&disks, rig::PASSPHRASE).unwrap().id(), service.fs().pool().id());
    write_labels(&disks, &his, &forged);
    assert!(matches!(open_as(&disks, rig::PASSPHRASE), Err(Error::Passphrase(_))));
}

#[test]
fn a_slot_that_is_slipped_into_the_labels_opens_nothing_and_gets_no_new_key() {
    let (disks, service, _) = locked_pool(6);
    let (pool, new) = (service.fs().pool(), NewKey::recovery("his", HIS));
    let mut recipients = pool.members.roster().sharing.vault().unwrap().recipients();
    recipients.extend(Recipient::new(pool.id(), &new, ENTROPY));
    write_labels(&disks, pool.keys(), &with_vault(&pool.members.roster(), pool.keys(), recipients));
    assert!(discover(&disks).unwrap().unlock(Some(HIS)).is_ok());
    assert!(matches!(open_as(&disks, HIS), Err(Error::Passphrase(_))));
    let service = reopen(&disks);
    rotate(&service);
    assert_eq!(on_keys(&service, KeyAction::List).unwrap().keys.len(), 1);
    assert!(discover(&disks).unwrap().unlock(Some(HIS)).is_err());
}

#[test]
fn after_a_rotation_a_removed_key_with_k_old_labels_opens_nothing_that_the_backings_hold() {
    let (disks, service, file) = locked_pool(6);
    make(service.fs(), "logged", b"x").and_then(|_| service.fs().store().sync()).unwrap();
    let (old, his) = shut_out(&disks, &service);
    let described = |pool: &Pool, id| pool.segments.describe(id).is_some();
    let mut checked = 0;
    for (disk, old) in disks.iter().zip(&old) {
        let files = disk.state.lock().image.files.clone();
        for (&name, bytes) in &files {
            put_file(old, name, bytes.to_vec());
            match name {
                Name::Root(_) => assert!(RootFile::open(his.keys(), bytes).is_none()),
                Name::Label(_) => assert_eq!(Label::parse(bytes).unwrap().chain.epoch(), KeyEpoch(1)),
                Name::Shard(id) => {
                    assert!(described(service.fs().pool(), id) && !described(&his, id));
                    checked += 1;
                }
                log => panic!("{log:?} is left"),
            }
        }
    }
    for mut descriptor in segments(&service) {
        descriptor.key_epoch = KeyEpoch::FIRST;
        assert!(his.segments.read(&his.segments.stripe(descriptor), 0, &mut [0]).is_err());
    }
    assert!(checked >= 30 && matches!(open_as(&disks, HIS), Err(Error::Passphrase(_))));
    let service = reopen(&disks[3..]);
    assert!(read_all(service.fs(), file) == noise(MIB, 1) && service.fs().store().snapshots.list().unwrap().len() == 1);
}

#[test]
fn after_a_rotation_the_old_key_forges_no_root_shard_or_label() {
    let (disks, service, file) = locked_pool(6);
    let (old, his) = shut_out(&disks, &service);
    let mut root = RootFile::open(his.keys(), &old[0].state.lock().image.files[&Name::ROOTS[0]]).unwrap();
    root.root.commit.term.number += 100;
    let forged =
        RootFile::new(his.keys(), &root.root, root.root.commit.term).held_by(root.holder).seal(his.keys(), ENTROPY);
    put_file(&disks[0], Name::ROOTS[0], forged);
    let newer = Format { version: 3, features: 0 };
    put_file(
        &disks[1],
        Name::LABELS[0],
        Label::in_format(&his.keys().master(KeyEpoch::FIRST).unwrap(), newer, Vec::new()),
    );
    for descriptor in segments(&service) {
        let role = descriptor.roles_of([MemberId::new(2)].into_iter().collect()).iter().next().unwrap();
        let old_epoch = regenfs_engine::pool::Descriptor { key_epoch: KeyEpoch::FIRST, ..descriptor.clone() };
        let stripe: Stripe = his.segments.stripe(old_epoch);
        let shards = stripe.encode(&vec![7; descriptor.len as usize], ENTROPY);
        put_file(&disks[2], Name::Shard(descriptor.id), shards[role.index()].to_vec());
    }
    let service = reopen(&disks);
    assert!(read_all(service.fs(), file) == noise(MIB, 1) && service.status().key_epoch == 1);
    assert!(rig::settle(&service));
    assert!(service.status().backings[2].corrupt_found > 0 && !service.status().data_lost);
}

#[test]
fn a_key_that_competes_with_the_owner_s_is_refused_by_the_labels_or_else_by_what_the_machine_remembers() {
    let (disks, service, _) = locked_pool(6);
    let (old, _) = shut_out(&disks, &service);
    let pool = service.fs().pool();
    let seen = pool.settled();
    assert_eq!(open_as(&disks, rig::PASSPHRASE).unwrap().descent_from(&seen), Descent::Follows);
    assert_eq!(open_as(&old, rig::PASSPHRASE).unwrap().descent_from(&seen), Descent::RolledBack);
    // His copy keeps the owner's slot, so the owner's passphrase opens what he makes of it.
    rotate(&reopen(&old));
    assert_eq!(open_as(&old, rig::PASSPHRASE).unwrap().descent_from(&seen), Descent::RivalKey);
    let error = open_as(&[&old[..5], &disks[5..]].concat(), rig::PASSPHRASE).err().unwrap().to_string();
    assert!(error.contains("two master keys"), "{error}");
}

#[test]
fn k_backings_that_missed_a_rotation_do_not_open_beside_one_that_did_not() {
    let (disks, service, _) = locked_pool(6);
    let (old, _) = shut_out(&disks, &service);
    let mixed = [&old[..4], &disks[4..]].concat();
    assert!(matches!(open_as(&mixed, rig::PASSPHRASE), Err(Error::TooFew(_))));
    assert!(matches!(open_as(&[&old[..3], &disks[3..]].concat(), HIS), Err(Error::Passphrase(_))));
}

#[test]
fn a_mount_under_an_earlier_key_heals_nothing() {
    let (disks, earlier, _) = locked_pool(6);
    rotate(&reopen(&disks));
    let files = || disks.iter().map(|disk| disk.state.lock().image.files.clone()).collect::<Vec<_>>();
    let before = files();
    assert!(make(earlier.fs(), "late", b"x").and_then(|_| earlier.fs().store().sync()).is_err());
    rig::settle(&earlier);
    assert!(earlier.fs().pool().members.is_outdated());
    assert!(
        files()
            .iter()
            .zip(&before)
            .all(|(now, before)| before.iter().all(|(name, bytes)| now.get(name) == Some(bytes)))
    );
}

#[test]
fn a_backing_that_missed_a_rotation_catches_up_and_is_not_blamed() {
    let (disks, service, file) = locked_pool(6);
    disks[0].state.lock().absent = true;
    service.fs().pool().watch();
    rotate(&service);
    assert!(!service.status().rotating);
    disks[0].state.lock().absent = false;
    let service = reopen(&disks);
    assert!(rig::settle(&service));
    assert_eq!((service.status().state, service.status().backings[0].corrupt_found), (Health::Healthy, 0));
    assert_eq!(shards(&disks[0]), shards(&disks[1]));
    assert!(read_all(reopen(&disks[..3]).fs(), file) == noise(MIB, 1));
}

#[test]
fn the_old_key_stays_until_a_lost_segment_is_back() {
    let (disks, service, file) = locked_pool(6);
    let taken = lose(&disks, segment_of(service.fs(), file));
    assert!(rig::settle(&service) && service.status().data_lost);
    rotate(&service);
    assert!(service.status().rotating);
    disks.iter().zip(taken).for_each(|(disk, files)| disk.state.lock().image.files.extend(files));
    let service = reopen(&disks);
    assert!(rig::settle(&service));
    assert!(!service.status().rotating && read_all(reopen(&disks).fs(), file) == noise(MIB, 1));
}

#[test]
fn a_power_cut_during_a_rotation_leaves_a_pool_that_opens_and_finishes_it() {
    use rand::SeedableRng;
    println!("seed 1");
    let mut rng = rand::rngs::StdRng::seed_from_u64(1);
    let (original, service) = pool_of(
        plain(4),
        256,
        0,
        regenfs_engine::code::Request {
            k: Some(3),
            code: Some(regenfs_engine::code::Family::Mbr),
            ..Default::default()
        },
    );
    add_key(&service, "own", rig::PASSPHRASE);
    let file = make(service.fs(), "file", b"kept").unwrap();
    assert!(rig::settle(&service));
    for steps in (1..).step_by(2) {
        let disks = copy_of(&original);
        let service = reopen(&disks);
        disks.iter().for_each(|disk| disk.state.lock().fuse = Some(steps + (disk.number as u32 * steps) % 3));
        let has_begun = on_keys(&service, KeyAction::Rotate).is_ok();
        (0..100).take_while(|_| service.maintain(true)).count();
        let has_ended = disks.iter().all(|disk| !disk.state.lock().has_lost_power());
        crate::scheduler::cut_the_power();
        disks.iter().for_each(|disk| disk.state.lock().restart(&mut rng));
        let service = reopen(&disks);
        assert!(rig::settle(&service));
        let status = service.status();
        assert!(
            status.state == Health::Healthy && !status.rotating && status.key_epoch >= has_begun.into(),
            "{steps}: {status:#?}"
        );
        assert_eq!(read_all(reopen(&disks[1..]).fs(), file), b"kept");
        if has_ended {
            return assert!(steps > 20 && status.key_epoch == 1);
        }
    }
}

#[test]
fn a_rollback_that_has_been_seen_is_not_forgotten_after_many_mounts() {
    let (disks, service) = pool(plain(3), 64);
    let old = copy_of(&disks);
    make(service.fs(), "later", b"").and_then(|_| service.flush()).unwrap();
    make(service.fs(), "last", b"").and_then(|_| service.flush()).unwrap();
    let seen = Settled { was_missed: true, ..service.fs().pool().settled() };
    for _ in 0..70 {
        let service = rig::open_by_default(&old).unwrap();
        assert_eq!(service.fs().pool().descent_from(&seen), Descent::RolledBack);
        service.fs().store().commit().unwrap();
    }
    assert_eq!(reopen(&disks).fs().pool().descent_from(&seen), Descent::Follows);
}

#[test]
fn a_drive_that_is_too_busy_to_be_scanned_keeps_its_only_current_share_during_the_next_change() {
    let (disks, _) = pool(plain(6), 64);
    let given: Vec<_> = disks[2..].iter().map(rig::given).collect();
    let service = rig::open_given(given.clone(), Settings::default(), &Arc::new(Entropy::System), 1 << 20).unwrap();
    let (pool, mut long_job) = (service.fs().pool(), Batch::default());
    long_job.submit((), &given[0].drive, Lane::Bulk, |_| {
        clock::sleep(GIVE_UP);
        Ok(())
    });
    clock::sleep(2 * PATIENCE);
    for _ in 0..3 {
        let before = pool.members.roster().sharing.number;
        pool.set_recipients(pool.members.roster().sharing.vault().unwrap().recipients()).unwrap();
        let number_in = |name: Name| {
            let label = Label::parse(&disks[2].state.lock().image.files[&name])?;
            Some(label.body.ok()?.share?.number)
        };
        let (numbers, now) = (Name::LABELS.map(number_in), pool.members.roster().sharing.number);
        assert!(now != before && numbers.contains(&Some(before)) && numbers.contains(&Some(now)), "{numbers:?}");
    }
}

#[test]
fn a_new_member_s_share_is_not_counted_on_before_it_is_written() {
    let (_, service) = pool(plain(3), 64);
    let (pool, new) = (service.fs().pool(), Disk::new(3, 64 << 20));
    service.add(rig::given(&new), false).unwrap();
    assert_eq!(Vec::from_iter(pool.members.shareless().iter()), [pool.members.member_at(new.path().as_ref()).unwrap()]);
    pool.watch();
    assert!(pool.members.shareless().is_empty());
}
