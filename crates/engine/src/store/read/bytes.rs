//! What a read returns.

use std::ops::{Deref, Range};
use std::sync::Arc;

use crate::base::buffer::Buffer;

/// Part of a buffer that others may hold too.
#[derive(Clone)]
pub struct Bytes(Arc<Buffer>, Range<usize>);

impl Bytes {
    pub(in crate::store) fn part_of(buffer: Arc<Buffer>, range: Range<usize>) -> Bytes {
        Bytes(buffer, range)
    }
}

impl Deref for Bytes {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0[self.1.clone()]
    }
}

impl From<Buffer> for Bytes {
    fn from(buffer: Buffer) -> Bytes {
        let all = 0..buffer.len();
        Bytes(Arc::new(buffer), all)
    }
}
