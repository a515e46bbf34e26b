//! A program that appends a line and calls `fsync`, again and again, in the middle of whatever else goes on.
//!
//! There is one thread, so it runs as an event of the virtual clock, while the other work waits for a drive.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use regenfs_engine::base::{clock, virtual_time};
use regenfs_engine::fs::{Fs, Ino};

const EVERY: Duration = Duration::from_millis(230);
const GLANCE: Duration = Duration::from_millis(1);

pub struct Fsyncs {
    fs: Arc<Fs>,
    file: Ino,
    pub longest: Cell<Duration>,
    /// The other work holds the pool's own lock, for which `fsync` has to wait.
    pub is_held_up: Cell<bool>,
    pub has_ended: Cell<bool>,
}

impl Fsyncs {
    pub fn start(fs: Arc<Fs>, file: Ino) -> Rc<Fsyncs> {
        let fsyncs =
            Rc::new(Fsyncs { fs, file, longest: Cell::default(), is_held_up: false.into(), has_ended: false.into() });
        fsyncs.clone().attempt(clock::now());
        fsyncs
    }

    fn attempt(self: Rc<Self>, called: Instant) {
        if self.has_ended.get() {
            return;
        }
        if self.is_held_up.get() || self.fs.store().is_committing() {
            return virtual_time::at(clock::now() + GLANCE, move || self.attempt(called));
        }
        let end = self.fs.inode(self.file).expect("the file is there").size;
        self.fs
            .write(self.file, end, &[7; 100], false)
            .and_then(|()| self.fs.store().sync())
            .expect("the drives are well");
        self.longest.set(self.longest.get().max(clock::since(called)));
        let next = clock::now() + EVERY;
        virtual_time::at(next, move || self.attempt(next));
    }
}
