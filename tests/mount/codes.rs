//! Every code on a real mount, and the attacker who has the key.

use std::fs;

use serde_json::Value;

use crate::rig::*;
use crate::trees::{self, MIB};

/// Empties `lost` under a pool that is not mounted, and returns the counters of its repair.
fn rebuild(rig: &Rig, lost: &[String], flags: &str) -> Value {
    lost.iter().for_each(|name| trees::empty(&rig.path(name)));
    rig.mount(flags);
    let repair = rig.wait_state("healthy")["repair"].clone();
    rig.unmount();
    repair
}

pub fn stores_reads_and_rebuilds(rig: &Rig, can_lose: usize, wipe: impl Fn(&str)) {
    stores_reads_and_rebuilds_on_shared_drives(rig, can_lose, can_lose, wipe);
}

/// `can_lose` counts backings, and `drives` is what `status` has to make of that.
pub fn stores_reads_and_rebuilds_on_shared_drives(rig: &Rig, can_lose: usize, drives: usize, wipe: impl Fn(&str)) {
    let expected = rig.fill(3 * MIB);
    rig.unmount();
    let (first, last) = (&rig.backings[..can_lose], &rig.backings[rig.backings.len() - can_lose..]);
    rig.check_without(first, &expected);
    first.iter().for_each(|name| wipe(name));
    rig.mount("");
    assert_eq!(rig.wait_state("healthy")["can_lose"], drives);
    rig.unmount();
    rig.check_without(last, &expected);
}

macro_rules! each_code {
    ($($name:ident: $backings:literal, $can_lose:literal, $flags:literal;)*) => {$(
        #[test]
        fn $name() {
            let rig = Rig::new($backings, $flags);
            stores_reads_and_rebuilds(&rig, $can_lose, |name| trees::empty(&rig.path(name)));
        }
    )*};
}

each_code! {
    msr_on_three_backings_survives_and_rebuilds: 3, 1, "";
    msr_on_thirty_two_backings_survives_and_rebuilds: 32, 16, "";
    shortened_msr_survives_and_rebuilds: 7, 5, "-k 2 -d 5";
    secret_msr_survives_and_rebuilds: 6, 3, "--secrecy 2,1";
    mbr_survives_and_rebuilds: 6, 3, "--code mbr -d 4";
    secret_mbr_survives_and_rebuilds: 6, 3, "--code mbr --secrecy 1";
    weak_mbr_survives_and_rebuilds: 6, 3, "--code weak-mbr";
    aont_mbr_survives_and_rebuilds: 6, 3, "--code aont-mbr";
    mbcr_survives_and_rebuilds: 6, 3, "--code mbcr -t 3";
    secret_mbcr_survives_and_rebuilds: 5, 2, "--code mbcr --secrecy 1";
    clay_survives_and_rebuilds: 6, 2, "--tolerate 2";
    clay_with_256_rows_survives_and_rebuilds: 16, 2, "--tolerate 2";
}

fn repair_ratio(flags: &str, lost: usize, counter: &str) -> (f64, f64) {
    let (rig, _) = Rig::filled(flags, 16 * MIB);
    rig.unmount();
    let overhead = rig.stored() as f64 / (16 * MIB + 294_000) as f64;
    let repair = rebuild(&rig, &rig.backings[2..2 + lost], "");
    println!("{flags}: {repair}, overhead {overhead}");
    (number(&repair[counter]) / number(&repair["bytes_rebuilt"]), overhead)
}

#[test]
fn mbr_reads_little_more_than_it_rebuilds() {
    assert!((1.0..=1.1).contains(&repair_ratio("--code mbr", 1, "bytes_read").0));
}

#[test]
fn clay_reads_under_2_7_times_what_it_rebuilds_in_1_55_times_the_space() {
    let (read, overhead) = repair_ratio("--tolerate 2", 1, "bytes_read");
    assert!((2.5..=2.7).contains(&read) && (1.5..=1.55).contains(&overhead));
}

