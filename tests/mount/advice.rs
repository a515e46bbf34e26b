//! Small pools are driven into each state that needs the owner, and what they say is pasted into a shell.

use std::fs;

use crate::rig::*;
use crate::space::fill_up;
use crate::tools::*;
use crate::trees::{self, MIB, Manifest};

/// The `regenfs` commands that a message names.
pub fn commands(message: &str) -> Vec<String> {
    message.split('`').skip(1).step_by(2).filter(|text| text.starts_with("regenfs ")).map(str::to_owned).collect()
}

#[derive(Clone, Copy, PartialEq)]
enum Owner {
    HasDrives,
    HasNone,
}

/// Does what `status` says until the pool is healthy, and returns the commands that this took.
fn follow(rig: &Rig, owner: Owner) -> Vec<String> {
    let mut pasted = Vec::new();
    loop {
        let status = rig.wait_status("a state that lasts", |status| {
            status["state"] == "healthy" || !commands(status["summary"].as_str().unwrap()).is_empty()
        });
        if status["state"] == "healthy" {
            return pasted;
        }
        let offered = commands(status["summary"].as_str().unwrap());
        let command = offered.iter().find(|command| owner == Owner::HasDrives || !command.contains("NEW_DIRECTORY"));
        let command =
            command.unwrap_or_else(|| panic!("{status:#}")).replace("NEW_DIRECTORY", &format!("new{}", pasted.len()));
        let ran = rig.on_a_terminal(&command.replacen("regenfs", "$REGENFS", 1), "y");
        // `repair` reports the health that it leaves.
        assert!(ran.code == 0 || (ran.code == 3 && command.contains("repair")), "{ran:?}");
        pasted.push(command.split(' ').nth(1).unwrap().to_owned());
        assert!(pasted.len() < 8, "{pasted:?}");
    }
}

/// After a remount with the backings that `status` lists, and without as many as it allows.
fn assert_whole(rig: &mut Rig, expected: &Manifest, can_lose: usize) {
    let status = rig.wait_state("healthy");
    assert_eq!(status["can_lose"], can_lose);
    let working = status["backings"].as_array().unwrap().iter().filter(|backing| backing["state"] == "ok");
    rig.backings = rig.names(&working.map(|backing| backing["path"].clone()).collect());
    rig.remount("");
    rig.wait_state("healthy");
    rig.unmount();
    rig.check_without(&rig.backings[..can_lose], expected);
}

fn with_dead(flags: &str, dead: &str) -> (Rig, Manifest) {
    let (rig, expected) = Rig::filled(flags, 3 * MIB);
    rig.sh(&format!("rm -r {dead}"));
    dead.split(' ').for_each(|name| _ = rig.wait_backing(name, "missing"));
    (rig, expected)
}

#[test]
fn a_pool_with_two_dead_and_no_new_drive_shrinks_onto_the_rest() {
    for (flags, can_lose) in [("", 2), ("--tolerate 2", 2), ("--secrecy 1", 2)] {
        let (mut rig, expected) = with_dead(flags, "d1 d2");
        let secrecy = rig.status()["code"]["secrecy"].clone();
        let refusal = rig.regenfs("remove mnt d1").exits(2);
        assert_eq!(commands(&rig.regenfs("reshape mnt").exits(1).err).last(), commands(&refusal.err).last());
        assert_eq!(follow(&rig, Owner::HasNone), ["reshape", "remove", "remove"]);
        assert_eq!(rig.status()["code"]["secrecy"], secrecy);
        assert_whole(&mut rig, &expected, can_lose);
    }
}

#[test]
fn a_pool_with_half_of_its_backings_dead_shrinks_only_on_the_owner_s_word() {
    let (mut rig, expected) = with_dead("", "d1 d2 d3");
    rig.regenfs("remove mnt d1").exits(1).says("add --yes");
    rig.regenfs("reshape --width 3 mnt").exits(1).says("add --yes");
    assert_eq!(rig.status()["code"]["n"], 6);
    assert_eq!(follow(&rig, Owner::HasNone), ["reshape"]);
    assert_whole(&mut rig, &expected, 1);
}

