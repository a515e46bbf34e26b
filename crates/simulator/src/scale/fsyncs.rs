//! A program that appends a line and calls `fsync`, again and again, in the middle of whatever else goes on.

use std::cell::Cell;
use std::time::Duration;

use regenfs_engine::base::clock;
use regenfs_engine::fs::{Fs, Ino};

use crate::scheduler;

const EVERY: Duration = Duration::from_millis(230);

/// Returns the time of the longest append and `fsync` to `file` while `work` runs.
pub fn longest_fsync_during(fs: &Fs, file: Ino, work: impl FnOnce()) -> Duration {
    let (has_ended, mut longest) = (Cell::new(false), Duration::ZERO);
    let append = || {
        while !has_ended.get() {
            let (called, end) = (clock::now(), fs.inode(file).expect("the file is there").size);
            fs.write(file, end, &[7; 100], false).and_then(|()| fs.store().sync()).expect("the drives are well");
            longest = longest.max(clock::since(called));
            clock::sleep(EVERY);
        }
    };
    let work = || {
        work();
        has_ended.set(true);
    };
    scheduler::all_of(vec![Box::new(append), Box::new(work)]);
    longest
}
