//! Someone swaps the backings for those of a pool of his own.

use crate::rig::Rig;

/// Four of the six backings are those of a pool that has no passphrase.
fn swapped() -> Rig {
    let (rig, _) = Rig::locked(6, "");
    rig.unmount();
    rig.sh("XDG_STATE_HOME=$PWD/his $REGENFS init --no-passphrase e{1..6}; for i in 1 2 3 4; do mv d$i own$i; mv e$i d$i; done");
    rig
}

#[test]
fn a_passphrase_that_opens_nothing_is_a_wrong_one() {
    let rig = swapped();
    rig.sh("rm -r state");
    let before = rig.fingerprint();
    rig.try_mount("--passfile first --refuse-rollback").exits(5).says("opened nothing");
    for command in
        ["status", "scrub", "repair", "repair --salvage", "export --to out", "export --salvage --to out", "key list"]
    {
        rig.on_backings(&format!("{command} --passfile first")).exits(5);
    }
    assert_eq!(rig.fingerprint(), before);
}

#[test]
fn a_mount_remembers_which_pool_its_paths_held() {
    let rig = swapped();
    let before = rig.fingerprint();
    rig.try_mount("--refuse-rollback").exits(4).says("these paths held pool");
    rig.on_a_terminal("$REGENFS mount d? mnt", "n").exits(1).says("these paths held pool");
    assert_eq!(rig.fingerprint(), before);
    rig.on_backings("scrub").says("these paths held pool");
    rig.try_mount("").ok().says("these paths held pool");
    rig.regenfs("status mnt").says("held another pool");
    rig.remount("--refuse-rollback");
}

#[test]
fn a_pool_that_is_made_anew_at_the_same_paths_is_no_stranger() {
    let (rig, _) = Rig::locked(3, "");
    rig.unmount();
    rig.sh("rm -r d?");
    rig.init("").mount("--refuse-rollback");
}
