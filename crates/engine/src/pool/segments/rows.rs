//! Rows of a segment that have been fetched.

use std::ops::Range;

use crate::base::buffer::Buffer;
use crate::crypto::TAG;
use crate::pool::records::Descriptor;

/// The same columns of some rows, tags included.
pub struct Rows {
    columns: Range<usize>,
    /// The bytes of each row, and of one slice with its tag.
    len: usize,
    stride: usize,
    buffers: Vec<Buffer>,
    /// For each row at hand, its buffer and its offset there.
    places: Vec<Option<(usize, usize)>>,
}

impl Rows {
    pub fn new(descriptor: &Descriptor, columns: Range<usize>) -> Rows {
        let (len, stride) = (descriptor.span(columns.clone()).len(), descriptor.slice as usize + TAG);
        Rows { columns, len, stride, buffers: Vec::new(), places: vec![None; descriptor.params.rows()] }
    }

    /// `buffer` ends with `rows`, one after the other.
    pub fn insert(&mut self, rows: &[usize], buffer: Buffer) {
        for (from_the_end, &row) in (1..).zip(rows.iter().rev()) {
            self.places[row] = Some((self.buffers.len(), buffer.len() - from_the_end * self.len));
        }
        self.buffers.push(buffer);
    }

    pub fn remove(&mut self, row: usize) {
        self.places[row] = None;
    }

    pub fn columns(&self) -> Range<usize> {
        self.columns.clone()
    }

    pub fn has(&self, row: usize) -> bool {
        self.places[row].is_some()
    }

    pub fn row(&self, row: usize) -> &[u8] {
        let (buffer, offset) = self.places[row].expect("the row was fetched");
        &self.buffers[buffer][offset..][..self.len]
    }

    /// One slice, with its tag.
    pub fn tagged(&self, row: usize, column: usize) -> &[u8] {
        let start = (column - self.columns.start) * self.stride;
        &self.row(row)[start..self.len.min(start + self.stride)]
    }

    /// One slice, without its tag.
    pub fn slice(&self, row: usize, column: usize) -> &[u8] {
        let tagged = self.tagged(row, column);
        &tagged[..tagged.len() - TAG]
    }
}
