//! One repair, from its first shard until the pool has nothing more to rebuild or move.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::base::names::JsonPath;
use crate::pool::MemberId;

/// What one helper has given for the shards of one newcomer.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Flow {
    pub from: JsonPath,
    pub to: JsonPath,
    pub bytes: u64,
}

/// Part of `status --json`. Scripts depend on these names.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct RepairRun {
    pub has_ended: bool,
    pub bytes_rebuilt: u64,
    pub bytes_read: u64,
    pub bytes_reed_solomon: u64,
    pub flows: Vec<Flow>,
}

/// The repair that is under way, or else the last.
#[derive(Default)]
pub struct LastRepair {
    run: Option<RepairRun>,
    /// For a helper and a newcomer, their place among the run's flows.
    places: BTreeMap<[MemberId; 2], usize>,
}

impl LastRepair {
    pub fn get(&self) -> Option<&RepairRun> {
        self.run.as_ref()
    }

    fn under_way(&mut self) -> &mut RepairRun {
        if self.run.as_ref().is_some_and(|run| run.has_ended) {
            *self = LastRepair::default();
        }
        self.run.get_or_insert_default()
    }

    /// Paths are kept, since a helper may have left the pool by the end.
    pub fn count_flow(&mut self, pair: [MemberId; 2], bytes: u64, path_of: impl Fn(MemberId) -> JsonPath) {
        let next = self.under_way().flows.len();
        let place = *self.places.entry(pair).or_insert(next);
        let flows = &mut self.under_way().flows;
        if place == next {
            flows.push(Flow { from: path_of(pair[0]), to: path_of(pair[1]), bytes: 0 });
        }
        flows[place].bytes += bytes;
    }

    pub fn count_stored(&mut self, rebuilt: u64, read: u64, reed_solomon: u64) {
        let run = self.under_way();
        run.bytes_rebuilt += rebuilt;
        run.bytes_read += read;
        run.bytes_reed_solomon += reed_solomon;
    }

    /// Returns the repair that this has ended, if one was under way.
    pub fn end(&mut self) -> Option<RepairRun> {
        let run = self.run.as_mut().filter(|run| !run.has_ended)?;
        run.has_ended = true;
        Some(run.clone())
    }
}
