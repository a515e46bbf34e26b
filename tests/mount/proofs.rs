//! Scrub by proof, over ssh, and `--liars` on `scrub` and `repair`.

use std::fs;

use crate::remote::over_ssh;
use crate::rig::*;
use crate::trees::{self, MIB};

fn largest_shard(rig: &Rig, backing: &str) -> std::path::PathBuf {
    trees::shards(&rig.path(backing)).into_iter().max_by_key(|shard| trees::size_of(shard)).unwrap()
}

#[test]
fn a_proof_moves_under_a_fiftieth_of_the_shards_and_finds_one_bit_with_the_maintenance_key() {
    let rig = over_ssh(6);
    fs::write(rig.path("first"), "first").unwrap();
    rig.on_backings("init --passfile first --key-memory 1M").ok();
    rig.mount("--passfile first");
    trees::write_synced(&rig.mnt.join("large"), &trees::random(160 * MIB, 1)).unwrap();
    rig.regenfs("key maintenance --passfile first --to upkeep mnt").ok();
    rig.unmount();
    rig.sh(r#"mkdir pipes; for i in {1..6}; do echo "tee -a $PWD/pipes/in$i | sh -c \"\$1\" | tee -a $PWD/pipes/out$i" >h$i.sh; done"#);
    let stored: u64 = (1..=6).map(|i| trees::bytes_in(&rig.path(&format!("d{i}")))).sum();
    let scrub = || rig.on_backings("scrub --proof --json --maintenance-key upkeep").ok().json();
    assert!(number(&scrub()["bytes_checked"]) > 0.99 * stored as f64);
    let part = trees::bytes_in(&rig.path("pipes")) as f64 / stored as f64;
    println!("{:.2}% of the shards' size has crossed the network", 100.0 * part);
    assert!(part < 0.02);

    let shard = largest_shard(&rig, "d4");
    let original = fs::read(&shard).unwrap();
    trees::flip(&shard, 0.61);
    let report = scrub();
    assert_eq!((&report["repaired"], &report["corrupt_backings"]), (&1.into(), &[&rig.backings[3][..]][..].into()));
    assert!(fs::read(&shard).unwrap() == original);
}

#[test]
fn a_scheduled_scrub_is_by_proof_and_mends() {
    let rig = over_ssh(4).init("");
    rig.fill(24 * MIB);
    rig.unmount();
    rig.sh(r#"echo "sh -c \"\$1\" | tee -a $PWD/sent" >h1.sh"#);
    let scrubbed = |status: &serde_json::Value| !status["last_scrub_damage"].is_null();
    rig.mount("--scrub-every 1s");
    assert_eq!(rig.wait_status("a scrub", scrubbed)["last_scrub_damage"], 0);
    rig.unmount();
    assert!(trees::size_of(&rig.path("sent")) < trees::bytes_in(&rig.path("d1")) / 2);
    trees::flip(&largest_shard(&rig, "d2"), 0.3);
    rig.mount("--scrub-every 1s");
    rig.wait_status("the bit to be found", |status| status["backings"][1]["corrupt_total"] == 1);
}

#[test]
fn scrub_and_repair_take_liars_on_backings_and_on_a_mount() {
    let (rig, expected) = Rig::filled("-k 2 -d 3", 4 * MIB);
    rig.regenfs("scrub --liars 3 mnt").exits(2).says("at most 2");
    rig.unmount();
    let forge = |name: &str| {
        let all: Vec<_> = rig.backings.iter().map(|name| rig.path(name)).collect();
        assert!(regenfs_simulator::forge_backings(&all, &[rig.path(name)]).unwrap() > 0);
    };
    forge("d2");
    trees::empty(&rig.path("d1"));
    rig.on_backings("repair --liars 1").ok();
    rig.on_backings("scrub --liars 1").ok();
    rig.check_from(&rig.backings[..2], "", &expected);

    forge("d6");
    rig.mount("--liars 1");
    assert_eq!(rig.names(&rig.regenfs("scrub --json --liars 2 mnt").ok().json()["corrupt_backings"]), ["d6"]);
    rig.regenfs("repair --liars 2 mnt").ok();
    rig.remount("");
    ["d1", "d2", "d3", "d4"].into_iter().for_each(|name| rig.unplug(name));
    rig.wait_state("read-only");
    rig.regenfs("scrub --liars 1 mnt").exits(4).says("leave that flag out");
    assert_eq!(rig.manifest(), expected);
}
