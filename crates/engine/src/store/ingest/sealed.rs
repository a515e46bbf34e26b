//! A segment of new data, from when it is full until a commit lists it. It stays in memory until enough backings hold it.

use std::sync::Arc;

use crate::base::buffer::Buffer;
use crate::base::error::Error;
use crate::code::Params;
use crate::pool::{Reservation, Unsynced};
use crate::store::ledger::{Fresh, NewSegment};
use crate::store::read::{Bytes, Located, Location, Reading};
use crate::store::records::Span;

/// How far a sealed segment has got on its way to the backings.
pub enum Stage {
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

enum Whereabouts {
    InMemory {
        bytes: Arc<Buffer>,
        params: Params,
        stage: Stage,
    },
    /// With the places of its spans, by address.
    Durable(Fresh, Vec<Located>),
}

pub struct Sealed {
    span: Span,
    whereabouts: Whereabouts,
}

impl Sealed {
    /// `bytes` are those of `span`, and then their summary.
    pub fn in_memory(span: Span, bytes: Buffer, params: Params) -> Sealed {
        Sealed {
            span,
            whereabouts: Whereabouts::InMemory { bytes: Arc::new(bytes), params, stage: Stage::Queued(None) },
        }
    }

    pub fn durable(span: Span, fresh: Fresh) -> Sealed {
        let (mut places, mut offset) = (Vec::new(), 0);
        for &span in &fresh.segment.spans {
            places.push(Located { span, descriptor: fresh.segment.descriptor.clone(), offset });
            offset += u64::from(span.len);
        }
        places.sort_unstable_by_key(|place| place.span.start);
        Sealed { span, whereabouts: Whereabouts::Durable(fresh, places) }
    }

    pub fn span(&self) -> Span {
        self.span
    }

    /// `None` once the segment is durable.
    pub fn stage(&self) -> Option<&Stage> {
        match &self.whereabouts {
            Whereabouts::InMemory { stage, .. } => Some(stage),
            Whereabouts::Durable(..) => None,
        }
    }

    /// `None` until the segment is durable.
    pub fn segment(&self) -> Option<&NewSegment> {
        match &self.whereabouts {
            Whereabouts::InMemory { .. } => None,
            Whereabouts::Durable(fresh, _) => Some(&fresh.segment),
        }
    }

    pub fn is_unsynced(&self) -> bool {
        matches!(self.stage(), Some(Stage::Unsynced(_)))
    }

    /// Returns the stage that the segment was at.
    pub fn go_to(&mut self, next: Stage) -> Option<Stage> {
        match &mut self.whereabouts {
            Whereabouts::InMemory { stage, .. } => Some(std::mem::replace(stage, next)),
            Whereabouts::Durable(..) => None,
        }
    }

    /// If the segment is queued: marks it as being written, and returns its addresses, its bytes and its code.
    pub fn start_writing(&mut self) -> Option<(Span, Arc<Buffer>, Params)> {
        let Whereabouts::InMemory { bytes, params, stage: stage @ Stage::Queued(_) } = &mut self.whereabouts else {
            return None;
        };
        *stage = Stage::Writing;
        Some((self.span, bytes.clone(), *params))
    }

    /// Adds the part of `wanted` that lies in this segment to `reading`.
    pub fn add_to(&self, reading: &mut Reading, wanted: Span) {
        let Some(part) = wanted.overlap(self.span.start..self.span.end()) else { return };
        match &self.whereabouts {
            Whereabouts::InMemory { bytes, .. } => {
                let skip = (part.start - self.span.start) as usize;
                reading.extend([Location::Memory(Bytes::part_of(bytes.clone(), skip..skip + part.len as usize))]);
            }
            Whereabouts::Durable(_, places) => {
                let later = &places[places.partition_point(|place| place.span.end() <= part.start)..];
                let under = later.iter().take_while(|place| place.span.start < part.end());
                reading.extend(under.map(|place| Location::Written(place.within(part))));
            }
        }
    }
}
