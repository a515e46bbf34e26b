//! Which members take a new segment, and how much more the pool can take.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use crate::backing::{GIVE_UP, Space};
use crate::base::set::Small;
use crate::code::Params;
use crate::pool::members::Table;
use crate::pool::records::{Descriptor, MAX_MEMBERS, MemberId, Members, quorum};

/// Of the payload that would fit, this much does beside tags and padding.
const PACKING: f64 = 0.99;
/// For a shard's header, its padding, and the last block of its file.
const SHARD_SLACK: u64 = 16 << 10;
/// Repair may use half of a reserve. Half of this still takes the commit of a deletion, in any code.
const LEAST_RESERVE: u64 = 768 << 10;

/// Running accounts that keep members even over many segments.
pub struct Balance {
    /// Bytes that each is owed by its share of the free space.
    owed: [f64; MAX_MEMBERS],
    /// Bytes that each has taken in the first k roles. Those are the ones that reads use, and that
    /// `msr` repairs by transfer.
    leading: [u64; MAX_MEMBERS],
}

impl Default for Balance {
    fn default() -> Self {
        Self { owed: [0.0; MAX_MEMBERS], leading: [0; MAX_MEMBERS] }
    }
}

/// In payload bytes.
#[derive(Clone, Copy, Default)]
pub struct Room {
    /// What users may still write.
    pub free: u64,
    /// What is kept back, so that a full pool can still delete and compact.
    pub reserve: u64,
    /// How much of that is unused.
    pub reserve_left: u64,
}

/// How much of each of `spaces` stripes of `width` shards can fill. No member takes two shards of
/// a segment, so one that dwarfs the others cannot be filled.
pub fn fair_shares(spaces: &[u64], width: usize) -> Vec<u64> {
    let mut sorted = spaces.to_vec();
    sorted.sort_unstable_by_key(|&space| Reverse(space));
    let level_without = |capped: usize| {
        sorted.iter().skip(capped).map(|&space| u128::from(space)).sum::<u128>() / (width - capped) as u128
    };
    let level = (0..width).map(level_without).min().unwrap_or(0);
    spaces.iter().map(|&space| u128::from(space).min(level) as u64).collect()
}

/// What a backing of this size keeps back.
pub fn reserve_of(size: u64) -> u64 {
    let most = (size / 4).max(LEAST_RESERVE.min(size / 8 * 5));
    (size / 25).clamp(2 << 20, 1 << 30).min(most)
}

fn usable_space(space: &Space) -> u64 {
    space.free.saturating_sub(reserve_of(space.size))
}

/// The free space that `bytes` of shards call for. They may use half of the reserve.
pub fn space_needed(space: &Space, bytes: u64) -> u64 {
    bytes + reserve_of(space.size) / 2
}

fn takes(space: &Space, bytes: u64) -> bool {
    space.free > space_needed(space, bytes)
}

/// Whether `member` has room for `bytes` more of shards, as far as is known.
pub fn has_room_on(table: &Table, member: MemberId, bytes: u64) -> bool {
    // Members on one device share its space.
    table.spaces(table.roster().active() | Members::of(member)).get(&member).is_none_or(|space| takes(space, bytes))
}

impl Balance {
    /// The members for each role, going round the sites. Those not `available` are chosen only to make up the number, and those that hold
    /// the other copy, `taken`, only where the rest will not do.
    pub fn place(
        &mut self,
        table: &Table,
        params: Params,
        shard_len: u64,
        available: Members,
        taken: Members,
    ) -> Vec<MemberId> {
        let (active, n) = (table.roster().active(), params.n());
        let mut chosen: Vec<MemberId> = active.iter().collect();
        if chosen.len() > n {
            let spaces = table.spaces(active & available);
            self.share_out(&spaces, n, n as u64 * shard_len);
            let (sites, mut picked) = (table.sites(), Members::EMPTY);
            let rank = |member: MemberId, picked: Members| {
                let has_room = spaces.get(&member).is_some_and(|space| takes(space, shard_len));
                let fits = spaces.get(&member).is_some_and(|space| space.free >= shard_len + SHARD_SLACK);
                let (crowd, owed) = (sites.crowd(member, picked), self.owed[member.index()] as i64);
                (available.contains(member), has_room, fits, Reverse(crowd), !taken.contains(member), owed)
            };
            let pick_the_best = || {
                let best = (active - picked).iter().min_by_key(|&member| Reverse(rank(member, picked)))?;
                picked.insert(best);
                Some(best)
            };
            chosen = std::iter::from_fn(pick_the_best).take(n).collect();
            chosen.iter().for_each(|member| self.owed[member.index()] -= shard_len as f64);
        }
        chosen.sort_by_key(|member| self.leading[member.index()]);
        chosen.iter().take(params.k()).for_each(|member| self.leading[member.index()] += shard_len);
        chosen
    }

    /// Credits each member with its part of `bytes`.
    fn share_out(&mut self, spaces: &BTreeMap<MemberId, Space>, width: usize, bytes: u64) {
        let usable: Vec<u64> = spaces.values().map(|space| usable_space(space) + 1).collect();
        let shares = fair_shares(&usable, width.min(usable.len()));
        let total = shares.iter().sum::<u64>().max(1) as f64;
        for (member, share) in spaces.keys().zip(shares) {
            let owed = &mut self.owed[member.index()];
            *owed = (*owed + bytes as f64 * share as f64 / total).clamp(-64e6, 64e6);
        }
    }

