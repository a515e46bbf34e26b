//! Whether the data fits: in another code, or on fewer backings.

use std::collections::BTreeMap;

use super::context::Context;
use crate::backing::SegmentId;
use crate::base::error::Result;
use crate::code;
use crate::code::{FAMILIES, Params};
use crate::pool::{MemberId, Members, Pool, fair_shares, reserve_of};
use crate::store::CommitView;

const BATCH: usize = 512;

/// In shard bytes.
#[derive(Clone, Copy)]
pub struct Fit {
    pub needed: u64,
    pub available: u64,
}

impl Fit {
    fn of(used: u64, params: Params, sizes: &[u64]) -> Fit {
        let width = params.n().min(sizes.len());
        let shares: f64 = fair_shares(sizes, width).iter().map(|&share| share as f64).sum();
        let available = shares * params.n() as f64 / width.max(1) as f64;
        Fit { needed: (used as f64 * params.overhead() * 1.01) as u64, available: available as u64 }
    }

    pub fn fits(self) -> bool {
        self.needed <= self.available
    }
}

/// What each of `members` could hold of this pool, were it emptied of it. Backings on one device
/// share evenly.
pub fn capacities(pool: &Pool, view: &CommitView, members: Members) -> BTreeMap<MemberId, u64> {
    let (spaces, holders) = (pool.members.spaces(members), pool.members.spaces(pool.members.roster().holders()));
    let mut capacities = BTreeMap::new();
    for (&member, space) in &spaces {
        let neighbours = holders.iter().filter(|(_, other)| other.device == space.device);
        let held: u64 = neighbours.map(|(&neighbour, _)| view.bytes_on(neighbour)).sum();
        let sharers = spaces.values().filter(|other| other.device == space.device).count() as u64;
        capacities.insert(member, (held / sharers + space.free).saturating_sub(reserve_of(space.size)));
    }
    capacities
}

/// What each backing holds is known as of the last commit, and its free space as of the last probe.
pub fn measure_space(cx: &Context) -> Result<()> {
    let store = cx.store();
    store.commit()?;
    store.deleter.outlast_readers();
    store.deleter.delete_dead_briefly();
    cx.pool().recheck();
    Ok(())
}

fn sizes_of(cx: &Context, members: Members) -> Vec<u64> {
    capacities(cx.pool(), &cx.store().commit_view(), members).into_values().collect()
}

/// The live data in a code, against what `members` can hold of such stripes.
pub fn fit(cx: &Context, params: Params, members: Members) -> Fit {
    let (store, unpacks) = (cx.store(), cx.pool().members.roster().gives_up_compression_for(params));
    let used = if unpacks { store.transactions.logical_bytes() } else { store.transactions.used_bytes() };
    Fit::of(used, params, &sizes_of(cx, members))
}

/// The other code that lets the pool do with `members`, keeps its secrecy, and changes its tolerance least.
pub fn code_for(cx: &Context, members: Members) -> Option<Params> {
    let (now, used, sizes) = (cx.pool().members.params(), cx.store().transactions.used_bytes(), sizes_of(cx, members));
    let fits = |params: Params| Fit::of(used, params, &sizes).fits();
    let (liars, mut options) = (cx.pool().settings().liars, Vec::new());
    for n in Params::MIN_N as u8..=members.len() as u8 {
        for k in 2..n {
            let families =
                FAMILIES.into_iter().filter(|&family| !now.family.is_weakly_secret() || family == now.family);
            options.extend(families.filter_map(|family| code::check(Params { family, n, k, d: n - 1, ..now }).ok()));
        }
    }
    options.extend(
        (members.len() == Params::MIRROR.n() && !now.is_secret())
            .then_some(Params::MIRROR)
            .filter(|&mirror| mirror != now),
    );
    options.sort_by_key(|params| {
        let overhead = (params.overhead() * 100.0) as u64;
        (params.can_lose().abs_diff(now.can_lose()), params.family != now.family, overhead)
    });
    options.into_iter().find(|&params| params != now && params.locatable(params.n()) >= liars && fits(params))
}

/// The bytes of `member` for which `others` have no room. A shard can only go to a backing that has
/// none of its segment, so the sum of the free space does not tell.
pub fn bytes_without_room(cx: &Context, member: MemberId, others: Members) -> Result<u64> {
    let view = cx.store().commit_view();
    let spaces = cx.pool().members.spaces(others).into_iter();
    let mut room: Vec<(MemberId, u64)> =
        spaces.map(|(other, space)| (other, space.free.saturating_sub(reserve_of(space.size)))).collect();
    if room.iter().all(|&(_, free)| free >= view.bytes_on(member)) {
        return Ok(0);
    }
    let (mut from, mut homeless) = (Some(SegmentId::FIRST), 0);
    while let Some(start) = from {
        let batch = view.segments(start, None, BATCH)?;
        for descriptor in batch.iter().filter(|descriptor| descriptor.members().contains(member)) {
            let len = (descriptor.shard_len() as u64).next_multiple_of(4096);
            let candidates = room.iter_mut().filter(|(other, _)| !descriptor.members().contains(*other));
            match candidates.max_by_key(|(_, free)| *free) {
                Some((_, free)) if *free >= len => *free -= len,
                _ => homeless += len,
            }
        }
        from = batch.get(BATCH - 1).and_then(|last| last.id.next());
    }
    Ok(homeless)
}