#[test]
fn mbcr_rebuilds_t_backings_with_the_traffic_of_the_paper() {
    // Of a newcomer's nine rows, one comes from the other newcomer, which is the same daemon.
    let exchanged = 1.0 / 9.0;
    let with_exchange = repair_ratio("--code mbcr -t 2", 2, "bytes_transferred").0 + exchanged;
    assert!((1.0 - 1e-9..=1.1).contains(&with_exchange), "{with_exchange}");
}

fn forge(rig: &Rig, victims: &[String]) {
    let paths = |names: &[String]| names.iter().map(|name| rig.path(name)).collect::<Vec<_>>();
    assert!(regenfs_simulator::forge_backings(&paths(&rig.backings), &paths(victims)).unwrap() > 0);
}

fn outvotes(backings: usize, flags: &str, liars: usize) {
    let rig = Rig::new(backings, flags);
    let expected = rig.fill(2 * MIB);
    rig.unmount();
    let mut victims: Vec<String> = rig.backings.iter().step_by(2).take(liars).cloned().collect();
    victims.sort();
    forge(&rig, &victims);
    rig.mount(&format!("--liars {liars}"));
    assert_eq!(rig.manifest(), expected);
    assert_eq!(rig.names(&rig.regenfs("scrub --json mnt").ok().json()["corrupt_backings"]), victims);
    let can_lose = number(&rig.status()["can_lose"]) as usize;
    rig.unmount();
    let honest: Vec<&String> = rig.backings.iter().filter(|name| !victims.contains(name)).take(can_lose).collect();
    rig.check_without(&honest, &expected);
}

#[test]
fn one_liar_of_six_is_named_and_mended_in_every_code() {
    ["", "--secrecy 1", "--code mbr", "--code weak-mbr", "--code aont-mbr", "--code mbcr", "--tolerate 2"]
        .iter()
        .for_each(|flags| outvotes(6, flags, 1));
}

#[test]
fn two_liars_of_eight_are_named_and_mended() {
    outvotes(8, "", 2);
}

#[test]
fn seven_liars_of_twenty_five_are_named_and_mended() {
    outvotes(25, "-k 11 -d 20", 7);
}

#[test]
fn a_scrub_names_a_liar_without_being_told_to_expect_one() {
    let (rig, expected) = Rig::filled("", MIB);
    rig.unmount();
    forge(&rig, &["d4".into()]);
    assert_eq!(rig.names(&rig.on_backings("scrub --json").ok().json()["corrupt_backings"]), ["d4"]);
    rig.check_without(&["d1", "d2", "d3"], &expected);
}

#[test]
fn a_backing_rebuilt_while_a_helper_lies_comes_out_right() {
    for (backings, flags, mount) in
        [(6, "", "--liars 1"), (6, "", ""), (7, "-k 3 -d 4", "--liars 1"), (7, "--code mbr -k 3 -d 4", "--liars 1")]
    {
        let rig = Rig::new(backings, flags);
        rig.fill(5 * MIB);
        rig.unmount();
        let mut shards = trees::shards(&rig.path("d1"));
        shards.retain(|shard| trees::size_of(shard) > 100_000);
        let originals: Vec<Vec<u8>> = shards.iter().map(|shard| fs::read(shard).unwrap()).collect();
        forge(&rig, &["d2".into()]);
        rebuild(&rig, &["d1".into()], mount);
        assert!(
            shards.len() > 1 && shards.iter().map(|shard| fs::read(shard).unwrap()).eq(originals),
            "{flags} {mount}"
        );
    }
}

#[test]
fn two_losses_and_one_liar_of_eight_are_survived_together() {
    let rig = Rig::new(8, "");
    let expected = rig.fill(MIB);
    rig.unmount();
    forge(&rig, &["d3".into()]);
    ["d1", "d8"].iter().for_each(|name| rig.unplug(name));
    rig.mount("--liars 1");
    assert_eq!(rig.manifest(), expected);
}

