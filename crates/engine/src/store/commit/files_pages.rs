//! Where a commit puts the new pages of the files tree. They are found by address.

use std::sync::Arc;

use super::output::Output;
use crate::base::error::Result;
use crate::meta::{Page, PageStore, Pointer};
use crate::store::read::CommitView;
use crate::store::records::Span;

pub struct FilesPages<'a> {
    view: &'a CommitView,
    written: WrittenPages<'a>,
}

pub struct WrittenPages<'a> {
    pub output: Output<'a>,
    /// The address that the next page gets.
    pub end: u64,
    /// The pages that the new tree does without.
    pub released: Vec<Pointer>,
}

impl<'a> FilesPages<'a> {
    pub fn new(view: &'a CommitView, opening: u64) -> Self {
        let (output, end) = (Output::of_files(view, opening), view.checkpoint().pages_end);
        FilesPages { view, written: WrittenPages { output, end, released: Vec::new() } }
    }

    pub fn finish(mut self) -> Result<WrittenPages<'a>> {
        self.written.output.flush().map(|()| self.written)
    }
}

impl PageStore for FilesPages<'_> {
    fn load(&self, pointer: &Pointer) -> Result<Arc<Page>> {
        self.view.files_page(pointer)
    }

    fn store(&mut self, page: Page) -> Result<Pointer> {
        let WrittenPages { output, end, .. } = &mut self.written;
        let pointer = Pointer { home: [0; 16], offset: *end, ..output.add(page)? };
        *end = Span { start: *end, len: pointer.len }.end();
        Ok(pointer)
    }

    fn release(&mut self, pointer: &Pointer) {
        self.written.released.push(*pointer);
    }
}
