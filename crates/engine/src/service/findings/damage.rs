//! The segments that an examination could neither make whole, nor replace, nor record as lost.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::backing::SegmentId;
use crate::pool::Members;

#[derive(Clone)]
pub struct Damage {
    /// The copy that the trees name.
    pub named_as: SegmentId,
    pub k: usize,
    /// The members whose shards are right.
    pub good: Members,
    /// The parts of its payload that no copy has, if something live lies there.
    pub lost: Vec<Range<u64>>,
    pub is_metadata: bool,
    /// The retry in which it was examined, and who could be read and written at some time in that.
    pub retry: u64,
    pub readable: Members,
    pub writable: Members,
}

#[derive(Default)]
pub struct DamagedSegments(BTreeMap<SegmentId, Damage>);

impl DamagedSegments {
    pub fn get(&self, id: SegmentId) -> Option<&Damage> {
        self.0.get(&id)
    }

    pub fn iter(&self) -> impl Iterator<Item = (SegmentId, &Damage)> {
        self.0.iter().map(|(&id, damage)| (id, damage))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn note(&mut self, id: SegmentId, damage: Damage) {
        self.0.insert(id, damage);
    }

    /// Says whether it was known as damaged.
    pub fn forget(&mut self, id: SegmentId) -> bool {
        self.0.remove(&id).is_some()
    }

    pub fn has_loss(&self) -> bool {
        self.0.values().any(|damage| !damage.lost.is_empty())
    }

    pub fn has_lost_metadata(&self) -> bool {
        self.0.values().any(|damage| damage.is_metadata && !damage.lost.is_empty())
    }
}
