//! What the hook is told, and what becomes of one that fails.

use std::fs;

use crate::rig::*;
use crate::tools::*;
use crate::trees::{self, MIB};

/// Mounts with a hook that notes each event, and fails while there is a file `broken`.
fn mount_with_a_hook(rig: &Rig, flags: &str) {
    let top = rig.path("");
    let hook = format!(
        "cd '{}'; test ! -e broken || {{ echo no route >&2; exit 7; }}
        echo \"$REGENFS_EVENT|$REGENFS_TRY|$REGENFS_MESSAGE\" | tee -a events",
        top.display()
    );
    let mut mount = rig.prepared(binary());
    run(mount.args(["mount", "--on-event", &hook]).args(flags.split_whitespace()).args(&rig.backings).arg("mnt")).ok();
    rig.adopt();
}

fn events(rig: &Rig) -> Vec<String> {
    fs::read_to_string(rig.path("events")).unwrap_or_default().lines().map(str::to_owned).collect()
}

fn count_of(rig: &Rig, kind: &str) -> usize {
    events(rig).iter().filter(|event| event.starts_with(&format!("{kind}|"))).count()
}

#[track_caller]
fn await_event(rig: &Rig, kind: &str) -> String {
    wait_for(kind, || events(rig).into_iter().find(|event| event.starts_with(&format!("{kind}|"))))
}

#[test]
fn a_pool_that_fills_up_says_so_twice_and_nothing_when_there_is_room_again() {
    if !with_own_mounts() {
        return;
    }
    let rig = Rig::on_tmpfs(&[48; 3], "--compress off");
    mount_with_a_hook(&rig, "");
    let free = number(&rig.status()["bytes_free"]) as usize;
    trees::write_synced(&rig.mnt.join("most"), &vec![7; free / 100 * 92]).unwrap();
    assert!(await_event(&rig, "space-low").contains("are free, so delete files, or add"));
    assert!(count_of(&rig, "full") == 0 && !rig.regenfs("status mnt").ok().out.contains("nothing to do"));
    rig.sh("! cat /dev/zero >mnt/rest");
    await_event(&rig, "full");
    rig.regenfs("snapshot schedule mnt --keep hourly=1").ok();
    assert!(await_event(&rig, "snapshot-failed").contains("the pool is full"));

    rig.sh("$REGENFS snapshot schedule mnt --off && rm mnt/most mnt/rest");
    rig.wait_status("the room", |status| number(&status["bytes_free"]) as usize > free / 2);
    rig.regenfs("event test mnt").ok();
    let kinds: Vec<String> = events(&rig).iter().map(|event| event.split('|').next().unwrap().into()).collect();
    assert_eq!(kinds, ["space-low", "full", "snapshot-failed", "test"]);
    rig.regenfs("history mnt").ok().says("Space is low").says("has run full");
}

#[test]
fn a_drive_that_keeps_rotting_keeps_being_told_of_and_status_has_the_last_scrub() {
    let rig = Rig::filled_and_merged(3 * MIB);
    rig.unmount();
    mount_with_a_hook(&rig, "--scrub-every 9d");
    assert!(rig.status()["last_scrub_damage"].is_null());
    let rot = || {
        let largest = trees::shards(&rig.path("d2")).into_iter().max_by_key(|shard| trees::size_of(shard)).unwrap();
        trees::flip(&largest, 0.5);
        rig.regenfs("scrub mnt").ok();
    };
    rot();
    assert!(await_event(&rig, "scrub-damage").contains(&format!("1 damaged file: 1 on {}", rig.path("d2").display())));
    assert!(await_event(&rig, "backing").contains("shown damage"));
    rot();
    assert!(await_event(&rig, "errors-rising").contains("1 more error, and 2 in all"));
    wait_until("the second scrub's event", || count_of(&rig, "scrub-damage") == 2);

    rig.remount("--scrub-every 9d");
    let status = rig.status();
    assert_eq!(status["last_scrub_damage"], 1);
    assert_eq!(number(&status["next_scrub"]) - number(&status["last_scrub"]), 9.0 * 86_400.0);
    rig.regenfs("status mnt").says("with 1 damaged file found. The next is due at");
    rig.sh("$REGENFS scrub mnt && $REGENFS status mnt").says("with no damage found");
}

#[test]
fn heartbeats_come_only_when_asked_for_and_stop_while_a_spare_is_dead() {
    let mut rig = Rig::new(3, "--spare s");
    rig.environment.push(("RUST_LOG".into(), "error".into()));
    rig.try_mount("--heartbeat 1s").exits(2).says("needs --on-event");
    mount_with_a_hook(&rig, "--heartbeat 1s");
    wait_until("heartbeats", || count_of(&rig, "heartbeat") >= 2);
    rig.unplug("s");
    assert!(await_event(&rig, "spare-failed").contains("is a spare, and is missing"));
    let before = events(&rig).len();
    rig.unplug("d1");
    await_event(&rig, "backing");
    rig.plug("d1");
    rig.wait_state("healthy");
    assert!(events(&rig)[before..].iter().all(|event| !event.starts_with("heartbeat")), "{:#?}", events(&rig));
    let before = count_of(&rig, "heartbeat");
    rig.plug("s");
    wait_until("another heartbeat", || count_of(&rig, "heartbeat") > before);
}

