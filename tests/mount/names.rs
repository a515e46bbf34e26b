//! Lists of names: however many there are, and whatever bytes they hold.

use std::fs;

use rustix::fs::{Mode, OFlags, mkdirat, openat};
use serde_json::json;

use crate::rig::{Rig, process_figure};

#[test]
#[ignore = "takes long; `.ci/run` runs it"]
fn a_diff_of_any_length_costs_the_daemon_little_memory() {
    const DEPTH: usize = 900;
    let (rig, name) = (Rig::new(3, ""), "n".repeat(199));
    rig.mount("");
    rig.regenfs("snapshot create mnt s").ok();
    let mut directory = rustix::fs::open(&rig.mnt, OFlags::PATH | OFlags::CLOEXEC, Mode::empty()).unwrap();
    for _ in 0..DEPTH {
        mkdirat(&directory, &name, Mode::RWXU).unwrap();
        directory = openat(&directory, &name, OFlags::PATH | OFlags::CLOEXEC, Mode::empty()).unwrap();
    }
    drop(directory);
    rig.remount("");
    let peak = || process_figure(rig.pid(), "status", "VmHWM");
    let before = peak();
    let printed = rig.sh("$REGENFS snapshot diff mnt s | awk 'length != 9 + 200 * NR { exit 1 } END { print NR }'");
    assert_eq!(printed.out, format!("{DEPTH}\n"));
    assert!(peak() - before < 32 << 10, "{} KiB for 77 MiB of paths", peak() - before);
}

#[test]
fn a_byte_and_its_escape_are_told_apart_in_text_and_in_json() {
    let rig = Rig::new(3, "");
    rig.mount("");
    rig.sh(r"cd mnt; touch 'a -> b'; $REGENFS snapshot create . 'back\slash'; touch $'\xe9' '\xe9' $'\n' '\n'; mv 'a -> b' c");
    let text = rig.regenfs(r"snapshot diff mnt back\slash").ok().out;
    let lines = [r"added     \n", r"added     \\n", r"added     \\xe9", r"renamed   a -\x3e b -> c", r"added     \xe9"];
    assert_eq!(text.lines().collect::<Vec<_>>(), lines);
    let listed = rig.regenfs(r"snapshot diff --json mnt back\slash").ok().json();
    let paths: Vec<_> = listed.as_array().unwrap().iter().map(|change| &change["path"]).collect();
    assert_eq!(json!(paths), json!(["\n", r"\n", r"\x5cxe9", "c", r"\xe9"]));
    assert_eq!(rig.regenfs(r"snapshot diff --json mnt back\slash back\slash").ok().out, "[]\n");
}

#[test]
fn backings_whose_paths_look_alike_are_told_apart_and_can_be_pasted() {
    let rig = Rig::bare(0);
    rig.sh(r"$REGENFS init --no-passphrase $'d\xe9' 'd\xe9' d3; $REGENFS mount d[!3]* d3 mnt");
    rig.adopt();
    assert_eq!(rig.names(&json!([0, 1].map(|i| rig.status()["backings"][i]["path"].clone()))), [r"d\x5cxe9", r"d\xe9"]);
    rig.regenfs("status mnt").ok().says(r"d\xe9").says(r"d\\xe9");
    let added = rig.regenfs("add --spare mnt d4").ok().out;
    let list = added.lines().skip_while(|line| !line.starts_with("From now on")).nth(1).unwrap();
    rig.unmount();
    rig.paste(&format!("regenfs status {list}")).ok();
    assert!(fs::exists(rig.path(r"d\xe9/label0")).unwrap());
}
