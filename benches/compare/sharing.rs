//! Programs that use a mount at the same time.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::Duration;

use crate::subject::Subject;
use crate::work::{self, LARGE, seconds};
use crate::{interleaved, median};

/// Between two transactions of the database.
const PAUSE: Duration = Duration::from_millis(10);

/// The median milliseconds of a small write and its `fsync` beside a copy, and the copy's MB/s.
fn database_beside_a_copy(subject: &Subject) -> [f64; 2] {
    let (database, mut times) = (File::create(subject.mnt.join("database")).unwrap(), Vec::new());
    std::thread::scope(|scope| {
        let copy = scope.spawn(|| work::write_large(subject, 4 * LARGE));
        while !copy.is_finished() {
            times.push(seconds(|| database.write_all_at(&[7; 4096], 0).and_then(|()| database.sync_all()).unwrap()));
            std::thread::sleep(PAUSE);
        }
        [1000.0 * median(times), copy.join().unwrap()]
    })
}

/// For all of `count` readers together, each with a file of its own: MB/s in order, and reads a second at random.
fn readers(subject: &Subject, count: usize) -> [f64; 2] {
    let together = |read: &(dyn Fn(&Path) + Sync)| {
        subject.remount();
        let paths: Vec<_> = (0..count).map(|number| subject.mnt.join(number.to_string())).collect();
        seconds(|| std::thread::scope(|scope| paths.iter().for_each(|path| _ = scope.spawn(|| read(path)))))
    };
    let at_random = |path: &Path| {
        work::at_random_in(path, work::RANDOM_READS, |file, at, block| file.read_exact_at(block, at).unwrap());
    };
    [
        (count * LARGE) as f64 / 1e6 / together(&|path| _ = work::read_file(path)),
        (count * work::RANDOM_READS) as f64 / together(&at_random),
    ]
}

pub fn sharing(top: &Path) {
    let subject = |i: usize| [Subject::bare, Subject::gocryptfs, |top: &Path| Subject::regenfs(top, "")][i](top);
    let figures = interleaved(3, |i| {
        let alone = work::write_large(&subject(i), 4 * LARGE);
        let [wait, copy] = database_beside_a_copy(&subject(i));
        [wait, copy / alone]
    });
    for (name, [wait, kept]) in ["bare", "gocryptfs", "regenfs"].into_iter().zip(figures) {
        println!("{name}: a small `fsync` beside a copy takes {wait:.1} ms, and the copy keeps {kept:.2} of its speed");
    }

    let subject = subject(2);
    (0..4).for_each(|number| work::write_file(&subject.mnt.join(number.to_string()), LARGE));
    let speeds = interleaved(2, |i| readers(&subject, [1, 4][i]));
    let [in_order, at_random] = [0, 1].map(|figure| speeds[1][figure] / speeds[0][figure]);
    println!("four readers against one: in order {in_order:.2}, at random {at_random:.2}");
}
