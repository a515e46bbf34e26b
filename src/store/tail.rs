//! New data: it collects in the tail, which is sealed when full and then written as a segment.
//! It stays in memory until enough backings hold it.

use std::sync::Arc;

use super::commit_view::Located;
use super::fresh::Fresh;
use super::summary::Summary;
use crate::base::buffer::Buffer;
use crate::base::error::Error;
use crate::code::Params;

pub struct Tail {
    pub start: u64,
    pub len: usize,
    pub buffer: Option<(Buffer, Params)>,
    /// The buffer keeps room for it.
    pub summary: Summary,
}

pub enum Contents {
    Waiting {
        bytes: Arc<Buffer>,
        params: Params,
        taken: bool,
        failure: Option<Error>,
    },
    /// With its spans, by address.
    Written(Fresh, Vec<Located>),
}

impl Contents {
    pub fn written(fresh: Fresh) -> Contents {
        let (mut places, mut offset) = (Vec::new(), 0);
        for &span in &fresh.segment.spans {
            places.push(Located { span, descriptor: fresh.segment.descriptor.clone(), offset });
            offset += u64::from(span.len);
        }
        places.sort_unstable_by_key(|place| place.span.start);
        Contents::Written(fresh, places)
    }
}

pub struct Sealed {
    pub start: u64,
    /// Without its summary.
    pub len: usize,
    pub contents: Contents,
}

impl Tail {
    pub fn at(start: u64) -> Tail {
        Tail { start, len: 0, buffer: None, summary: Summary::default() }
    }

    pub fn end(&self) -> u64 {
        self.start + self.len as u64
    }

    pub fn bytes(&self) -> &[u8] {
        self.buffer.as_ref().map_or(&[], |(buffer, _)| &buffer[..self.len])
    }
}
