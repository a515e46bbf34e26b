//! Growing, shrinking and changing the code while mounted.

use std::fs;
use std::process::Stdio;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::rig::*;
use crate::space::{fill_up, free};
use crate::tools::*;
use crate::trees::{self, MIB};

/// Runs a command under a writer and a verifying reader, waits for health, and then takes away every
/// set of as many backings as `status` allows.
fn under_load(rig: &mut Rig, command: &str, can_lose: usize) {
    let done = AtomicBool::new(false);
    let running = || (0..).take_while(|_| !done.load(Ordering::Relaxed));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            running().for_each(|i| {
                trees::write_synced(&rig.mnt.join(format!("load {}", i % 5)), &trees::random(30_000, i)).unwrap()
            })
        });
        scope.spawn(|| {
            for _ in running() {
                let file = fs::File::open(rig.mnt.join("large")).unwrap();
                rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
                assert!(fs::read(rig.mnt.join("large")).unwrap() == trees::random(6 * MIB, 1));
            }
        });
        let ran = rig.regenfs(command);
        done.store(true, Ordering::Relaxed);
        ran.ok();
    });
    let status = rig.wait_state("healthy");
    assert_eq!(status["can_lose"], can_lose, "{command}");
    rig.backings =
        rig.names(&status["backings"].as_array().unwrap().iter().map(|backing| backing["path"].clone()).collect());
    let expected = rig.manifest();
    rig.unmount();
    subsets(&rig.backings, can_lose).iter().for_each(|gone| rig.check_without(gone, &expected));
    rig.mount("");
}

#[test]
#[ignore = "takes long; `.ci/run` runs it"]
fn a_pool_grows_changes_its_code_twice_and_shrinks_under_load() {
    let mut rig = Rig::new(3, "--tolerate 1");
    rig.fill(6 * MIB);
    ["add mnt d4", "add mnt d5", "add mnt d6"].iter().for_each(|command| under_load(&mut rig, command, 1));
    under_load(&mut rig, "reshape --tolerate 2 mnt", 2);
    under_load(&mut rig, "reshape --code mbr --secrecy 1 mnt", 3);
    let refusal = rig.regenfs("remove mnt d2").exits(2).says("Nothing was changed");
    let advice =
        refusal.err.split('`').nth(1).unwrap().replace("regenfs ", "").replace(rig.mnt.to_str().unwrap(), "mnt");
    assert_eq!(advice, "reshape --code mbr -k 2 --secrecy 1 --width 5 mnt");
    under_load(&mut rig, &advice, 3);
    under_load(&mut rig, "remove mnt d2", 3);
    assert_eq!(rig.backings, ["d1", "d3", "d4", "d5", "d6"]);
}

#[test]
fn a_reshape_that_is_killed_and_loses_a_backing_resumes_and_tells_the_truth_meanwhile() {
    let (rig, expected) = Rig::filled("--tolerate 1", 24 * MIB);
    rig.remount("--repair-limit 4M");
    rig.regenfs("reshape --dry-run --tolerate 3 mnt").ok().says("needs 49.");
    let waiting = Reaped(
        rig.prepared(binary()).args(["reshape", "--tolerate", "3", "mnt"]).stdout(Stdio::null()).spawn().unwrap(),
    );
    let status = rig.wait_status("the reshape to be under way", |status| status["task"]["name"] == "reshape");
    assert_eq!((&status["can_lose"], &status["code"]["name"]), (&1.into(), &"msr".into()));
    drop(waiting);
    rig.kill();
    rig.unplug("d3");
    rig.mount("");
    rig.wait_status("the reshape to end", |status| status["state"] == "degraded" && status["can_lose"] == 2);
    rig.plug("d3");
    assert_eq!(rig.wait_state("healthy")["can_lose"], 3);
    rig.unmount();
    rig.check_without(&["d1", "d2", "d4"], &expected);
}

#[test]
fn a_live_replace_never_lowers_redundancy_and_the_old_drive_is_then_left_alone() {
    let (mut rig, expected) = Rig::filled("", 12 * MIB);
    rig.remount("--repair-limit 2M");
    let mut replacing =
        Reaped(rig.prepared(binary()).args(["replace", "mnt", "d2", "new"]).stdout(Stdio::null()).spawn().unwrap());
    let ended = wait_for("the replacement", || {
        assert_eq!(rig.status()["can_lose"], 3);
        replacing.0.try_wait().unwrap()
    });
    assert!(ended.success() && trees::shards(&rig.path("d2")).is_empty());
    rig.unmount();
    rig.regenfs("mount d1 d2 d3 mnt").exits(4);

    let before = trees::manifest(&rig.path("d2"));
    rig.backings.push("new".into());
    rig.check_without(&["d1", "d3", "d4"], &expected);
    rig.mount("");
    rig.regenfs("repair mnt").ok().says("removed from this pool");
    rig.regenfs("add mnt d2").exits(1).says("empty the directory");
    assert_eq!(trees::manifest(&rig.path("d2")), before);
}

#[test]
fn a_spare_can_be_added_used_and_removed() {
    let (rig, _) = Rig::filled("", MIB);
    ["s1", "s2"].iter().for_each(|name| _ = rig.regenfs(&format!("add --spare mnt {name}")).ok());
    rig.regenfs("remove mnt s1").ok();
    rig.regenfs("remove mnt s1").exits(1).says("not a backing");
    rig.regenfs("add mnt d1").exits(1).says("in this pool already");
    rig.unplug("d1");
    rig.regenfs("repair mnt").ok();
    assert!(rig.backing(&rig.status(), "s2")["state"] == "ok" && trees::shards(&rig.path("s1")).is_empty());
}

#[test]
fn a_seventh_backing_takes_about_a_seventh_of_the_shards() {
    let rig = Rig::filled_and_merged(200 * MIB);
    let total = rig.stored() as f64;
    rig.regenfs("add mnt d7").ok();
    let moved = number(&rig.wait_state("healthy")["repair"]["bytes_rebuilt"]);
    assert!(
        [moved, trees::bytes_in(&rig.path("d7")) as f64].iter().all(|bytes| (0.12..0.165).contains(&(bytes / total))),
        "{moved} of {total}"
    );
    wait_until("the old copies to go", || (rig.stored() as f64) < total * 0.89);
}

#[test]
fn a_wide_pool_without_a_spare_rebuilds_into_the_free_space_of_the_others() {
    let (rig, expected) = Rig::filled("--width 4 --tolerate 1", 12 * MIB);
    rig.remount("--spare-after 0");
    rig.unplug("d4");
    rig.wait_status("health without d4", |status| {
        status["state"] == "healthy" && rig.backing(status, "d4")["bytes_used"] == 0
    });
    rig.unmount();
    rig.backings.iter().for_each(|name| rig.check_without(&[name], &expected));
}

#[test]
fn drives_of_mixed_sizes_fill_up_together_as_df_foretold() {
    if with_own_mounts() {
        let rig = Rig::on_tmpfs(&[100, 100, 200, 200, 200, 400], "--width 4 --tolerate 1");
        rig.mount("");
        let (foretold, written) = (free(&rig) as f64 / MIB as f64, fill_up(&rig, "all") as f64);
        println!("{written} MiB written, {foretold} foretold");
        // The largest drive can hold at most a third of what the others do: 1067 MiB of shards in all.
        assert!(written >= 0.85 * 800.0 && (0.9..1.1).contains(&(written / foretold)));
        rig.regenfs("remove mnt d6").exits(1).says("can hold").says("Nothing was changed");
        rig.regenfs("reshape --tolerate 3 mnt").exits(1).says("needs").says("Nothing was changed");
    }
}
