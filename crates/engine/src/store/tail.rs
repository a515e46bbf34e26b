//! New data: it collects in the tail, which is sealed when full and then written as a segment.
//! It stays in memory until enough backings hold it.

use std::sync::Arc;

use super::commit_view::Located;
use super::fresh::Fresh;
use super::span::Span;
use super::summary::Summary;
use crate::base::buffer::Buffer;
use crate::base::error::Error;
use crate::code::Params;
use crate::pool::{Reservation, Unsynced};

pub struct Tail {
    pub start: u64,
    pub len: usize,
    pub buffer: Option<(Buffer, Params)>,
    /// The buffer keeps room for it.
    pub summary: Summary,
}

/// How far a sealed segment has got on its way to the backings.
pub enum Step {
    /// With the reason, if an attempt has failed.
    Queued(Option<Error>),
    Writing,
    Unsynced(Box<Staged>),
    Syncing,
}

/// A segment that waits for the sync of its group.
pub struct Staged {
    pub segment: Unsynced,
    pub spans: Vec<Span>,
    pub reservation: Reservation,
}

pub enum Contents {
    Waiting {
        bytes: Arc<Buffer>,
        params: Params,
        step: Step,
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

impl Sealed {
    /// `None` once it is durable.
    pub fn step(&self) -> Option<&Step> {
        match &self.contents {
            Contents::Waiting { step, .. } => Some(step),
            Contents::Written(..) => None,
        }
    }

    pub fn is_unsynced(&self) -> bool {
        matches!(self.step(), Some(Step::Unsynced(_)))
    }

    /// Returns the step that it was at.
    pub fn go_to(&mut self, next: Step) -> Option<Step> {
        match &mut self.contents {
            Contents::Waiting { step, .. } => Some(std::mem::replace(step, next)),
            Contents::Written(..) => None,
        }
    }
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
