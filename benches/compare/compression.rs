//! What compression costs where it saves nothing, and where it saves much. The first works on tmpfs, so that no disk sets the pace.

use std::os::unix::fs::FileExt;
use std::path::Path;

use crate::interleaved;
use crate::subject::{Subject, sh};
use crate::work::{self, LARGE, seconds};

pub fn compression(on_disk: &Path) {
    let top = tempfile::tempdir_in("/dev/shm").expect("cannot make a directory");
    let top = top.path();
    let subject = |i: usize| {
        [
            Subject::gocryptfs,
            |top: &Path| Subject::regenfs(top, ""),
            |top: &Path| Subject::regenfs(top, "--compress off"),
        ][i](top)
    };
    let noise = interleaved(3, |i| work::sequential(&subject(i), 2 * LARGE));
    let bare = interleaved(1, |_| [work::bare_shards(top)])[0][0];
    println!(
        "noise on tmpfs: gocryptfs writes {:.0} MB/s and reads {:.0}; our shard bytes, written bare, {bare:.0}",
        noise[0][0], noise[0][1]
    );
    println!("against gocryptfs: write {:.2}, read {:.2}", noise[1][0] / noise[0][0], noise[1][1] / noise[0][1]);
    println!("against compression off: write {:.2}, read {:.2}", noise[1][0] / noise[2][0], noise[1][1] / noise[2][1]);
    // tmpfs cannot say that a read would not wait, so there each goes through a drive's thread.
    let top = on_disk;
    let subject = |i: usize| if i == 0 { Subject::gocryptfs(top) } else { Subject::regenfs(top, "") };
    sh(top, &format!("while tar c -C /usr include; do :; done 2>/dev/null | head -c {LARGE} >text"));
    let text = interleaved(2, |i| {
        let subject = subject(i);
        let write = LARGE as f64
            / 1e6
            / seconds(|| drop(subject.sh("dd if=../text of=mnt/large bs=1M conv=fsync status=none")));
        subject.remount();
        let read = work::read_large(&subject);
        subject.remount();
        [
            write,
            read,
            work::at_random(&subject, work::RANDOM_READS, |file, at, block| file.read_exact_at(block, at).unwrap()),
        ]
    });
    let [write, read, random] = std::array::from_fn(|i| text[1][i] / text[0][i]);
    println!("a tar of /usr/include, against gocryptfs: write {write:.2}, read {read:.2}, random reads {random:.2}");
}
