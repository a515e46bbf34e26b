//! Pools that the first release wrote, and the step to format 2.

use std::sync::Arc;

use rand::SeedableRng;
use rand::rngs::StdRng;

use super::fixtures::*;
use crate::disk::{Disk, Image};
use crate::model::{Listing, readable};
use crate::released::{FORMAT_1, disks_of, unpack};
use crate::rig;
use crate::scheduler;
use regenfs_engine::backing::Name;
use regenfs_engine::base::error::Error;
use regenfs_engine::code::Request;
use regenfs_engine::crypto::Entropy;
use regenfs_engine::pool::{Label, RootFile};
use regenfs_engine::service::{Health, Service};

fn listing(service: &Service) -> Listing {
    let found = readable(service.fs(), MIB as u32);
    assert!(found.errors.is_empty() && found.listing.len() > 100, "{:?}", found.errors);
    found.listing
}

/// How many backings the first release would take for its own.
fn unconverted(disks: &[Arc<Disk>]) -> usize {
    let is_old = |disk: &Disk, name| Label::parse(&disk.state.lock().image.files[name]).unwrap().is_format_1;
    disks.iter().filter(|disk| Name::LABELS.iter().any(|name| is_old(disk, name))).count()
}

fn has_a_root_in_format_2(disks: &[Arc<Disk>], service: &Service) -> bool {
    let is_new = |disk: &Disk, name| {
        RootFile::open(service.fs().pool().keys(), &disk.state.lock().image.files[name])
            .is_some_and(|file| !file.root.is_format_1)
    };
    disks.iter().any(|disk| Name::ROOTS.iter().any(|name| is_new(disk, name)))
}

/// Each third disk gets `lead` more steps than the one before.
fn cut_the_power_at_each_step(images: &[Image], passphrase: &[u8], lead: u32) {
    println!("seed {lead}");
    let (mut rng, entropy) = (StdRng::seed_from_u64(lead.into()), Arc::new(Entropy::System));
    let open = |disks: &[Arc<Disk>]| {
        rig::open_with_passphrase(disks.iter().map(rig::given).collect(), passphrase, Default::default(), &entropy, MIB)
            .unwrap()
    };
    let expected = listing(&open(&disks_of(images, 1 << 30)));
    for steps in 1.. {
        let disks = disks_of(images, 1 << 30);
        let service = open(&disks);
        disks.iter().for_each(|disk| disk.state.lock().fuse = Some(steps + lead * (disk.number as u32 % 3)));
        let is_converted = service.fs().store().commit().is_ok();
        scheduler::cut_the_power();
        disks.iter().for_each(|disk| disk.state.lock().restart(&mut rng));
        let k = service.fs().pool().members.params().k();
        assert!(!has_a_root_in_format_2(&disks, &service) || unconverted(&disks) < k, "after {steps} steps");

        let service = open(&disks);
        assert!(listing(&service) == expected && rig::settle(&service), "after {steps} steps");
        let status = service.status();
        assert_eq!((status.format, status.state, unconverted(&disks)), (2, Health::Healthy, 0));
        if is_converted {
            assert!(steps > 3);
            break;
        }
    }
}

#[test]
fn a_power_cut_at_any_step_of_the_conversion_loses_nothing_and_leaves_the_first_release_no_way_in() {
    for images in FORMAT_1.iter() {
        [0, 1, 3].into_iter().for_each(|lead| cut_the_power_at_each_step(images, rig::PASSPHRASE, lead));
    }
}

#[test]
fn nor_does_one_in_a_pool_with_a_passphrase_or_a_secret_code() {
    for pool in ["locked", "secret-msr", "secret-mbr", "secret-mbcr"] {
        cut_the_power_at_each_step(&unpack(pool), "sésame".as_bytes(), 1);
    }
}

#[test]
fn with_k_backings_absent_the_conversion_takes_the_owner_s_word() {
    let disks = disks_of(&FORMAT_1[1], 1 << 30);
    disks[..2].iter().for_each(|disk| disk.state.lock().absent = true);
    let service = rig::open_by_default(&disks).unwrap();
    let (expected, members) = (listing(&service), &service.fs().pool().members);
    assert_eq!((members.params().n(), members.params().k()), (5, 2));
    assert!(matches!(service.fs().store().commit(), Err(Error::ReadOnly(_))) && rig::settle(&service));
    assert!(service.status().summary.contains("regenfs repair"), "{:#?}", service.status());
    assert_eq!(unconverted(&disks), 5);

    members.permit_conversion();
    assert!(rig::settle(&service));
    assert_eq!((service.status().format, unconverted(&disks)), (2, 2));
    disks.iter().for_each(|disk| disk.state.lock().absent = false);
    assert!(rig::settle(&service));
    assert_eq!((service.status().state, unconverted(&disks)), (Health::Healthy, 0));
    assert!(listing(&rig::open_by_default(&disks[..2]).unwrap()) == expected);
}

#[test]
fn a_reshape_to_the_same_code_rewrites_the_old_segments() {
    let disks = disks_of(&FORMAT_1[0], 1 << 30);
    let service = rig::open_by_default(&disks).unwrap();
    let (expected, is_old) = (listing(&service), |name: &Name| matches!(name, Name::Shard(id) if !id.is_ordered));
    assert!(rig::settle(&service));
    let old = shards(&disks[0]).into_iter().filter(is_old).count() as u64;
    assert!(old > 0 && service.status().format_1_segments == Some(old));

    service.reshape(&Request::default()).unwrap();
    assert!(rig::settle(&service));
    assert!(disks.iter().all(|disk| !shards(disk).iter().any(is_old)));
    assert_eq!(service.status().format_1_segments, Some(0));
    assert!(listing(&rig::open_by_default(&disks).unwrap()) == expected);
}

#[test]
fn a_mount_waits_for_drives_that_spin_up_if_it_could_not_convert_without() {
    for images in FORMAT_1.iter() {
        let threshold = rig::open_by_default(&disks_of(images, 64 << 20)).unwrap().fs().pool().members.params().k();
        let disks = disks_of(images, 64 << 20);
        disks[..threshold].iter().for_each(|disk| disk.mechanics.lock().is_spun_down = true);
        let service = rig::open_by_default(&disks).unwrap();
        make(service.fs(), "new", b"x").and_then(|_| service.fs().store().commit()).unwrap();
    }
}
