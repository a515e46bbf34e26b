//! The pool's history.

use crate::rig::*;
use crate::tools::*;
use crate::trees::MIB;

/// Each entry as its kind and its message.
fn lines(said: Ran) -> Vec<String> {
    let line = |entry: &serde_json::Value| {
        format!("{} {}", entry["kind"].as_str().unwrap(), entry["message"].as_str().unwrap())
    };
    said.ok().json().as_array().unwrap().iter().map(line).collect()
}

#[track_caller]
fn assert_has_in_order(lines: &[String], wanted: &[(&str, &str)]) {
    let mut rest = lines.iter();
    for (kind, text) in wanted {
        assert!(rest.any(|line| line.starts_with(kind) && line.contains(text)), "no {kind} {text:?} in {lines:#?}");
    }
}

#[test]
fn the_history_tells_what_happened_on_any_machine_and_only_to_the_passphrase() {
    let (rig, _) = Rig::locked(6, "");
    rig.regenfs("add --spare mnt s").ok();
    rig.regenfs("snapshot create mnt a-telling-name").ok();
    rig.unplug("d2");
    wait_until("the entry", || rig.regenfs("history mnt").out.contains("is missing"));
    rig.regenfs("repair mnt").ok();
    rig.regenfs("history mnt").ok().says("A repair has stored");
    rig.sh("$REGENFS scrub mnt && $REGENFS clear mnt && $REGENFS compress mnt off");
    rig.unmount();
    rig.sh("echo second >second");
    rig.on_backings("key add --name second --passfile first --new-passfile second --key-memory 1M").ok();
    rig.regenfs("mount --passfile first d1 d3 d4 d5 d6 s mnt").ok();
    rig.adopt();
    rig.unmount();

    rig.sh("rm -r state");
    let before = rig.fingerprint();
    let wanted = [
        ("mount", "Mounted on"),
        ("command", "was added as a spare"),
        ("snapshot", "taken: a-telling-name"),
        ("backing", "is missing"),
        ("command", "A repair was asked for"),
        ("repair", "/s."),
        ("scrub", "No damage"),
        ("command", "cleared"),
        ("command", "Compression was set to off"),
        ("mount", "Unmounted"),
        ("command", "The key second was added"),
    ];
    assert_has_in_order(&lines(rig.regenfs("history --json --passfile second d1 d3 d6")), &wanted);
    rig.regenfs("history d1 d3 d6").exits(5);
    assert_eq!(rig.fingerprint(), before);
}

#[test]
fn what_a_read_only_pool_could_not_take_outlasts_a_crash_sealed_and_is_saved_once() {
    let (rig, _) = Rig::filled("", MIB);
    ["d1", "d2", "d3"].into_iter().for_each(|name| rig.unplug(name));
    wait_until("the entry", || rig.regenfs("history mnt").out.contains("The pool is read-only"));
    let entries = lines(rig.regenfs("history --json mnt"));
    // The file is replaced as a whole, so a copy shows what a crash would leave.
    let after_a_crash = "rm -rf copy other; mkdir copy other; cp -r d[4-6] copy; cp -r state other || true
        XDG_STATE_HOME=$PWD/other/state $REGENFS history --json copy/*";
    wait_until("the file", || rig.sh(after_a_crash).out.contains("The pool is read-only"));
    rig.kill();
    rig.sh("! grep -q missing state/regenfs/*.history && cp state/regenfs/*.history unsaved");
    ["d1", "d2", "d3"].into_iter().for_each(|name| rig.plug(name));
    rig.mount("");
    rig.unmount();

    // As if the machine had stopped between the commit and the removal of that file.
    rig.sh(
        "test ! -e state/regenfs/*.history; set -- other/state/regenfs/*.history; cp unsaved state/regenfs/${1##*/}",
    );
    rig.mount("");
    rig.unmount();
    rig.sh("rm -r state");
    let saved = lines(rig.on_backings("history --json"));
    let losses =
        |lines: &[String]| lines.iter().filter(|line| line.contains("is missing")).cloned().collect::<Vec<_>>();
    assert_eq!((losses(&saved), losses(&entries).len()), (losses(&entries), 3));
}

#[test]
fn the_history_outlasts_a_salvage_and_a_rotation() {
    let (rig, _) = Rig::locked(3, "");
    rig.sh("$REGENFS snapshot create mnt old && $REGENFS snapshot hold mnt old && $REGENFS key rotate --passfile first mnt");
    rig.unmount();
    rig.sh("rm -r d?/root? state");
    rig.on_backings("repair --salvage --passfile first").ok();
    let wanted = [("command", "held: old"), ("command", "A rotation"), ("salvage", "report.txt")];
    assert_has_in_order(&lines(rig.on_backings("history --json --passfile first")), &wanted);
    assert_eq!(rig.on_backings("snapshot list --json --passfile first").json()[0]["held"], true);
}
