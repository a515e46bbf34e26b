//! Ssh backings with a delay, or behind a thin line. This program stands in for `ssh`, and holds back all
//! that goes to the far end.

use std::io::{Read, Write};
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use crate::interleaved;
use crate::subject::{BINARY, Subject};
use crate::work::{self, LARGE};

/// The host's name is the delay in milliseconds, or `thin` for a line of 10 Mbit/s.
pub fn be_ssh(arguments: &[String]) {
    let words = &arguments[arguments.iter().position(|word| word == "--").expect("a separator") + 1..];
    let (delay, for_a_byte) = match &words[0][..] {
        "thin" => (Duration::ZERO, Duration::from_nanos(800)),
        number => (Duration::from_millis(number.parse().expect("a number")), Duration::ZERO),
    };
    let mut far_end = Command::new(BINARY).args(&words[2..]).stdin(Stdio::piped()).spawn().expect("cannot run regenfs");
    let (mut input, (sender, receiver)) =
        (far_end.stdin.take().expect("a pipe"), mpsc::channel::<(Instant, Vec<u8>)>());
    std::thread::spawn(move || {
        let mut chunk = vec![0; 1 << 20];
        while let Ok(count @ 1..) = std::io::stdin().read(&mut chunk) {
            std::thread::sleep(for_a_byte * count as u32);
            sender.send((Instant::now() + delay, chunk[..count].to_vec())).expect("the other thread outlives us");
        }
    });
    for (due, bytes) in receiver {
        std::thread::sleep(due.saturating_duration_since(Instant::now()));
        input.write_all(&bytes).expect("the far end has gone");
    }
    drop(input);
    far_end.wait().expect("cannot wait");
}

/// A pool of these `backings`, mounted from those that are `listed`.
fn pool_of(top: &Path, backings: &str, listed: &str) -> Subject {
    if !top.join("ssh").exists() {
        std::os::unix::fs::symlink(std::env::current_exe().expect("our own path"), top.join("ssh"))
            .expect("cannot make a link");
    }
    let regenfs = format!("PATH='{}':$PATH $REGENFS", top.display());
    let init = format!("{regenfs} init --no-passphrase {backings}");
    Subject::new(top, &init, format!("{regenfs} mount {listed} mnt"), "$REGENFS unmount mnt")
}

/// Five drives, with a sixth backing behind a thin line, and without it.
pub fn straggler(top: &Path) {
    let (five, six) = ("d{1..5}", "d{1..5} ssh://thin\"$PWD\"/d6");
    let speeds = interleaved(2, |i| [work::write_large(&pool_of(top, six, [five, six][i]), 4 * LARGE)]);
    let ([alone], [with_it]) = (speeds[0], speeds[1]);
    println!("with a sixth backing behind 10 Mbit/s, a burst keeps {:.2} of {alone:.0} MB/s", with_it / alone);
}

pub fn remote(top: &Path) {
    let figures = interleaved(2, |i| {
        let backings = format!("ssh://{}\"$PWD\"/d{{1..6}}", 30 * i);
        let subject = pool_of(top, &backings, &backings);
        let (write, peak) = (work::write_large(&subject, 4 * LARGE), subject.peak_mib());
        subject.remount();
        [write, work::read_large(&subject), peak.max(subject.peak_mib())]
    });
    let ([write, read, _], [late_write, late_read, peak]) = (figures[0], figures[1]);
    println!(
        "with 30 ms a request: write keeps {:.2} of {write:.0} MB/s, read {:.2} of {read:.0} MB/s, in {peak:.0} MiB",
        late_write / write,
        late_read / read
    );
}
