//! What is refused, and that a refusal changes nothing.

use std::fs;

use crate::rig::*;
use crate::tools::*;
use crate::trees;

#[test]
fn init_refuses_bad_directories_and_parameters_and_changes_nothing() {
    let rig = Rig::new(3, "");
    rig.sh("mkdir photos real && touch photos/cat.jpg file && ln -s real link && ln -s new dangling");
    let before = trees::manifest(&rig.path(""));
    for (arguments, code, text) in [
        ("a b photos", 1, "holds other files"),
        ("a b d1", 1, "already belongs to a pool"),
        ("a b file", 1, "Not a directory"),
        ("a b ./a/", 2, "given as a backing already"),
        ("a real link", 2, "given as a backing already"),
        ("a new dangling", 2, "given as a backing already"),
        ("a b c --spare a", 2, "given as a backing already"),
        ("a b a/inner", 2, "lies inside"),
        ("link/inner b real", 2, "lies inside"),
        ("a", 2, "2 to 32"),
        ("--code msr a b", 2, "--code mirror"),
        ("--secrecy 1 a b", 2, "--code mirror"),
        ("a b disk*", 2, "nothing matches"),
        (&format!("--width 4 {}", (0..33).map(|i| format!("n{i} ")).collect::<String>()), 2, "2 to 32"),
        ("-k 4 a b c d e f", 2, "2k - 2 <= d"),
        ("--tolerate 6 a b c d e f", 2, "nearest"),
        ("--secrecy 3 a b c d e f", 2, "less than k"),
        ("--code raid a b c", 2, "possible values"),
        ("--width 4 a b c", 2, "--width"),
        ("a b /proc/nowhere", 1, "cannot create"),
    ] {
        rig.regenfs(&format!("init --no-passphrase {arguments}")).exits(code).says(text);
        assert_eq!(trees::manifest(&rig.path("")), before, "{arguments}");
    }
    rig.regenfs("init a b c").exits(5).says("--no-passphrase");
    assert_eq!(trees::manifest(&rig.path("")), before);
}

#[test]
fn init_warns_of_backings_on_one_device_only() {
    if with_own_mounts() {
        let rig = Rig::bare(3);
        rig.regenfs("init --no-passphrase a b c").ok().says("share one device");
        rig.backings.iter().for_each(|name| mount_tmpfs(&rig.path(name), 8));
        assert_eq!(rig.on_backings("init --no-passphrase").ok().err, "");
    }
}

#[test]
fn mount_refuses_a_wrong_or_missing_passphrase() {
    let rig = Rig::bare(4);
    rig.sh("echo right >right && echo wrong >wrong && : >empty");
    rig.on_backings("init --key-memory 1M --passfile right").ok();
    let before = rig.fingerprint();
    rig.try_mount("--passfile wrong").exits(5).says("wrong passphrase");
    rig.try_mount("").exits(5).says("--passfile");
    rig.try_mount("--passfile empty").exits(5).says("empty");
    rig.try_mount("--passfile absent").exits(5).says("No such file");
    rig.try_mount("--passcommand false").exits(5).says("exit status: 1");
    rig.regenfs("mount --passfile right d1 mnt").exits(4);
    assert_eq!(rig.fingerprint(), before);
    rig.sh("$REGENFS mount --passcommand 'printf right' d1 d2 d3 d4 mnt");
    rig.adopt();
}

#[test]
fn mount_refuses_overlapping_paths_and_a_second_mount() {
    let rig = Rig::new(4, "");
    rig.sh("mkdir d1/inner other && ln -s d1 link");
    rig.regenfs("mount d1 d2 d3 d4 d1/inner").exits(2).says("lies inside the backing");
    rig.regenfs("mount d1 d2 d3 d4 link/inner").exits(2).says("lies inside the backing");
    rig.regenfs("mount d1 d2 d3 d4 .").exits(2).says("lies inside the mountpoint");
    rig.regenfs("mount d1 d2 d3 d4 nowhere").exits(1).says("does not exist");
    rig.try_mount("-o bogus").exits(2).says("bogus");
    rig.try_mount("--liars 2").exits(2).says("at most 1");
    rig.mount("");
    rig.regenfs("mount link d3 other").exits(1).says("already mounted");
    rig.try_mount("").exits(1).says("already mounted");
    rig.regenfs("add mnt mnt/within").exits(2).says("inside the mountpoint");
    assert_eq!(rig.on_backings("status --json").ok().json()["pid"], rig.pid());
}

#[test]
fn mount_refuses_a_newer_format() {
    for (version, features) in [(3, 0), (1, 1 << 40), (1, 1), (2, 2)] {
        let rig = Rig::new(3, "");
        let label = regenfs_simulator::label_of_format(version, features);
        rig.backings.iter().for_each(|name| {
            ["label0", "label1"].iter().for_each(|slot| fs::write(rig.path(name).join(slot), &label).unwrap())
        });
        let before = rig.fingerprint();
        rig.try_mount("").exits(1).says("newer format");
        rig.on_backings("repair").exits(1).says("newer format");
        assert_eq!(rig.fingerprint(), before);
    }
}

#[test]
fn unmount_refuses_a_mount_that_is_in_use_but_outwaits_a_passing_use() {
    let rig = Rig::new(3, "");
    rig.regenfs("unmount mnt").exits(1).says("no pool is mounted");
    rig.mount("");
    let file = fs::File::create(rig.mnt.join("open")).unwrap();
    rig.regenfs("unmount mnt").exits(1).says("in use");
    let pid = rig.pid();
    std::thread::scope(|scope| {
        scope.spawn(|| rig.unmount());
        std::thread::sleep(std::time::Duration::from_millis(300));
        drop(file);
    });
    wait_until("the daemon to end", || is_gone(pid));
}

#[test]
fn mount_refuses_to_take_the_last_backing_for_the_mountpoint() {
    let rig = Rig::new(4, "");
    rig.on_backings("mount").exits(2).says("d4 is a backing").says("mountpoint last");
    rig.regenfs("mount d1 mnt").exits(4).says("list");
}
