//! Reading a local file without waiting for its drive.
//!
//! `RWF_NOWAIT` alone does not promise that. Newer kernels start to read what is missing, and may wait for the
//! filesystem's own records to do so. A network filesystem may also ask its server when a file is opened or closed.

use std::fs::File;
use std::io::{self, IoSliceMut};
use std::os::fd::AsRawFd;

use rustix::io::ReadWriteFlags;

use super::local_files::is_on_a_plain_filesystem;

/// The same on x86, Arm, PowerPC and RISC-V.
const SYS_CACHESTAT: libc::c_long = 451;

fn cached_pages(file: &File, offset: u64, len: u64) -> io::Result<u64> {
    let (range, mut counts) = ([offset, len], [0u64; 5]);
    // SAFETY: the arrays have the layout of `cachestat_range` and `cachestat`, and outlive the call.
    let outcome = unsafe { libc::syscall(SYS_CACHESTAT, file.as_raw_fd(), range.as_ptr(), counts.as_mut_ptr(), 0) };
    if outcome == 0 { Ok(counts[0]) } else { Err(io::Error::last_os_error()) }
}

fn pages_under(offset: u64, len: u64, page: u64) -> u64 {
    (offset + len).div_ceil(page) - offset / page
}

/// Whether [`read_cached`] can work on the filesystem of `file`, which has just been read at `offset`. This may wait.
pub fn can_read_cached(file: &File, offset: u64) -> bool {
    is_on_a_plain_filesystem(file).unwrap_or(false) && read_now(file, offset, &mut [0]).is_ok()
}

fn read_now(file: &File, offset: u64, into: &mut [u8]) -> rustix::io::Result<usize> {
    rustix::io::preadv2(file, &mut [IoSliceMut::new(into)], offset, ReadWriteFlags::NOWAIT)
}

/// Says whether it has filled `into`. The kernel may still go on with a read-ahead that a drive's thread has begun.
pub fn read_cached(file: &File, offset: u64, into: &mut [u8]) -> bool {
    let len = into.len() as u64;
    let is_cached = match cached_pages(file, offset, len) {
        Ok(pages) => pages >= pages_under(offset, len, rustix::param::page_size() as u64),
        // A kernel that is too old to tell starts no read under `RWF_NOWAIT`.
        Err(error) => error.raw_os_error() == Some(libc::ENOSYS),
    };
    is_cached && read_now(file, offset, into) == Ok(into.len())
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn pages_are_counted_at_any_size() {
        assert_eq!([4, 16, 64].map(|kib| pages_under(60 << 10, 8 << 10, kib << 10)), [2, 2, 2]);
        assert_eq!([4, 16, 64].map(|kib| pages_under(1, 32 << 10, kib << 10)), [9, 3, 1]);
    }

    #[test]
    fn a_read_of_what_is_not_cached_does_not_reach_the_drive() {
        let mut file = tempfile::tempfile_in("/var/tmp").unwrap();
        file.write_all(&[1; 1 << 20]).and_then(|()| file.sync_all()).unwrap();
        crate::backing::local_files::uncache(&file);
        let before = cached_pages(&file, 0, 0).ok();
        read_cached(&file, 0, &mut [0; 100]);
        assert_eq!(cached_pages(&file, 0, 0).ok(), before);
    }
}
