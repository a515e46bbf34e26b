//! Schedules, under clocks that jump and calendars that differ.

use std::fs;

use crate::rig::{Rig, number};
use crate::tools::{command, wait_until};

/// From now on, the rig's programs start at that local time.
fn set_the_clock(rig: &mut Rig, time: &str, zone: &str) {
    let library = command("faketime", ["-m", "now", "printenv", "LD_PRELOAD"]).ok().out;
    let variables = [
        ("LD_PRELOAD", library.trim()),
        ("FAKETIME", &format!("@{time}")),
        ("FAKETIME_DONT_FAKE_MONOTONIC", "1"),
        ("TZ", zone),
    ];
    rig.environment = variables.map(|(name, value)| (name.into(), value.into())).into();
}

/// The hours, in UTC, of the snapshots that `rule` keeps of a pool that is changed at each of the local `times`.
fn kept(rule: &str, zone: &str, times: &[&str]) -> Vec<String> {
    let mut rig = Rig::new(3, "");
    for (i, time) in times.iter().enumerate() {
        set_the_clock(&mut rig, time, zone);
        rig.mount("");
        if i == 0 {
            rig.regenfs(&format!("snapshot schedule mnt --keep {rule}")).ok();
        }
        fs::write(rig.mnt.join("file"), time).unwrap();
        rig.unmount();
    }
    let listed = rig.on_backings("snapshot list --json").ok().json();
    listed.as_array().unwrap().iter().map(|snapshot| snapshot["name"].as_str().unwrap()[..13].to_owned()).collect()
}

#[test]
#[ignore = "needs faketime"]
fn the_schedule_follows_the_local_calendar() {
    let times = ["2031-01-31 12:00:00", "2031-02-01 12:00:00", "2031-02-28 12:00:00", "2031-03-01 12:00:00"];
    assert_eq!(kept("monthly=12", "UTC0", &times), ["2031-01-31T12", "2031-02-01T12", "2031-03-01T12"]);
    // A Wednesday, a Thursday, a Sunday and a Monday.
    let times = ["2031-01-01 12:00:00", "2031-01-02 12:00:00", "2031-01-05 12:00:00", "2031-01-06 12:00:00"];
    assert_eq!(kept("weekly=8", "UTC0", &times), ["2031-01-01T12", "2031-01-06T12"]);
    // Summer time begins on the second of these days.
    let times = ["2031-03-29 23:30:00", "2031-03-30 00:30:00", "2031-03-30 23:30:00", "2031-03-31 00:30:00"];
    assert_eq!(
        kept("daily=30", "CET-1CEST,M3.5.0,M10.5.0/3", &times),
        ["2031-03-29T22", "2031-03-29T23", "2031-03-30T22"]
    );
}

#[test]
#[ignore = "needs faketime"]
fn the_schedule_also_keeps_quarters_of_an_hour_and_years_and_spares_what_is_held() {
    let times = ["2031-12-30 12:00:00", "2031-12-31 12:00:00", "2032-01-01 12:00:00", "2032-06-01 12:00:00"];
    assert_eq!(kept("yearly=3", "UTC0", &times), ["2031-12-30T12", "2032-01-01T12"]);

    let mut rig = Rig::new(3, "");
    for (i, minute) in ["00", "05", "15", "30", "45"].into_iter().enumerate() {
        set_the_clock(&mut rig, &format!("2031-01-01 12:{minute}:00"), "UTC0");
        rig.mount("");
        if i == 0 {
            rig.sh(
                "$REGENFS snapshot schedule mnt --keep frequent=1 && $REGENFS snapshot hold mnt $(ls mnt/.snapshots)",
            );
        }
        fs::write(rig.mnt.join("file"), minute).unwrap();
        let expected = [&["12-00"][..], &["12-00"], &["12-00", "12-15"], &["12-00", "12-30"], &["12-00", "12-45"]][i];
        let times = || rig.sh("ls mnt/.snapshots | cut -c12-16").out;
        wait_until("the schedule", || times().lines().eq(expected.iter().copied()));
        rig.unmount();
    }
}

#[test]
#[ignore = "needs faketime"]
fn a_snapshot_that_is_taken_by_hand_does_not_stand_in_for_a_scheduled_one() {
    let mut rig = Rig::new(3, "");
    set_the_clock(&mut rig, "2031-01-01 12:00:00", "UTC0");
    rig.mount("");
    rig.regenfs("snapshot schedule mnt --keep daily=30").ok();
    fs::write(rig.mnt.join("file"), "for days").unwrap();
    rig.regenfs("snapshot create mnt mine").ok();
    set_the_clock(&mut rig, "2031-01-04 12:00:00", "UTC0");
    rig.remount("");
    fs::remove_file(rig.mnt.join("file")).unwrap();
    rig.remount("");
    rig.regenfs("snapshot delete mnt mine").ok();
    assert_eq!(rig.sh("cat mnt/.snapshots/2031-01-04*/file").out, "for days");
}

#[test]
#[ignore = "needs faketime"]
fn one_boot_in_the_future_does_not_stop_scheduled_scrubs() {
    let mut rig = Rig::new(3, "");
    set_the_clock(&mut rig, "2099-01-01 12:00:00", "UTC0");
    rig.on_backings("scrub").ok();
    let future = number(&rig.on_backings("status --json").json()["last_scrub"]);
    assert!(future > 4e9);
    rig.environment.clear();
    rig.mount("--scrub-every 1s");
    wait_until("a scrub", || number(&rig.status()["last_scrub"]) < future);
}

#[test]
fn what_a_crash_left_under_a_clock_in_the_future_is_tidied_away() {
    let (rig, _) = Rig::filled("", 1 << 20);
    rig.unmount();
    let unfinished = crate::trees::shards(&rig.path("d1"))[0].with_file_name("new-00000000-0000000000000000");
    rig.sh(&format!("touch -d '10 years' {}", unfinished.display()));
    rig.mount("");
    rig.regenfs("repair mnt").ok();
    assert!(!unfinished.exists());
}
