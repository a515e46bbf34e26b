//! `SEEK_DATA` and `SEEK_HOLE`. The kernel asks without first writing out shared mappings, so what
//! is a hole to us may hold data, which `cp` would skip. It is made to drop a hole's pages, writing
//! those that are dirty, before the hole is reported.
//!
//! That waits for other requests to be served, so it has a thread of its own.

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;

use fuser::{INodeNo, Notifier, ReplyLseek};
use parking_lot::Mutex;
use rustix::io::Errno;

use super::convert::errno;
use crate::error::{Context, Error, Result};
use crate::fs::{Fs, Ino, Seek};

pub struct Question {
    pub ino: Ino,
    pub offset: u64,
    pub wanted: Seek,
    pub reply: ReplyLseek,
}

pub struct Seeker {
    fs: Arc<Fs>,
    questions: Receiver<Question>,
}

/// A process that ends while the kernel waits for it in this way would hang, so it has to stop the seeker first.
#[derive(Clone, Default)]
pub struct Brake(Arc<Mutex<()>>);

impl Brake {
    pub fn pull(&self, patience: Duration) {
        std::mem::forget(self.0.try_lock_for(patience));
    }
}

impl Seeker {
    pub fn new(fs: Arc<Fs>) -> (Sender<Question>, Seeker) {
        let (sender, questions) = mpsc::channel();
        (sender, Seeker { fs, questions })
    }

    /// Its thread ends when the sender is dropped.
    pub fn start(self, kernel: Notifier) -> Brake {
        let brake = Brake::default();
        let busy = brake.clone();
        std::thread::spawn(move || {
            for Question { ino, offset, wanted, reply } in &self.questions {
                let _busy = busy.0.lock();
                match self.seek(&kernel, ino, offset, wanted) {
                    Ok(found) => reply.offset(found as i64),
                    Err(error) => reply.error(errno(error)),
                }
            }
        });
        brake
    }

    fn seek(&self, kernel: &Notifier, ino: Ino, offset: u64, wanted: Seek) -> Result<u64> {
        if wanted == Seek::Data {
            return self.data_from(kernel, ino, offset)?.ok_or(Errno::NXIO.into());
        }
        let mut hole = self.fs.seek(ino, offset, Seek::Hole)?;
        while self.data_from(kernel, ino, hole)? == Some(hole) {
            hole = self.fs.seek(ino, hole, Seek::Hole)?;
        }
        Ok(hole)
    }

    fn data_from(&self, kernel: &Notifier, ino: Ino, offset: u64) -> Result<Option<u64>> {
        let stored = || match self.fs.seek(ino, offset, Seek::Data) {
            Err(Error::Posix(Errno::NXIO)) => Ok(None),
            found => found.map(Some),
        };
        let first = stored()?;
        let end = first.map_or_else(|| self.fs.inode(ino).map(|inode| inode.size), Ok)?;
        if end <= offset {
            return Ok(first);
        }
        kernel.inval_inode(INodeNo(ino.0), offset as i64, (end - offset) as i64).cannot("write out a mapping")?;
        stored()
    }
}
