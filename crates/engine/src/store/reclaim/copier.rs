//! Copies live bytes into new segments. They keep their addresses, and their owners where those are known.

use crate::base::error::Result;
use crate::code::Params;
use crate::pool::{Compression, Descriptor, Fit, Payload, Pool, Purpose, Staging};
use crate::store::ledger::Fresh;
use crate::store::records::{Kind, Piece, Summary};
use crate::store::segment_size::largest_segment;

const STAYS_PACKED: usize = 2;

/// A segment that is being filled.
#[derive(Default)]
struct Copy {
    payload: Vec<u8>,
    summary: Summary,
}

pub struct Copier<'a> {
    pool: &'a Pool,
    opening: u64,
    params: Params,
    /// The payload of a full segment of each kind.
    capacity: [usize; 2],
    /// One segment for each kind, and then one for data that has to stay compressed.
    open: [Copy; 3],
    compression: Compression,
    /// What was compressed stays so, though the pool no longer compresses. Otherwise making room could take room.
    keeps_packed: bool,
    is_source_packed: bool,
    fit: Fit,
    staging: Staging,
    staged: Vec<Fresh>,
}

impl<'a> Copier<'a> {
    pub fn new(pool: &'a Pool, opening: u64, fit: Fit) -> Copier<'a> {
        let (roster, staging) = (pool.members.roster(), pool.segments.staging_of_new_segments());
        let params = roster.params;
        Copier {
            pool,
            opening,
            params,
            capacity: [Kind::Data, Kind::Pages].map(|kind| largest_segment(pool, params, kind)),
            open: Default::default(),
            compression: roster.compression,
            keeps_packed: roster.compression == Compression::Off
                && (roster.chores.repack_below.is_none() || pool.segments.room().free == 0),
            is_source_packed: false,
            fit,
            staging,
            staged: Vec::new(),
        }
    }

    /// The next pieces come from the segment `source`.
    pub fn take_from(&mut self, source: &Descriptor) {
        self.is_source_packed = source.is_packed;
    }

    pub fn add(&mut self, mut piece: Piece, mut bytes: &[u8]) -> Result<()> {
        let kind = Kind::of(piece.span);
        let slot = if self.keeps_packed && self.is_source_packed { STAYS_PACKED } else { kind as usize };
        while !bytes.is_empty() {
            let Copy { payload, summary } = &mut self.open[slot];
            // The summary comes on top, so that a segment which was full fits one again.
            let room = self.capacity[kind as usize] - payload.len();
            let part = bytes.split_off(..bytes.len().min(room)).unwrap_or_default();
            payload.extend_from_slice(part);
            summary.push(piece.part(0, part.len() as u64));
            piece = piece.part(part.len() as u64, bytes.len() as u64);
            if part.len() == room || Summary::len_of(summary.pieces.len()) >= self.capacity[kind as usize] {
                self.stage(slot)?;
            }
        }
        Ok(())
    }

    fn stage(&mut self, slot: usize) -> Result<()> {
        let Copy { mut payload, mut summary } = std::mem::take(&mut self.open[slot]);
        if payload.is_empty() {
            return Ok(());
        }
        summary.opening = self.opening;
        payload.extend(summary.encode());
        let (purpose, compression) = match slot {
            STAYS_PACKED => (Purpose::Data, Compression::USUAL),
            _ if slot == Kind::Data as usize => (Purpose::Data, self.compression),
            _ => (Purpose::Pages, Compression::Off),
        };
        let pool = self.pool;
        let reservation = pool.segments.reserve();
        let copies = pool.stage(
            &mut self.staging,
            &reservation,
            Payload { params: self.params, purpose, bytes: &payload, compression },
        )?;
        self.staged.push(Fresh::new(copies, summary.spans(), reservation));
        Ok(())
    }

    /// Forgets and deletes all that has been copied so far.
    pub fn abandon(&mut self) {
        self.open = Default::default();
        let staging = std::mem::replace(&mut self.staging, self.pool.segments.staging_of_new_segments());
        self.pool.segments.delete(self.staged.iter().flat_map(|fresh| fresh.segment.shards()));
        drop(staging);
        self.staged.clear();
    }

    /// Makes the copies durable, and hands them over. After an error they have to be [abandoned](Self::abandon).
    pub fn publish(&mut self) -> Result<Vec<Fresh>> {
        (0..self.open.len()).try_for_each(|slot| self.stage(slot))?;
        let staging = std::mem::replace(&mut self.staging, self.pool.segments.staging_of_new_segments());
        let copies: Vec<&Descriptor> = self.staged.iter().flat_map(|fresh| fresh.segment.descriptors()).collect();
        self.pool.segments.publish(staging, &copies, self.fit)?;
        Ok(std::mem::take(&mut self.staged))
    }
}
