//! Which members take a new segment, and how much more the pool can take.

use std::cmp::Reverse;

use super::Pool;
use super::roster::{MAX_MEMBERS, MemberId, Members};
use super::state::State;
use crate::backing::{GIVE_UP, Space};
use crate::base::set::Small;
use crate::code::Params;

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
    (size / 25).clamp(2 << 20, 1 << 30).min(size / 4)
}

impl State {
    /// Each present member's part of its device.
    fn spaces(&self, members: Members) -> Vec<(MemberId, Space)> {
        let space =
            |member: MemberId| Some((member, self.sites[self.seated(member)?.1.site].sighting.as_ref().ok()?.space));
        let whole: Vec<(MemberId, Space)> = members.iter().filter_map(space).collect();
        let part = |&(member, space): &(MemberId, Space)| {
            let sharers = whole.iter().filter(|other| other.1.device == space.device).count() as u64;
            (member, Space { size: space.size / sharers, free: space.free / sharers, ..space })
        };
        whole.iter().map(part).collect()
    }

    /// Keeps the free space right between two probes.
    pub fn spend(&mut self, site: usize, bytes: u64) {
        let Ok(device) = self.sites[site].sighting.as_ref().map(|seen| seen.space.device) else { return };
        for site in &mut self.sites {
            if site.sighting.as_ref().is_ok_and(|seen| seen.space.device == device) {
                let before = site.spent;
                site.spent += u128::from(bytes);
                site.charge_since(before);
            }
        }
    }

    /// The members for each role. Those not `available` are chosen only to make up the number.
    pub fn place(&mut self, params: Params, shard_len: u64, available: Members) -> Vec<MemberId> {
        let (active, n) = (self.roster.active(), params.n());
        let mut chosen: Vec<MemberId> = active.iter().collect();
        if chosen.len() > n {
            let spaces = self.spaces(active & available);
            let usable: Vec<u64> =
                spaces.iter().map(|(_, space)| space.free.saturating_sub(reserve_of(space.size)) + 1).collect();
            let shares = fair_shares(&usable, n.min(usable.len()));
            let total = shares.iter().sum::<u64>().max(1) as f64;
            let mut roomy = Members::EMPTY;
            for ((member, space), share) in spaces.into_iter().zip(shares) {
                let owed = &mut self.balance.owed[member.index()];
                *owed = (*owed + (n as u64 * shard_len) as f64 * share as f64 / total).clamp(-64e6, 64e6);
                roomy = roomy
                    | if space.free > shard_len + reserve_of(space.size) / 2 {
                        Members::of(member)
                    } else {
                        Members::EMPTY
                    };
            }
            let rank = |member: MemberId| {
                (available.contains(member), roomy.contains(member), self.balance.owed[member.index()] as i64)
            };
            chosen.sort_by_key(|&member| Reverse(rank(member)));
            chosen.truncate(n);
            chosen.iter().for_each(|member| self.balance.owed[member.index()] -= shard_len as f64);
        }
        chosen.sort_by_key(|member| self.balance.leading[member.index()]);
        chosen.iter().take(params.k()).for_each(|member| self.balance.leading[member.index()] += shard_len);
        chosen
    }
}

impl Pool {
    pub fn room(&self) -> Room {
        let state = self.state.lock();
        let params = state.roster.params;
        let spaces = state.spaces(state.roster.active() & state.readable(GIVE_UP));
        drop(state);
        // Absent members are assumed to have as much room as the others.
        let width = params.n().min(spaces.len());
        let payload = |bytes: &dyn Fn(Space) -> u64| {
            let shares = fair_shares(&spaces.iter().map(|&(_, space)| bytes(space)).collect::<Vec<u64>>(), width);
            (shares.iter().sum::<u64>() as f64 / width.max(1) as f64 * params.n() as f64 / params.overhead() * 0.99)
                as u64
        };
        Room {
            free: payload(&|space| space.free.saturating_sub(reserve_of(space.size))),
            reserve: payload(&|space| reserve_of(space.size)),
        }
    }

    /// The one of `members` with the most free space, if that takes `bytes` more.
    pub fn roomiest(&self, members: Members, bytes: u64) -> Option<MemberId> {
        let mut state = self.state.lock();
        let spaces = state.spaces(state.roster.active());
        let fits = |(member, space): &(MemberId, Space)| {
            members.contains(*member) && space.free > bytes + reserve_of(space.size) / 2
        };
        // Backings on one device tie, and then take turns.
        let (member, _) = spaces
            .into_iter()
            .filter(fits)
            .max_by_key(|(member, space)| (space.free, state.balance.owed[member.index()] as i64))?;
        state.balance.owed[member.index()] -= bytes as f64;
        Some(member)
    }

    /// Each present member's part of its device, were `members` all that use it.
    pub fn spaces(&self, members: Members) -> Vec<(MemberId, Space)> {
        self.state.lock().spaces(members)
    }

    /// The payload that stripes of `params` put on empty backings of these sizes.
    pub fn usable(sizes: &[u64], params: Params) -> u64 {
        let spaces: Vec<u64> = sizes.iter().map(|&size| size - reserve_of(size)).collect();
        (fair_shares(&spaces, params.n()).iter().map(|&share| share as f64).sum::<f64>() / params.overhead() * 0.99)
            as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_member_that_dwarfs_the_others_is_filled_only_as_far_as_they_allow() {
        assert_eq!(fair_shares(&[100, 100, 200, 200, 200, 400], 4), [100, 100, 200, 200, 200, 266]);
        assert_eq!(fair_shares(&[5, 9, 7], 3), [5, 5, 5]);
    }
}
