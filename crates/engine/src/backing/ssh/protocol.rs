//! What travels between the two ends. The far end starts with [`GREETING`]. Then come frames: an
//! id, two lengths, a Borsh head, and bulk bytes. Replies carry their call's id, in any order.
//!
//! A call names files only as a [`Name`], so it cannot lead the far end out of its directory.

use std::io::{self, ErrorKind, Read, Write};
use std::ops::Range;

use borsh::{BorshDeserialize, BorshSerialize};

use crate::backing::{Bookmark, Challenge, Expected, Folder, Name, SegmentId, ShardDir, progress};
use crate::base::buffer::Buffer;
use crate::base::error::reason;
use crate::base::wire;

/// It ends with the protocol's version.
pub const GREETING: &str = "regenfs serve 1\n";
const MAX_HEAD: usize = 128 << 10;
pub const MAX_BULK: usize = 64 << 20;
/// Each such part of a frame that the link takes is progress.
const STRIDE: usize = 256 << 10;

/// The errors that mean something to the caller, by their number on the wire.
const KINDS: [ErrorKind; 7] = [
    ErrorKind::Other,
    ErrorKind::NotFound,
    ErrorKind::StaleNetworkFileHandle,
    ErrorKind::NotConnected,
    ErrorKind::StorageFull,
    ErrorKind::QuotaExceeded,
    ErrorKind::NotADirectory,
];

/// One for each method of a backing. The far end also answers those that only earlier releases make.
#[derive(BorshSerialize, BorshDeserialize)]
pub enum Call {
    Look,
    Probe(ShardDir),
    Create,
    MakeSubdirs(Expected),
    RemoveSubdirs(Expected),
    Read(Expected, Name, Vec<Range<u64>>),

    Format1Project(Expected, [u8; 16], Vec<Vec<u8>>, u32),
    Put(Expected, Name),
    Overwrite(Expected, Name, u64),
    RootsStamp(Expected),
    Delete(Expected, Name),
    /// Answered with all ids of a subdir, in the bulk.
    Format1List(Expected, u8, bool),
    /// Succeeds where the calls that write honour a fence, which follows them in the head, and where
    /// `Overwrite` answers with the roots' stamp.
    Fences,
    /// Succeeds where the calls below are known.
    Format2,
    ReadOnce(Expected, Name, Vec<Range<u64>>),
    /// With the projection's rows, and the length of a stored row.
    Project(Expected, SegmentId, Vec<Vec<u8>>, u32),
    Stage(Expected, SegmentId),
    Publish(Expected, Vec<SegmentId>),
    List(Expected, Folder, Option<Bookmark>, bool),
    ListParts(Expected, u8),
    /// Answered with the seconds for which the far end keeps what is deleted or overwritten. Succeeds where the call below is known.
    Retention,
    Prove(Expected, SegmentId, Challenge),
}

impl Call {
    fn expected_by_write(&mut self) -> Option<&mut Expected> {
        match self {
            Call::Put(expected, ..)
            | Call::Overwrite(expected, ..)
            | Call::Delete(expected, ..)
            | Call::Publish(expected, ..) => Some(expected),
            _ => None,
        }
    }

    pub fn encode(mut self) -> Vec<u8> {
        let fence = self.expected_by_write().and_then(|expected| expected.fence);
        wire::encode(&(self, fence))
    }

    pub fn decode(mut head: &[u8]) -> io::Result<Call> {
        let mut call = Call::deserialize(&mut head)?;
        if let Some(expected) = call.expected_by_write().filter(|_| !head.is_empty()) {
            expected.fence = Option::deserialize(&mut head)?;
        }
        Ok(call)
    }
}

pub fn reply(outcome: io::Result<impl BorshSerialize>) -> Vec<u8> {
    wire::encode(
        &outcome
            .map_err(|error| (KINDS.iter().position(|&kind| kind == error.kind()).unwrap_or(0) as u8, reason(&error))),
    )
}

/// `None` if it is no reply.
pub fn parse_reply<T: BorshDeserialize>(head: &[u8]) -> Option<io::Result<T>> {
    let error = |(kind, text): (u8, String)| {
        io::Error::new(
            *KINDS.get(usize::from(kind)).unwrap_or(&KINDS[0]),
            crate::base::names::shown(text.chars().take(200).collect::<String>()),
        )
    };
    Some(wire::decode::<Result<T, (u8, String)>>(head).ok()?.map_err(error))
}

pub struct Frame {
    pub id: u32,
    pub head: Vec<u8>,
    pub bulk: Buffer,
}

pub fn write_frame(to: &mut impl Write, id: u32, head: &[u8], bulk: &[u8]) -> io::Result<()> {
    to.write_all(&[&wire::encode(&(id, head.len() as u32, bulk.len() as u32))[..], head].concat())?;
    bulk.chunks(STRIDE).try_for_each(|part| to.write_all(part).map(|()| progress::note()))
}

/// `most` says how many bulk bytes the frame with some id may have, if there may be such a frame.
pub fn read_frame(from: &mut impl Read, most: impl FnOnce(u32) -> Option<usize>) -> io::Result<Frame> {
    let mut lengths = [0; 12];
    from.read_exact(&mut lengths)?;
    let (id, head_len, bulk_len): (u32, u32, u32) = borsh::from_slice(&lengths)?;
    if head_len as usize > MAX_HEAD || most(id).is_none_or(|most| bulk_len as usize > most) {
        return Err(ErrorKind::InvalidData.into());
    }
    let (mut head, mut bulk) = (vec![0; head_len as usize], Buffer::new(bulk_len as usize));
    from.read_exact(&mut head)?;
    from.read_exact(&mut bulk).map(|()| Frame { id, head, bulk })
}