#[test]
fn a_hook_that_fails_shows_in_status_and_gets_its_events_later_and_in_order() {
    let rig = Rig::new(6, "");
    rig.mount("");
    rig.regenfs("event test mnt").exits(1).says("has no hook");
    rig.unmount();
    mount_with_a_hook(&rig, "");
    rig.regenfs("event test mnt").ok().says("test|1|This is a test. Your data is safe");
    fs::write(rig.path("broken"), "").unwrap();
    rig.unplug("d1");
    rig.wait_status("the failure", |status| status["hook_failure"] == "it ended with exit status: 7");
    rig.regenfs("status mnt").says("regenfs event test");
    rig.regenfs("event test mnt").exits(1).says("no route");
    rig.unplug("d2");
    rig.wait_backing("d2", "missing");
    fs::remove_file(rig.path("broken")).unwrap();
    wait_until("both events", || count_of(&rig, "backing") == 2);
    let told: Vec<String> = events(&rig).into_iter().filter(|event| event.starts_with("backing")).collect();
    assert!(!told[0].starts_with("backing|1|") && told[0].contains("/d1 ") && told[1].contains("/d2 "), "{told:#?}");
    rig.wait_status("the warning to go", |status| status["hook_failure"].is_null());
}

#[test]
fn a_scrub_can_be_stopped_and_one_that_cannot_run_is_overdue() {
    let rig = Rig::filled_and_merged(40 * MIB);
    rig.remount("--repair-limit 100K");
    rig.regenfs("scrub --stop mnt").ok().says("No scrub is under way");
    let before = rig.status();
    std::thread::scope(|scope| {
        let scrub = scope.spawn(|| rig.regenfs("scrub mnt"));
        rig.wait_status("the scrub", |status| status["scrubbing"] == true);
        rig.regenfs("scrub --stop mnt").ok().says("is stopped");
        scrub.join().unwrap().exits(1).says("was stopped");
    });
    rig.kill();
    rig.mount("");
    let after = rig.status();
    assert_eq!(after["scrubbing"], false);
    assert_eq!([&after["last_scrub"], &after["next_scrub"]], [&before["last_scrub"], &before["next_scrub"]]);
    rig.unmount();
    rig.on_backings("scrub --stop").exits(2);

    mount_with_a_hook(&rig, "--read-only --scrub-every 1s");
    assert!(await_event(&rig, "scrub-overdue").contains("mount the pool for writing"));
}

#[test]
fn the_hooks_of_the_docs_send_the_message_and_fail_if_that_fails() {
    let page = include_str!("../../docs/alerts.md");
    let scripts: Vec<&str> =
        page.split("```sh\n#!/bin/sh\n").skip(1).filter_map(|rest| rest.split("```").next()).collect();
    assert_eq!(scripts.len(), 3);
    let mut rig = Rig::new(3, "");
    // They stand in for the real programs, so nothing leaves this machine.
    rig.sh(r#"mkdir bin; printf '#!/bin/sh\necho "$@"; cat; test ! -e %s/broken' "$PWD" | tee bin/mail >bin/curl; chmod +x bin/*"#);
    rig.environment.push(("PATH".into(), format!("{}:/usr/bin:/bin", rig.path("bin").display())));
    let hook = format!("sh {}", rig.path("hook").display());
    run(rig.prepared(binary()).args(["mount", "--on-event", &hook]).args(&rig.backings).arg("mnt")).ok();
    rig.adopt();
    for script in scripts {
        fs::write(rig.path("hook"), script).unwrap();
        rig.sh("rm -f broken; $REGENFS event test mnt").says("This is a test. Your data is safe");
        rig.sh("touch broken; ! $REGENFS event test mnt");
    }
}

#[test]
#[ignore = "needs root and loop devices"]
fn a_drive_is_named_by_model_and_serial_also_when_it_is_dead_and_smart_is_heard() {
    let mut rig = Rig::bare(3);
    rig.sh("truncate -s 64M image && mkfs.ext4 -q image && mkdir drive && mount -o loop image drive && ln -s drive/d1 d1 && mkdir drive/d1");
    rig.sh(r#"mkdir bin; printf '#!/bin/sh\necho "$@" >>%s/asked\ncase $* in *loop*) echo %s; exit 8 ;; *) exit 2 ;; esac' "$PWD" \
        "'{\"smart_status\":{\"passed\":false}}'" >bin/smartctl; chmod +x bin/smartctl"#);
    rig.environment.push(("PATH".into(), format!("{}:/usr/bin:/bin", rig.path("bin").display())));
    let rig = rig.init("");
    // What udev would have noted of a real drive, seen by these commands alone.
    rig.sh(r#"unshare -m sh -ec 'mount -t tmpfs tmpfs /run && mkdir -p /run/udev/data
        printf "E:ID_MODEL=Big_Drive\nE:ID_SERIAL_SHORT=XY123\n" >/run/udev/data/b$(mountpoint -d drive)
        $REGENFS repair d1 d2 d3; $REGENFS status d1 d2 d3'"#)
        .says("Big Drive, serial XY123; SMART failed");
    rig.sh("umount drive");
    let dead = rig.on_backings("status --json").exits(3).json();
    assert_eq!([&dead["backings"][0]["model"], &dead["backings"][0]["serial"]], ["Big Drive", "XY123"]);
    rig.on_backings("status --prometheus").says(r#"model="Big Drive",serial="XY123"} 1"#);

    rig.sh("mount -o loop image drive && rm asked");
    mount_with_a_hook(&rig, "");
    assert!(await_event(&rig, "errors-rising").contains("says through SMART that it is failing; `regenfs replace"));
    assert_eq!(rig.backing(&rig.status(), "d1")["smart"], "failed");
    assert_eq!(rig.sh("grep -c -e '--nocheck=standby /dev/loop' asked").out, "1\n");
}
