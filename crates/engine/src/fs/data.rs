//! A file's bytes: reading, writing, holes, and sharing between files.

use std::ops::Range;

use rustix::io::Errno;

use super::extents::{self, Extent, STEP};
use super::inode::MAX_SIZE;
use super::{Fs, Ino, Inode};
use crate::base::error::Result;
use crate::store::{Bytes, Located, Need, Owner, Span, Step, Tree, Txn};

/// One `copy_file_range` shares at most this much, since its answer has 32 bits.
const MAX_COPY: u64 = 1 << 30;

#[derive(Clone, Copy, PartialEq)]
pub enum Seek {
    Data,
    Hole,
}

pub struct Places {
    pub found: Vec<Located>,
    /// The offset to go on from.
    pub next: Option<u64>,
}

fn range_of(offset: u64, len: u64) -> Result<Range<u64>, Errno> {
    offset.checked_add(len).filter(|&end| end <= MAX_SIZE).map(|end| offset..end).ok_or(Errno::FBIG)
}

impl Fs {
    pub fn read(&self, ino: Ino, offset: u64, len: u32) -> Result<Bytes> {
        let (reading, range, size) = self.look(ino, |txn, ino| {
            let size = Inode::load_file(txn, ino)?.size;
            let range = offset.min(size)..offset.saturating_add(len.into()).min(size);
            let (mut reading, mut at) = (txn.reading(), range.start);
            for extent in extents::overlapping(txn, ino, range.clone(), usize::MAX)? {
                let extent = extent.within(range.clone());
                reading.push_zeros((extent.offset - at) as usize);
                txn.push_span(&mut reading, extent.span)?;
                at = extent.end();
            }
            reading.push_zeros((range.end - at) as usize);
            Ok((reading, range, size))
        })?;
        self.locality().note_read(self.store(), ino, &range, size);
        reading.fetch(offset == 0)
    }

