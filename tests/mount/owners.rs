//! Root works on the pool of an ordinary user.

use crate::advice::commands;
use crate::rig::Rig;
use crate::tools::Ran;
use crate::trees::{self, MIB};

const USER: u32 = 65534;

/// Not mounted, with a copy of the program that he may run.
fn of_a_user() -> Rig {
    let (rig, _) = Rig::filled("", 3 * MIB);
    rig.unmount();
    rig.sh(&format!("cp $REGENFS regenfs; mkdir his; chown -R {USER}:{USER} d? his; chmod 755 ."));
    rig
}

fn as_the_user(rig: &Rig, arguments: &str) -> Ran {
    rig.paste(&format!("env -u HOME setpriv --reuid {USER} --regid {USER} --clear-groups env {arguments}"))
}

#[test]
#[ignore = "needs root"]
fn what_root_mends_still_belongs_to_the_pool_s_owner() {
    let rig = of_a_user();
    trees::empty(&rig.path("d1"));
    rig.sh("rm -r d2/shards-*/*/part-* d3/label0 d3/root1 d4/*; chown root d4; chmod 1777 d4");
    rig.on_backings("scrub").ok();
    rig.mount("");
    rig.sh("echo root was here >mnt/note; sync mnt");
    rig.kill();
    assert_eq!(rig.sh(&format!("find d?/* ! -user {USER} -o ! -group {USER}")).out, "");
    as_the_user(&rig, "XDG_STATE_HOME=$PWD/his ./regenfs scrub d?").ok();
}

#[test]
#[ignore = "needs root"]
fn root_s_own_pool_stays_root_s_on_a_user_s_mountpoint() {
    let (rig, _) = Rig::filled("", MIB);
    rig.unmount();
    rig.sh(&format!("rm -r d1/*; chown {USER} d?"));
    rig.on_backings("repair").ok();
    assert_eq!(rig.sh("find d?/* ! -user root").out, "");
}

#[test]
#[ignore = "needs root"]
fn a_lack_of_permission_is_called_by_its_name_and_not_taken_for_damage() {
    for files in ["d?/shards-*/*/part-*/*", "d?/shards-*", "d?/root1", "d?/label?"] {
        let rig = of_a_user();
        rig.sh(&format!("chown root {files}"));
        let before = rig.fingerprint();
        let run = |command: &str| as_the_user(&rig, &format!("XDG_STATE_HOME=$PWD/his ./regenfs {command} d?"));
        for command in ["export --rewind --to his/out", "repair --salvage"] {
            run(command).exits(4).says("permission denied");
        }
        let refusal = run("scrub").exits(4).says("permission denied").err;
        assert!(
            !refusal.contains("rewind") && commands(&refusal).is_empty() && rig.fingerprint() == before,
            "{refusal}"
        );
        rig.sh(refusal.split('`').nth(1).unwrap().strip_prefix("sudo ").unwrap());
        run("scrub").ok();
    }
}

#[test]
#[ignore = "needs root"]
fn a_user_without_a_home_is_told_that_a_rollback_would_go_unnoticed() {
    let rig = of_a_user();
    let ran = as_the_user(&rig, "-u XDG_STATE_HOME ./regenfs status --json d?").ok().says("HOME is not set");
    assert_eq!(ran.json()["detects_rollback"], false);
}
