//! Reads local directories in pages. A directory stays open between its pages, since not every
//! filesystem keeps its positions from one opening to the next.

use std::io;
use std::num::NonZeroUsize;
use std::os::fd::OwnedFd;
use std::time::Instant;

use lru::LruCache;
use parking_lot::Mutex;
use rustix::fs::{Dir, FileType};

use super::{Bookmark, GIVE_UP, LISTED_AT_ONCE, MAX_PAGES, moved, progress};

const MAX_OPEN: NonZeroUsize = NonZeroUsize::new(4).unwrap();

/// Goes through one page of entries, and says whether there may be more.
fn read_page(entries: &mut Dir, mut each: impl FnMut(&[u8], FileType)) -> io::Result<bool> {
    for _ in 0..LISTED_AT_ONCE {
        progress::expect_a_long_step();
        let Some(entry) = entries.next().transpose()? else { return Ok(false) };
        if !matches!(entry.file_name().to_bytes(), b"." | b"..") {
            each(entry.file_name().to_bytes(), entry.file_type());
        }
    }
    Ok(true)
}

/// For a directory that holds few names.
pub fn read_whole(directory: &OwnedFd, mut each: impl FnMut(&[u8])) -> io::Result<()> {
    let mut entries = Dir::read_from(directory)?;
    for _ in 0..MAX_PAGES {
        if !read_page(&mut entries, |name, _| each(name))? {
            break;
        }
    }
    Ok(())
}

/// The listings that have more pages to come.
pub struct Listings(Mutex<LruCache<Bookmark, (Dir, Instant)>>);

impl Listings {
    pub fn new() -> Listings {
        Listings(Mutex::new(LruCache::new(MAX_OPEN)))
    }

    /// Goes through the page at `from`, and returns where the next starts.
    pub fn page(
        &self,
        directory: &OwnedFd,
        from: Option<Bookmark>,
        each: impl FnMut(&[u8], FileType),
    ) -> io::Result<Option<Bookmark>> {
        let mut entries = match from {
            Some(bookmark) => self.0.lock().pop(&bookmark).ok_or_else(moved)?.0,
            None => Dir::read_from(directory)?,
        };
        if !read_page(&mut entries, each)? {
            return Ok(None);
        }
        let bookmark = rand::random::<[u8; 8]>().to_vec();
        let evicted = self.0.lock().push(bookmark.clone(), (entries, Instant::now()));
        drop(evicted);
        Ok(Some(bookmark))
    }

    /// Closing may wait for the drive.
    pub fn close_abandoned(&self) {
        let mut open = self.0.lock();
        let is_abandoned = open.peek_lru().is_some_and(|(_, (_, used))| used.elapsed() > GIVE_UP);
        let abandoned = is_abandoned.then(|| open.pop_lru());
        drop(open);
        drop(abandoned);
    }
}