    /// Changes a regular file, once a truncation has left nothing below `size`, up to which `work` may make it grow.
    pub(super) fn change_file<'d, T>(
        &self,
        ino: Ino,
        need: Need,
        size: u64,
        mut work: impl FnMut(&mut Txn<'_, 'd>, &mut Inode) -> Step<T>,
    ) -> Result<T> {
        loop {
            let done = self.change(need, |txn| {
                let mut inode = Inode::load_file(txn, ino)?;
                let exposed = inode.size..size;
                let is_clear = !inode.trimming || extents::punch(txn, ino, &mut inode, exposed, STEP)? >= size;
                let done = if is_clear { Some(work(txn, &mut inode)?) } else { None };
                inode.save(txn, ino).map(|()| done)
            })?;
            if let Some(done) = done {
                return Ok(done);
            }
        }
    }

    /// `unprivileged` writers cost the file its setuid bit.
    pub fn write(&self, ino: Ino, offset: u64, data: &[u8], unprivileged: bool) -> Result<()> {
        let range = range_of(offset, data.len() as u64)?;
        if data.is_empty() {
            return Ok(());
        }
        self.store().ingest.give_way(ino.0);
        let has_joined = self.change_file(ino, Need::Grow(data.len() as u64), range.end, |txn, inode| {
            if offset < inode.size {
                extents::punch(txn, ino, inode, range.clone(), usize::MAX)?;
            }
            let span = txn.append(data, Owner { ino: ino.0, generation: inode.generation(), offset });
            let has_joined = extents::insert(txn, ino, inode, Extent { offset, span })?;
            inode.size = inode.size.max(range.end);
            inode.mark_modified();
            if unprivileged {
                inode.drop_privileges();
            }
            Ok(has_joined)
        })?;
        self.locality().note_write(ino, range, offset == 0 || has_joined);
        Ok(())
    }

    /// Adds bytes that the store has adopted to the end of a file.
    pub fn append_adopted(&self, ino: Ino, span: Span) -> Result<()> {
        self.store().transact(|txn| {
            let mut inode = Inode::load_file(txn, ino)?;
            let offset = inode.size;
            extents::insert(txn, ino, &mut inode, Extent { offset, span })?;
            inode.size += u64::from(span.len);
            inode.save(txn, ino)
        })
    }

    /// Space cannot be set aside where nothing is overwritten in place, so this only checks that
    /// it is there now.
    pub fn allocate(&self, ino: Ino, offset: u64, len: u64, keep_size: bool) -> Result<()> {
        let range = range_of(offset, len)?;
        // Counting takes reading, which most pools can be spared.
        let lacking = if len <= self.store().transactions.free_bytes() / 2 {
            len
        } else {
            len - self.bytes_held(ino, range.clone())?
        };
        self.change_file(ino, Need::Grow(lacking), range.end, |_, inode| {
            inode.size = inode.size.max(if keep_size { 0 } else { range.end });
            inode.mark_modified();
            Ok(())
        })
    }

    /// The first [`STEP`] extents of a file in `range`, cut to that and to the file's size.
    pub(super) fn extents_within(&self, ino: Ino, range: &Range<u64>) -> Result<Vec<Extent>> {
        self.look(ino, |txn, ino| {
            let own = range.start..range.end.min(Inode::load_file(txn, ino)?.size);
            let found = extents::overlapping(txn, ino, own.clone(), STEP)?;
            Ok(found.into_iter().map(|extent| extent.within(own.clone())).collect())
        })
    }

    /// How much of `range` is no hole, and lies before the file's end.
    fn bytes_held(&self, ino: Ino, mut range: Range<u64>) -> Result<u64> {
        let mut held = 0;
        while !range.is_empty() {
            let found = self.extents_within(ino, &range)?;
            held += found.iter().map(|extent| u64::from(extent.span.len)).sum::<u64>();
            range.start = extents::reach(&found, &range, STEP);
        }
        Ok(held)
    }

    pub fn zero_range(&self, ino: Ino, offset: u64, len: u64, keep_size: bool) -> Result<()> {
        self.allocate(ino, offset, len, keep_size).and_then(|()| self.punch_hole(ino, offset, len))
    }

    pub fn punch_hole(&self, ino: Ino, offset: u64, len: u64) -> Result<()> {
        let mut range = range_of(offset, len)?;
        while !range.is_empty() {
            range.start = self.change_file(ino, Need::Rewrite, 0, |txn, inode| {
                inode.mark_modified();
                extents::punch(txn, ino, inode, range.clone(), STEP)
            })?;
        }
        Ok(())
    }

    pub fn seek(&self, ino: Ino, mut offset: u64, wanted: Seek) -> Result<u64> {
        loop {
            let (size, found) = self.look(ino, |txn, ino| {
                let size = Inode::load_file(txn, ino)?.size;
                Ok((size, extents::overlapping(txn, ino, offset..size, if wanted == Seek::Data { 1 } else { STEP })?))
            })?;
            if wanted == Seek::Data || offset >= size {
                return found.first().map(|extent| extent.offset.max(offset)).ok_or(Errno::NXIO.into());
            }
            let end = found.iter().fold(offset, |end, extent| if extent.offset <= end { extent.end() } else { end });
            if found.len() < STEP || end >= size || found.last().is_some_and(|last| last.end() != end) {
                return Ok(end.min(size));
            }
            offset = end;
        }
    }

    /// Makes `target` share bytes of `source`, and returns how many. The ranges do not overlap.
    pub fn copy_range(&self, (source, from): (Ino, u64), (target, to): (Ino, u64), len: u64) -> Result<u64> {
        let len = len.min(MAX_COPY).min(self.inode(source)?.size.saturating_sub(from));
        range_of(to, len)?;
        let mut done = 0;
        while done < len {
            let (from, to) = (from + done, to + done);
            let step = self.share((source, from), (target, to), len - done);
            match step {
                Ok(step @ 1..) => done += step,
                Err(error) if done == 0 => return Err(error),
                _ => break,
            }
        }
        Ok(done)
    }

    /// One step of that.
    fn share(&self, (source, from): (Ino, u64), (target, to): (Ino, u64), len: u64) -> Result<u64> {
        let extents_of = |txn: &Txn, source: Ino| {
            let range = from..(from + len).min(Inode::load_file(txn, source)?.size.max(from));
            let found = extents::overlapping(txn, source, range.clone(), STEP)?;
            Ok((extents::reach(&found, &range, STEP) - from, found))
        };
        if source.is_read_only() {
            // A snapshot that salvage has found damaged names addresses that are gone. No commit would take a reference to those.
            let ((step, found), view) = (self.look(source, extents_of)?, self.store().commit_view());
            found.iter().try_for_each(|extent| view.locate(extent.within(from..from + step).span).map(|_| ()))?;
        }
        self.change_file(target, Need::Grow(0), to + len, |txn, inode| {
            let (step, found) = txn.within(source.tree(), |txn| extents_of(txn, source.within(Tree::LIVE)))?;
            let step = extents::punch(txn, target, inode, to..to + step, STEP)? - to;
            for extent in
                found.iter().filter(|extent| extent.offset < from + step).map(|extent| extent.within(from..from + step))
            {
                txn.retain(extent.span);
                extents::insert(txn, target, inode, Extent { offset: extent.offset - from + to, span: extent.span })?;
            }
            inode.size = inode.size.max(if step > 0 { to + step } else { 0 });
            inode.mark_modified();
            Ok(step)
        })
    }

    /// Where a file's committed bytes from `offset` on are stored, a few at a time.
    pub fn places(&self, ino: Ino, offset: u64) -> Result<Places> {
        let (spans, next, view) = self.look(ino, |txn, ino| {
            let found = extents::overlapping(txn, ino, offset..Inode::load_file(txn, ino)?.size, STEP)?;
            let spans: Vec<Span> = found.iter().filter_map(|extent| txn.committed(extent.span)).collect();
            Ok((spans, found.get(STEP - 1).map(|last| last.end()), txn.commit_view()))
        })?;
        let places: Vec<Vec<Located>> = spans.into_iter().map(|span| view.locate(span)).collect::<Result<_>>()?;
        Ok(Places { found: places.concat(), next })
    }
}
