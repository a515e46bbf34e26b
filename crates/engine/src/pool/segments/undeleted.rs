//! Shards that members may still hold, though nothing needs them there.

use std::collections::BTreeMap;

use crate::base::sync::Mutex;

use crate::backing::SegmentId;
use crate::pool::records::{MemberId, Members};

/// Past this many for one member, a comparison has to find them.
const MAX_KNOWN: usize = 1 << 17;

#[derive(Default)]
pub struct Missed {
    pub known: Vec<SegmentId>,
    /// From here on there may be others.
    pub unknown_from: Option<SegmentId>,
}

#[derive(Default)]
pub struct Undeleted(Mutex<BTreeMap<MemberId, Missed>>);

impl Undeleted {
    pub fn note(&self, member: MemberId, ids: &[SegmentId]) {
        let mut all = self.0.lock();
        let missed = all.entry(member).or_default();
        if missed.known.len() < MAX_KNOWN {
            missed.known.extend(ids);
        } else {
            missed.unknown_from = ids.iter().copied().chain(missed.unknown_from).min();
        }
    }

    /// They have gone after all. Otherwise a drive that is always late would get the same ones first, for ever.
    pub fn forget(&self, member: MemberId, ids: &[SegmentId]) {
        let mut all = self.0.lock();
        if let Some(missed) = all.get_mut(&member) {
            missed.known.retain(|id| !ids.contains(id));
            if missed.known.is_empty() && missed.unknown_from.is_none() {
                all.remove(&member);
            }
        }
    }

    /// A comparison has gone past `from` without `member`.
    pub fn note_unknown(&self, member: MemberId, from: SegmentId) {
        let mut all = self.0.lock();
        let unknown_from = &mut all.entry(member).or_default().unknown_from;
        *unknown_from = Some(unknown_from.map_or(from, |known| known.min(from)));
    }

    pub fn is_on_any(&self, members: Members) -> bool {
        self.0.lock().keys().any(|&member| members.contains(member))
    }

    /// They may be needed again by now, so the ledger has to be asked before they go.
    pub fn take(&self, member: MemberId) -> Missed {
        self.0.lock().remove(&member).unwrap_or_default()
    }
}
