//! What the daemon leaves in real directories when `strace` makes some of its system calls fail.

use std::fs;

use rustix::process::Signal;

use crate::costs::wait_until_settled;
use crate::rig::Rig;
use crate::tools::{Reaped, signal, wait_until};
use crate::trees::{self, MIB};

fn has(rig: &Rig, file: &str, text: &str) -> bool {
    fs::read_to_string(rig.path(file)).is_ok_and(|all| all.contains(text))
}

fn settled_pool() -> Rig {
    let rig = Rig::new(3, "");
    rig.mount("");
    wait_until_settled(&rig);
    rig
}

/// Runs `work` with `strace` attached to the daemon. It writes to the file `trace`.
fn traced(rig: &Rig, flags: &str, work: impl FnOnce()) {
    let mut strace = rig.prepared("strace");
    strace.args(["-f", "-y", "-o", "trace", "-p", &rig.pid().to_string()]).args(flags.split(' '));
    let mut strace = Reaped(strace.stderr(fs::File::create(rig.path("attached")).unwrap()).spawn().unwrap());
    wait_until("strace", || has(rig, "attached", "attached"));
    work();
    signal(strace.0.id(), Signal::TERM);
    strace.0.wait().unwrap();
}

fn unfinished_files(rig: &Rig) -> usize {
    rig.sh("find d? -name 'new-*' || true").out.lines().count()
}

#[test]
#[ignore = "needs strace"]
fn a_shard_that_cannot_be_written_keeps_its_blocks_until_the_next_mount() {
    let (rig, bytes) = (settled_pool(), trees::random(3 * MIB, 1));
    traced(&rig, "-e trace=fdatasync -e inject=fdatasync:error=EIO", || {
        fs::write(rig.mnt.join("file"), &bytes).unwrap();
        wait_until("a failed shard", || has(&rig, "trace", "/new-") && has(&rig, "trace", "INJECTED"));
    });
    wait_until("the file to be durable", || fs::File::open(&rig.mnt).and_then(|top| top.sync_all()).is_ok());
    rig.unmount();
    assert!(unfinished_files(&rig) > 0);
    rig.mount("");
    wait_until("the leftovers to go", || unfinished_files(&rig) == 0);
    assert!(fs::read(rig.mnt.join("file")).unwrap() == bytes);
}

#[test]
#[ignore = "needs strace"]
fn a_label_that_can_be_neither_renamed_nor_deleted_goes_with_the_next_one() {
    let rig = settled_pool();
    traced(&rig, "-e trace=/^renameat,unlinkat -e inject=/^renameat,unlinkat:error=EIO", || {
        fs::remove_file(rig.path("d1/label1")).unwrap();
        let has_failed = |line: &str| line.contains("unlinkat") && line.contains("\"new-") && line.contains("INJECTED");
        wait_until("a stray label", || fs::read_to_string(rig.path("trace")).unwrap().lines().any(has_failed));
        assert!(unfinished_files(&rig) > 0);
    });
    wait_until("the label", || rig.path("d1/label1").exists());
    wait_until("the stray one to go", || unfinished_files(&rig) == 0);
}

#[test]
#[ignore = "needs strace"]
fn a_root_whose_sync_has_failed_leaves_the_page_cache() {
    let rig = settled_pool();
    let roots = ["d1/root0", "d1/root1"].map(|root| format!("-P {}", rig.path(root).display())).join(" ");
    traced(&rig, &format!("{roots} -e trace=fdatasync,/^fadvise -e inject=fdatasync:error=EIO"), || {
        rig.regenfs("snapshot create mnt first").ok();
        wait_until("the root to be dropped", || has(&rig, "trace", "INJECTED") && has(&rig, "trace", "DONTNEED"));
    });
}