#[test]
fn dead_backings_are_replaced_as_status_says() {
    for (flags, dead, steps) in
        [("", "d2", vec!["replace"]), ("", "d1 d2 d3", vec!["replace"; 3]), ("--spare s", "d4", vec!["repair"])]
    {
        let (mut rig, expected) = with_dead(flags, dead);
        assert_eq!(follow(&rig, Owner::HasDrives), steps);
        assert_whole(&mut rig, &expected, 3);
    }
}

#[test]
fn advice_can_be_pasted_whatever_the_paths_hold() {
    let rig = Rig::bare(0);
    rig.sh("mkdir \"it's a pool\" && $REGENFS init --no-passphrase a b 'c $(touch pwned)' && $REGENFS mount a b \"it's a pool\"");
    let status = rig.paste("regenfs status --json \"it's a pool\"").exits(3).json();
    rig.paste(&commands(status["summary"].as_str().unwrap())[0]).ok();
    rig.sh("$REGENFS repair \"it's a pool\" && $REGENFS unmount \"it's a pool\" && test ! -e pwned");
}

#[test]
fn a_member_that_the_old_list_leaves_out_is_taken_in_and_never_called_a_stranger() {
    let (mut rig, expected) = Rig::filled("", 3 * MIB);
    rig.regenfs("replace mnt d2 new").ok().says("list these backings").says("/d6 /").says("fstab");
    rig.remount("");
    let held = trees::shards(&rig.path("new")).len();
    assert_eq!(follow(&rig, Owner::HasDrives), ["add"]);
    let status = rig.status();
    assert!(held > 0 && number(&status["repair"]["bytes_rebuilt"]) < 100e3, "{status}");
    assert_whole(&mut rig, &expected, 3);

    let offline = rig.regenfs("status --json d1 d3 d4 d5 d6").exits(3).json();
    let next = rig.paste(&commands(offline["summary"].as_str().unwrap())[0]);
    assert!(next.code == 0 || next.out.contains("regenfs repair"), "{next:?}");
}

#[test]
fn members_that_were_not_listed_can_be_taken_in_without_a_quorum() {
    let (mut rig, expected) = Rig::filled("", MIB);
    rig.unmount();
    rig.backings.truncate(3);
    rig.mount("");
    assert_eq!(follow(&rig, Owner::HasDrives), ["add"; 3]);
    assert_whole(&mut rig, &expected, 3);
}

#[test]
fn a_backing_that_was_added_but_not_listed_is_not_drained() {
    let (mut rig, _) = Rig::filled("--spare spare", 12 * MIB);
    rig.regenfs("add mnt d7").ok().says("/d7");
    rig.wait_state("healthy");
    rig.unmount();
    let before = trees::manifest(&rig.path("d7"));
    rig.try_mount("--spare-after 0").ok().says("regenfs add");
    let held = rig.backing(&rig.status(), "d7")["bytes_used"].clone();
    rig.regenfs("repair mnt").exits(3).says("was not told of");
    let status = rig.status();
    assert!(number(&rig.backing(&status, "d7")["bytes_used"]) > 0.9 * number(&held) && number(&held) > 1e6);
    assert_eq!((&rig.backing(&status, "spare")["state"], trees::manifest(&rig.path("d7"))), (&"spare".into(), before));
    assert_eq!(follow(&rig, Owner::HasDrives), ["add"]);
    let expected = rig.manifest();
    assert_whole(&mut rig, &expected, 3);
}

#[test]
fn repair_rebuilds_a_backing_that_a_pattern_leaves_out_because_it_is_gone() {
    let (rig, expected) = Rig::filled("--spare spare", MIB);
    rig.unmount();
    rig.sh("rm -r d3 && $REGENFS repair d? spare");
    rig.check_without(&["d1", "d2", "d3", "d4"], &expected);
}

#[test]
fn a_spare_takes_over_from_a_backing_that_a_pattern_leaves_out_because_it_is_gone() {
    let (mut rig, expected) = Rig::filled("--spare spare", MIB);
    rig.unmount();
    rig.sh("rm -r d3 && $REGENFS mount --spare-after 0 d? spare mnt");
    rig.adopt();
    rig.wait_backing("spare", "ok");
    assert_whole(&mut rig, &expected, 3);
}