    /// The one of `members` with the most free space, if that takes `bytes` more.
    pub fn roomiest(&mut self, table: &Table, members: Members, bytes: u64) -> Option<MemberId> {
        let spaces = table.spaces(table.roster().active());
        let candidates = spaces.into_iter().filter(|(member, space)| members.contains(*member) && takes(space, bytes));
        // Backings on one device tie, and then take turns.
        let (member, _) = candidates.max_by_key(|(member, space)| (space.free, self.owed[member.index()] as i64))?;
        self.owed[member.index()] -= bytes as f64;
        Some(member)
    }
}

pub fn room(table: &Table) -> Room {
    let (params, spaces) = (table.roster().params, table.spaces(table.roster().active() & table.readable(GIVE_UP)));
    // Absent members are assumed to have as much room as the others.
    let width = params.n().min(spaces.len());
    let payload = |bytes: fn(&Space) -> u64| {
        let shares = fair_shares(&spaces.values().map(bytes).collect::<Vec<u64>>(), width);
        let for_each_role = shares.iter().sum::<u64>() as f64 / width.max(1) as f64;
        (for_each_role * params.n() as f64 / params.overhead() * PACKING) as u64
    };
    Room {
        free: payload(usable_space),
        reserve: payload(|space| reserve_of(space.size)),
        reserve_left: payload(|space| reserve_of(space.size).min(space.free)),
    }
}

/// The members that take writes, each with its free bytes, the roomiest first.
fn by_room(table: &Table) -> Vec<(MemberId, u64)> {
    let spaces = table.spaces(table.roster().active() & table.writable(GIVE_UP));
    let mut members: Vec<(MemberId, u64)> = spaces.into_iter().map(|(member, space)| (member, space.free)).collect();
    members.sort_by_key(|&(_, free)| Reverse(free));
    members
}

/// The payload whose shards fit into `free` bytes each.
fn payload_for(free: u64, params: Params) -> u64 {
    (free.saturating_sub(SHARD_SLACK) as f64 * params.n() as f64 / params.overhead() * PACKING) as u64
}

/// The largest payload that [fits everywhere](super::Fit::Everywhere), with the help of the reserve.
pub fn room_for_a_copy(table: &Table) -> u64 {
    let params = table.roster().params;
    let is_needed = |&(rank, (member, _)): &(usize, (MemberId, u64))| {
        rank < quorum(params.n(), params.k()) || !table.is_behind(member)
    };
    let needed = by_room(table).into_iter().take(params.n()).enumerate().filter(is_needed);
    payload_for(needed.map(|(_, (_, free))| free).min().unwrap_or(0), params)
}

/// The free bytes of the members that take writes, as they are or would be after some copying.
#[derive(Clone)]
pub struct QuorumRoom {
    params: Params,
    shards_needed: usize,
    /// The first n were the roomiest at the start. A member that would overflow has less than none.
    free: Vec<(MemberId, i64)>,
}

impl QuorumRoom {
    pub(super) fn of(table: &Table) -> QuorumRoom {
        let (params, free) = (table.roster().params, by_room(table).into_iter());
        let free = free.map(|(member, free)| (member, free.try_into().unwrap_or(i64::MAX))).collect();
        QuorumRoom { params, shards_needed: table.shards_needed(params), free }
    }

    pub fn params(&self) -> Params {
        self.params
    }

    /// The largest payload for which enough members have room that it counts, with the help of the reserve.
    pub fn payload(&self) -> u64 {
        let mut free: Vec<u64> = self.free.iter().map(|&(_, free)| free.max(0) as u64).collect();
        free.sort_unstable_by_key(|&free| Reverse(free));
        payload_for(free.get(self.shards_needed - 1).copied().unwrap_or(0), self.params)
    }

    /// A new segment of so many bytes goes to the roomiest members, as it does in a pool that is short of room.
    pub fn add(&mut self, payload: u64) {
        let shard = (payload as f64 * self.params.overhead() / self.params.n() as f64) as i64;
        self.free.iter_mut().take(self.params.n()).for_each(|(_, free)| *free -= shard);
    }

    pub fn remove(&mut self, segment: &Descriptor) {
        for (_, free) in self.free.iter_mut().filter(|(member, _)| segment.members().contains(*member)) {
            *free = free.saturating_add(segment.shard_len() as i64);
        }
    }
}

/// The payload that stripes of `params` put on empty backings of these sizes.
pub fn usable_bytes(sizes: &[u64], params: Params) -> u64 {
    let spaces: Vec<u64> = sizes.iter().map(|&size| size - reserve_of(size)).collect();
    let shard_bytes: f64 = fair_shares(&spaces, params.n()).iter().map(|&share| share as f64).sum();
    (shard_bytes / params.overhead() * PACKING) as u64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn half_the_reserve_of_a_backing_of_one_mib_takes_a_deletion() {
        assert_eq!([1, 2, 3, 4, 64].map(|mib| reserve_of(mib << 20) >> 10), [640, 768, 768, 1024, 2621]);
        // Both copies of its four leaves and two more pages, and a quarter to spare.
        assert!(payload_for(reserve_of(1 << 20) / 2, Params::MIRROR) / 4 * 3 > 2 * 6 * (16 << 10));
    }

    #[test]
    fn a_member_that_dwarfs_the_others_is_filled_only_as_far_as_they_allow() {
        assert_eq!(fair_shares(&[100, 100, 200, 200, 200, 400], 4), [100, 100, 200, 200, 200, 266]);
        assert_eq!(fair_shares(&[5, 9, 7], 3), [5, 5, 5]);
    }
}
