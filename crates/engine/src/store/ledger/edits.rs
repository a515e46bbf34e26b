//! What waits for a commit, besides changes to files: new segments, and the results of background work.

use std::ops::Range;
use std::sync::Arc;

use crate::backing::SegmentId;
use crate::code::Role;
use crate::meta::Key;
use crate::pool::{Copies, Descriptor, MemberId, Reservation};
use crate::store::records::{Condition, Record, Snapshot, SnapshotId, Span, Totals};

#[derive(Clone)]
pub struct NewSegment {
    pub descriptor: Arc<Descriptor>,
    pub twin: Option<Descriptor>,
    /// The addresses in its payload, in order. The ledger's pages have none.
    pub spans: Vec<Span>,
}

impl NewSegment {
    pub fn new(Copies { first, twin }: Copies, spans: Vec<Span>) -> NewSegment {
        NewSegment { descriptor: Arc::new(first), twin, spans }
    }

    pub fn descriptors(&self) -> impl Iterator<Item = &Descriptor> {
        [&*self.descriptor].into_iter().chain(&self.twin)
    }

    pub fn shards(&self) -> impl Iterator<Item = (MemberId, SegmentId)> {
        self.descriptors().flat_map(Descriptor::shards)
    }

    pub fn copies(&self) -> Copies {
        Copies { first: (*self.descriptor).clone(), twin: self.twin.clone() }
    }
}

/// A segment that is durable, but in no commit yet.
pub struct Fresh {
    pub segment: NewSegment,
    /// It keeps the shards from being taken for leftovers.
    _reservation: Reservation,
}

impl Fresh {
    pub fn new(copies: Copies, spans: Vec<Span>, reservation: Reservation) -> Fresh {
        Fresh { segment: NewSegment::new(copies, spans), _reservation: reservation }
    }
}

/// Undoes one fault that an audit has found in the ledger. Each is a difference, or has something worked out anew, and so stays
/// right whatever has been committed since the audit.
#[derive(Clone, Debug)]
pub enum Correction {
    /// The listed parts of a span get so many more references, or fewer.
    References(Span, i64),
    /// The parts of a span that have no references are held for just those snapshots that may reach them.
    Hold(Span),
    /// So much more of a segment is live: its bytes, their weight, and the lost bytes among them.
    LiveBytes(SegmentId, [i64; 3]),
    /// The segment of the ledger that pointers name so has that many more live bytes.
    LedgerBytes([u8; 16], i64),
    /// An entry of an index is made anew, or goes.
    Index(Key),
    /// The totals were the first, and should have been the second.
    Totals(Box<[Totals; 2]>),
    /// Snapshots hold so many more bytes. They are also counted anew.
    Snapshots(i64),
}

pub enum Edit {
    /// Its spans are now also in a new segment.
    Copied(Fresh),
    /// Another member now has a role's shard.
    Placed(SegmentId, Role, MemberId),
    /// These parts of a segment's payload cannot be read, and no others. The spans are what lies there.
    Lost {
        id: SegmentId,
        payload: Vec<Range<u64>>,
        spans: Vec<Span>,
    },
    /// A segment of the ledger has been examined.
    Examined(SegmentId, Condition),
    /// Bytes that salvage has found in a segment, which the ledger may not list yet. They get one more
    /// reference, unless it is a snapshot that holds them.
    Found {
        record: Box<Record>,
        span: Span,
        offset: u32,
        holder: Option<SnapshotId>,
    },
    /// A copy of pages that salvage has found in that snapshot, and in no later one.
    FoundPages(Fresh, SnapshotId),
    /// A snapshot that salvage has found. The newest comes first.
    FoundSnapshot(Snapshot),
    /// No snapshot holds these bytes any more.
    Freed(Span),
    /// All that a deleted snapshot held has been freed.
    Emptied(SnapshotId),
    Corrected(Correction),
    /// The space of earlier commits is needed.
    ForgetEarlier,
    /// Nothing but a reason to write the checkpoint anew.
    Refresh,
}

impl Edit {
    /// The new segment, if this edit is a copy.
    pub fn copy(&self) -> Option<&NewSegment> {
        if let Edit::Copied(fresh) = self { Some(&fresh.segment) } else { None }
    }
}
