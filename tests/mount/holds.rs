//! Managing snapshots: holds, what deleting several would free, and the versions of a file.

use std::fs;

use serde_json::json;

use crate::rig::*;
use crate::trees::{self, MIB};

/// The feature bits in the labels of all backings.
fn features(rig: &Rig) -> Vec<u64> {
    let of = |name: &String| {
        u64::from_le_bytes(fs::read(rig.path(name).join("label0")).unwrap()[12..20].try_into().unwrap())
    };
    rig.backings.iter().map(of).collect()
}

#[test]
fn a_held_snapshot_stays_and_an_earlier_release_is_shut_out_only_meanwhile() {
    let (rig, _) = Rig::filled("", MIB);
    rig.sh("$REGENFS snapshot create mnt -- -a && $REGENFS snapshot create mnt b");
    rig.regenfs("snapshot hold mnt b nothing").exits(1).says("no snapshot named nothing");
    assert_eq!(features(&rig), [0; 6]);
    rig.regenfs("snapshot hold mnt -- -a -a").ok();
    assert_eq!(features(&rig), [1 << 34; 6]);
    rig.kill();
    rig.mount("");
    rig.regenfs("snapshot list mnt").says("by hand, held");
    rig.regenfs("snapshot delete --dry-run mnt -- -a").exits(1);
    let refusal = rig.regenfs("snapshot delete mnt -- b -a").exits(1).says("is held").err;
    let listed = rig.regenfs("snapshot list --json mnt").json();
    assert_eq!([&listed[0]["held"], &listed[1]["held"]], [true, false]);

    rig.regenfs("snapshot schedule mnt --keep yearly=2").ok().says("yearly=2");
    rig.paste(refusal.split('`').nth(1).unwrap()).ok();
    assert_eq!(features(&rig), [1 << 34; 6]);
    rig.regenfs("snapshot schedule mnt --keep daily=2").ok();
    rig.regenfs("snapshot delete mnt -- b -a").ok();
    rig.unmount();
    assert_eq!(features(&rig), [0; 6]);
}

#[test]
fn a_dry_run_says_what_several_snapshots_free_together() {
    let rig = Rig::new(3, "");
    rig.mount("");
    fs::write(rig.mnt.join("shared"), trees::random(4 * MIB, 1)).unwrap();
    rig.sh("for i in 1 2 3; do $REGENFS snapshot create mnt s$i; done; rm mnt/shared");
    rig.wait_status("the file to be freed", |status| number(&status["bytes_snapshots"]) as usize >= 4 * MIB);
    rig.regenfs("snapshot create mnt s4").ok();
    let freed = |names: &str| {
        number(&rig.regenfs(&format!("snapshot delete --dry-run --json mnt {names}")).ok().json()["bytes_freed"])
    };
    assert!(["s1", "s1 s2", "s1 s3 s4"].into_iter().all(|names| freed(names) < 50_000.0));
    rig.regenfs("snapshot delete --dry-run mnt s3 s1 s2").ok().says("would free 4.0 MiB");
    assert_eq!(rig.status()["snapshots"], 4);
    rig.regenfs("snapshot delete --json mnt s1").exits(2);

    let (promised, before) = (freed("s1 s2 s3"), number(&rig.status()["bytes_snapshots"]));
    rig.regenfs("snapshot delete mnt s1 s2 s3").ok();
    rig.wait_status("the space", |status| before - number(&status["bytes_snapshots"]) >= promised);
}

#[test]
fn versions_lists_each_different_one_once_also_of_a_file_that_is_gone() {
    let rig = Rig::new(3, "");
    rig.mount("");
    rig.sh("take() { $REGENFS snapshot create mnt $1; }; mkdir mnt/d; ln -s d mnt/link; take empty
        echo one >mnt/d/f; take a; echo other >mnt/g; take b
        touch -r mnt/d/f stamp; echo two >mnt/d/f; touch -r stamp mnt/d/f; take c
        echo six >mnt/new; touch -r stamp mnt/new; mv mnt/new mnt/d/f; take d; take e");
    let versions = |path: &str| {
        let listed = rig.regenfs(&format!("versions --json {path}")).ok().json();
        let one = |version: &serde_json::Value| {
            json!([version["snapshot"], fs::read_to_string(version["path"].as_str().unwrap()).unwrap()])
        };
        json!(listed.as_array().unwrap().iter().map(one).collect::<Vec<_>>())
    };
    for path in ["mnt/d/f", "mnt/link/f", "mnt/.snapshots/b/d/f"] {
        assert_eq!(versions(path), json!([["a", "one\n"], ["c", "two\n"], [null, "six\n"]]), "{path}");
    }
    rig.sh("rm -r mnt/d; touch mnt/d");
    assert_eq!(versions("mnt/d/f"), json!([["a", "one\n"], ["c", "two\n"], ["d", "six\n"]]));
    assert_eq!(versions("mnt/never"), json!([]));
    rig.sh("touch -d @1800000000 mnt/g; cd mnt; TZ=EST5 $REGENFS versions g").says("2027-01-15 03:00:00 EST");
    rig.sh("TZ=EST5 $REGENFS snapshot list mnt").says(" EST  by hand");
    rig.regenfs("versions stamp").exits(1).says("lies in no mounted pool");
}