#[test]
fn a_removal_that_could_not_end_is_refused_with_a_reshape_that_lets_it() {
    if !with_own_mounts() {
        return;
    }
    let mut rig = Rig::on_tmpfs(&[100; 6], "--width 4 --tolerate 1");
    rig.mount("");
    // With their parity these take 490 MiB. Five backings hold 480 beside their reserve.
    (0..46).for_each(|i| fs::write(rig.mnt.join(i.to_string()), trees::random(8 * MIB, i)).unwrap());
    let expected = rig.manifest();
    let refusal = rig.regenfs("remove mnt d6").exits(1).says("Nothing was changed");
    rig.paste(&commands(&refusal.err)[0]).ok();
    rig.regenfs("remove mnt d6").ok();
    assert_whole(&mut rig, &expected, 1);
}

#[test]
fn a_removal_that_runs_out_of_room_says_so_and_can_be_called_off() {
    if !with_own_mounts() {
        return;
    }
    let mut rig = Rig::on_tmpfs(&[32; 5], "--width 4 --tolerate 1");
    let expected = rig.fill(40 * MIB);
    rig.remount("--repair-limit 1M");
    let said = std::thread::scope(|scope| {
        let removal = scope.spawn(|| rig.regenfs("remove mnt d5"));
        rig.wait_status("the removal to start", |status| status["task"]["name"] == "repair");
        rig.sh("for d in d1 d2 d3 d4; do fallocate -l $(($(stat -f -c '%a * %S' $d) - 900000)) $d/intruder; done");
        removal.join().unwrap().exits(1).says("has stopped").err
    });
    let status = rig.wait_state("degraded");
    assert_eq!(commands(status["summary"].as_str().unwrap()), commands(&said));
    rig.paste(commands(&said).last().unwrap()).ok();
    assert_eq!(rig.backing(&rig.status(), "d5")["note"], "");
    rig.sh("rm d?/intruder");
    rig.regenfs("repair mnt").ok();
    assert_whole(&mut rig, &expected, 1);
    assert_eq!(rig.backings.len(), 5);
}

#[test]
fn a_new_pool_that_is_mounted_without_a_quorum_can_be_unmounted() {
    let rig = Rig::new(6, "");
    rig.regenfs("mount d1 d2 d3 mnt").ok();
    rig.adopt();
    rig.unmount();
    rig.mount("");
    trees::write_synced(&rig.mnt.join("file"), b"new").unwrap();
    rig.wait_state("healthy");
}

#[test]
fn a_forced_unmount_says_what_it_gives_up_and_keeps_all_that_was_durable() {
    let (rig, expected) = Rig::filled("", MIB);
    let (pid, open) = (rig.pid(), fs::File::open(rig.mnt.join("large")).unwrap());
    rig.regenfs("unmount --force mnt").ok().says("nothing was given up");
    wait_until("the daemon to end", || is_gone(pid));
    drop(open);

    rig.mount("");
    rig.write_as_they_go(&["d1", "d2", "d3"], "waiting", &[7; 3000]);
    let refusal = rig.regenfs("unmount mnt").exits(4).says("2.9 KiB");
    rig.paste(&commands(&refusal.err)[0]).ok().says("giving up the changes of the last").says("2.9 KiB");
    ["d1", "d2", "d3"].iter().for_each(|name| rig.plug(name));
    rig.mount("");
    assert_eq!(rig.manifest(), expected);

    signal(rig.pid(), rustix::process::Signal::STOP);
    rig.regenfs("unmount --force mnt").ok().says("did not answer");
    assert!(trees::paths(&rig.mnt).is_empty());
}

#[test]
fn a_reshape_shows_what_it_gives_up_and_asks_a_person_but_not_a_script() {
    let (rig, _) = Rig::filled("--secrecy 1", MIB);
    let code = || rig.status()["code"].clone();
    rig.on_a_terminal("$REGENFS reshape --code mbr mnt", "n")
        .exits(1)
        .says("Before: msr")
        .says("After:  mbr")
        .says("--secrecy keeps it");
    assert_eq!(code()["secrecy"][0], 1);
    assert!(!rig.on_a_terminal("$REGENFS reshape --code MBR --secrecy 1 mnt", "n").ok().out.contains("warning"));
    rig.on_a_terminal("$REGENFS reshape --code mbr --secrecy 1 --tolerate 2 mnt", "y")
        .ok()
        .says("only 2 backings, not 3");
    rig.on_a_terminal("$REGENFS reshape --yes --code mbr --secrecy 1 --tolerate 1 mnt", "n")
        .ok()
        .says("only 1 backing, not 2");
    rig.regenfs("reshape --code mbr mnt").ok().says("warning: the pool has secrecy 1");
    assert_eq!((&code()["name"], &code()["secrecy"][0]), (&"mbr".into(), &0.into()));
}

