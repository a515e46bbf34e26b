//! Requests whose answer depends on what shared mappings hold. The kernel sends them without first
//! writing those out, so it is made to drop the pages in question, which writes the dirty ones.
//!
//! - `SEEK_DATA` and `SEEK_HOLE`: what is a hole to us may hold data, which `cp` would skip.
//! - Setting the modification time: a page that came later would move the time again.
//!
//! Dropping pages waits for other requests to be served, so only one thread at a time does it.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::mpsc::{self, Sender};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use fuser::{INodeNo, Notifier};
use parking_lot::Mutex;
use rustix::io::Errno;

use regenfs_engine::base::error::{Context, Error, Result};
use regenfs_engine::fs::{Fs, Ino, Kind, Seek, Stale};

type Job = Box<dyn FnOnce(&PageCache) + Send>;

/// The kernel's pages of our files.
pub struct PageCache {
    pub fs: Arc<Fs>,
    kernel: OnceLock<Notifier>,
    busy: Mutex<()>,
}

#[derive(Clone)]
pub struct Mappings {
    pages: Arc<PageCache>,
    /// Held while the kernel is told of a restore. That can wait for a job, and so cannot share `busy`.
    telling: Arc<Mutex<()>>,
    queue: Sender<Job>,
}

impl Mappings {
    /// Its thread ends when the last clone is dropped.
    pub fn new(fs: Arc<Fs>) -> Mappings {
        let pages = Arc::new(PageCache { fs, kernel: OnceLock::new(), busy: Mutex::default() });
        let ((queue, jobs), shared) = (mpsc::channel::<Job>(), pages.clone());
        std::thread::spawn(move || {
            for job in jobs {
                let _busy = shared.busy.lock();
                job(&shared);
            }
        });
        Mappings { pages, telling: Arc::default(), queue }
    }

    pub fn connect(&self, kernel: Notifier) {
        let (kernel, telling) = (self.pages.kernel.get_or_init(|| kernel).clone(), self.telling.clone());
        self.pages.fs.tell_of_stale(move |stale| {
            let _telling = telling.lock();
            let told = match stale {
                Stale::Entry(directory, name) => kernel.inval_entry(INodeNo(directory.0), OsStr::from_bytes(name)),
                // It raises `IN_DELETE_SELF`. Should the name have changed hands meanwhile, it is forgotten all the same.
                Stale::LastEntry(directory, name, ino) => {
                    kernel.delete(INodeNo(directory.0), INodeNo(ino.0), OsStr::from_bytes(name))
                }
                Stale::Inode(ino) => kernel.inval_inode(INodeNo(ino.0), 0, 0),
            };
            told.unwrap_or_else(|error| log::debug!("cannot tell the kernel of a change: {error}"));
        });
    }

    /// A mapping has changed pages that cannot be stored, and that no reader may go on seeing.
    pub fn discard(&self, ino: Ino) {
        let _ = self.queue.send(Box::new(move |pages| _ = pages.write_out(ino, 0, 0)));
    }

    /// Runs `job` at once if no other is running, and else in turn. A job that is dropped answers EIO.
    pub fn run(&self, job: impl FnOnce(&PageCache) + Send + 'static) {
        match self.pages.busy.try_lock() {
            Some(_busy) => job(&self.pages),
            None => _ = self.queue.send(Box::new(job)),
        }
    }

    /// A process that ends while the kernel waits for it in this way would hang, so it calls this first.
    pub fn stop(&self, patience: Duration) {
        std::mem::forget(self.telling.try_lock_for(patience));
        std::mem::forget(self.pages.busy.try_lock_for(patience));
    }
}

impl PageCache {
    /// A `len` of 0 reaches to the end.
    fn write_out(&self, ino: Ino, offset: u64, len: u64) -> Result<()> {
        let Some(kernel) = self.kernel.get() else { return Ok(()) };
        kernel.inval_inode(INodeNo(ino.0), offset as i64, len as i64).cannot("write out a mapping")
    }

    pub fn write_out_file(&self, ino: Ino) -> Result<()> {
        let inode = self.fs.inode(ino)?;
        if inode.kind() == Kind::RegularFile && inode.size > 0 { self.write_out(ino, 0, 0) } else { Ok(()) }
    }

    pub fn seek(&self, ino: Ino, offset: u64, wanted: Seek) -> Result<u64> {
        if wanted == Seek::Data {
            return self.data_from(ino, offset)?.ok_or(Errno::NXIO.into());
        }
        let mut hole = self.fs.seek(ino, offset, Seek::Hole)?;
        while self.data_from(ino, hole)? == Some(hole) {
            hole = self.fs.seek(ino, hole, Seek::Hole)?;
        }
        Ok(hole)
    }

    fn data_from(&self, ino: Ino, offset: u64) -> Result<Option<u64>> {
        let stored = || match self.fs.seek(ino, offset, Seek::Data) {
            Err(Error::Posix(Errno::NXIO)) => Ok(None),
            found => found.map(Some),
        };
        let first = stored()?;
        let end = first.map_or_else(|| self.fs.inode(ino).map(|inode| inode.size), Ok)?;
        if end <= offset {
            return Ok(first);
        }
        self.write_out(ino, offset, end - offset)?;
        stored()
    }
}