#[test]
fn too_many_liars_are_reported_and_nothing_is_mended() {
    let (rig, _) = Rig::filled("", 3 * MIB);
    rig.remount("--liars 1");
    rig.unmount();
    rig.sh("cp -a d1 c1; cp -a d2 c2; cp -a d3 c3; cp -a d4 c4; cp -a d5 c5; cp -a d6 c6");
    forge(&rig, &["d2".into(), "d3".into(), "d5".into()]);
    let before = rig.fingerprint();
    rig.try_mount("--liars 1").exits(4);
    assert_eq!(rig.fingerprint(), before);

    // With the metadata true again, the pool opens, and the data is in dispute.
    rig.sh("for i in 2 3 5; do (cd c$i && find . -type f -size -20 -path './shards*' -exec cp {} ../d$i/{} ';'); done");
    let data = || {
        rig.backings
            .iter()
            .flat_map(|name| trees::shards(&rig.path(name)))
            .filter(|shard| trees::size_of(shard) > 100_000)
            .map(|shard| fs::read(shard).unwrap())
    };
    let before: Vec<Vec<u8>> = data().collect();
    rig.mount("--liars 1");
    assert_eq!(fs::read(rig.mnt.join("large")).unwrap_err().raw_os_error(), Some(libc::EIO));
    let report = rig.regenfs("scrub --json mnt").exits(4).json();
    assert!(report["lost_files"].as_array().unwrap().contains(&"large".into()) && data().eq(before), "{report}");
}

#[test]
fn one_liar_more_than_the_code_can_outvote_is_told_by_the_digests() {
    let (rig, expected) = Rig::filled("", 3 * MIB);
    rig.remount("--liars 1");
    rig.unmount();
    rig.sh("cp -a d2 c2; cp -a d5 c5");
    forge(&rig, &["d2".into(), "d5".into()]);
    // The head has no digests.
    rig.try_mount("--liars 1").exits(4);
    rig.sh("for i in 2 5; do (cd c$i && find . -type f -size -20 -path './shards*' -exec cp {} ../d$i/{} ';'); done");
    rig.mount("--liars 1");
    assert_eq!(rig.names(&rig.regenfs("scrub --json mnt").ok().json()["corrupt_backings"]), ["d2", "d5"]);
    rig.unmount();
    rig.check_without(&["d1", "d3", "d4"], &expected);
}

#[test]
fn plan_gives_the_figures_and_refuses_the_impossible() {
    let rig = Rig::bare(0);
    let figures = |flags: &str| {
        let plan = rig.regenfs(&format!("plan --json {flags}")).ok().json();
        ["n", "k", "d", "alpha", "symbols", "data_symbols", "overhead", "can_lose", "repair_symbols"]
            .map(|field| number(&plan[field]))
    };
    assert_eq!(figures("6"), [6.0, 3.0, 5.0, 3.0, 9.0, 9.0, 2.0, 3.0, 5.0]);
    assert_eq!(figures("--tolerate 2 6"), [6.0, 4.0, 5.0, 8.0, 32.0, 32.0, 1.5, 2.0, 20.0]);
    assert_eq!(figures("--code mbcr -k 2 -t 2 --secrecy 1 5"), [5.0, 2.0, 3.0, 7.0, 12.0, 5.0, 7.0, 3.0, 7.0]);
    assert_eq!(figures("--code aont-mbr 6"), figures("--code mbr 6"));
    assert_eq!(figures("2"), [2.0, 1.0, 1.0, 1.0, 1.0, 1.0, 2.0, 1.0, 1.0]);
    rig.regenfs("plan 6").ok().says("--code clay -k 4").says("(default)");
    rig.regenfs("plan --code msr -k 5 6").exits(2).says("2k - 2").says("--code msr -k 3");
    let usable = number(
        &rig.regenfs("plan --json --width 4 --tolerate 1 --sizes 1TB,1TB,2TB,2TB,2TB,4TB").ok().json()["usable_bytes"],
    );
    assert!((7.8e12..8e12).contains(&usable));
}