#[test]
fn a_rewind_that_has_nowhere_to_go_says_so() {
    let (rig, _) = Rig::filled("", MIB);
    rig.unmount();
    rig.on_backings("export --rewind --to out").ok().says("this is the newest commit");
    rig.try_mount("--rewind").ok().says("this is the newest commit");
}

#[test]
fn a_full_pool_says_that_it_is_full() {
    if with_own_mounts() {
        let rig = Rig::on_tmpfs(&[16; 3], "");
        rig.mount("");
        fill_up(&rig, "all");
        rig.wait_state("healthy");
        rig.regenfs("status mnt").ok().says("the pool is full");
        fs::remove_file(rig.mnt.join("all")).unwrap();
        rig.wait_status("room", |status| status["summary"].as_str().unwrap().contains("nothing to do"));
    }
}

#[test]
fn a_dead_backing_that_the_list_leaves_out_is_replaced_and_not_asked_for() {
    let (mut rig, expected) = Rig::filled("", MIB);
    rig.unmount();
    rig.sh("rm -r d3 && $REGENFS mount d? mnt").says("NEW_DIRECTORY").says("ITS_DIRECTORY");
    rig.adopt();
    assert_eq!(follow(&rig, Owner::HasDrives), ["replace"]);
    assert_whole(&mut rig, &expected, 3);
}

#[test]
fn repair_waits_for_a_backing_that_has_just_been_emptied() {
    let (rig, expected) = Rig::filled("--spare d7", MIB);
    trees::empty(&rig.path("d2"));
    rig.regenfs("repair mnt").ok().says("healthy");
    assert_eq!(rig.backing(&rig.status(), "d7")["state"], "spare");
    rig.unmount();
    rig.check_without(&["d1", "d3", "d4"], &expected);
}

#[test]
fn a_drive_that_dies_during_a_rebuild_is_not_waited_out() {
    let (rig, _) = Rig::filled("--spare d7", 24 * MIB);
    rig.remount("--spare-after 0 --repair-limit 100K");
    rig.unplug("d1");
    rig.wait_backing("d7", "rebuilding");
    rig.unplug("d2");
    let status = rig.wait_backing("d2", "missing");
    let summary = status["summary"].as_str().unwrap();
    assert!(status["state"] == "repairing" && !summary.contains("wait"), "{summary}");
    assert!(commands(summary)[0].ends_with("d2 NEW_DIRECTORY"), "{summary}");
}

#[test]
fn too_few_backings_to_outvote_a_liar_give_errors_and_no_hang() {
    let (rig, expected) = Rig::filled("--tolerate 2", MIB);
    rig.remount("--liars 1");
    rig.sh("touch mnt/new; sync mnt");
    ["d5", "d6"].iter().for_each(|name| rig.unplug(name));
    rig.wait_backing("d5", "missing");
    rig.wait_backing("d6", "missing");
    let summary = rig.status()["summary"].clone();
    // It is not waited for on a failure, since only the daemon's end would free it.
    let mut write = rig
        .prepared("dd")
        .args(["if=/dev/urandom", "of=mnt/new", "bs=1M", "count=100", "conv=notrunc"])
        .spawn()
        .unwrap();
    assert!(!wait_for("the write to end", || write.try_wait().unwrap()).success());
    assert!(summary.as_str().unwrap().contains("Under --liars 1 the pool needs 5 backings"), "{summary}");
    ["d5", "d6"].iter().for_each(|name| rig.plug(name));
    rig.wait_state("healthy");
    rig.sh("rm mnt/new");
    assert!(
        expected
            .iter()
            .filter(|(path, _)| rig.mnt.join(path).is_file())
            .all(|(path, line)| rig.manifest()[path] == *line)
    );
}
