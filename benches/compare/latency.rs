//! Six ssh backings with and without a delay. This program stands in for `ssh`, and holds back all
//! that goes to the far end.

use std::io::{Read, Write};
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use crate::interleaved;
use crate::subject::{BINARY, Subject};
use crate::work::{self, LARGE};

/// The host's name is the delay in milliseconds.
pub fn be_ssh(arguments: &[String]) {
    let words = &arguments[arguments.iter().position(|word| word == "--").expect("a separator") + 1..];
    let delay = Duration::from_millis(words[0].parse().expect("a number"));
    let mut far_end = Command::new(BINARY).args(&words[2..]).stdin(Stdio::piped()).spawn().expect("cannot run regenfs");
    let (mut input, (sender, receiver)) =
        (far_end.stdin.take().expect("a pipe"), mpsc::channel::<(Instant, Vec<u8>)>());
    std::thread::spawn(move || {
        let mut chunk = vec![0; 1 << 20];
        while let Ok(count @ 1..) = std::io::stdin().read(&mut chunk) {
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

pub fn remote(top: &Path) {
    std::os::unix::fs::symlink(std::env::current_exe().expect("our own path"), top.join("ssh"))
        .expect("cannot make a link");
    let figures = interleaved(2, |i| {
        let (regenfs, backings) =
            (format!("PATH='{}':$PATH $REGENFS", top.display()), format!("ssh://{}\"$PWD\"/d{{1..6}}", 30 * i));
        let subject = Subject::new(
            top,
            &format!("{regenfs} init --no-passphrase {backings}"),
            format!("{regenfs} mount {backings} mnt"),
            "$REGENFS unmount mnt",
        );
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
