//! Makes or copies shards, and stores them where they belong.

use std::cell::LazyCell;

use crate::backing::PATIENCE;
use crate::base::error::Result;
use crate::base::names::JsonPath;
use crate::base::sync::{Mutex, Rank};
use crate::code::{Role, Roles};
use crate::pool::{Descriptor, MemberId, Members, Presence, Staging};
use crate::repair;
use crate::repair::Traffic;
use crate::service::context::Context;

/// The bytes of shards in one step of a repair, which share their syncs.
pub const STEP_BYTES: u64 = 128 << 20;

/// Shards of one segment that were stored.
pub struct Made {
    pub copied: usize,
    pub rebuilt: usize,
}

/// Shards of one segment that have been staged.
struct Delivery {
    descriptor: Descriptor,
    destinations: Vec<(Role, MemberId)>,
    /// The roles whose shards were at hand.
    present: Roles,
    traffic: Traffic,
}

/// Shards that are stored together. Several threads may stage them.
pub struct Transfer<'a> {
    cx: &'a Context,
    staging: Mutex<Staging>,
    deliveries: Mutex<Vec<Delivery>>,
}

impl<'a> Transfer<'a> {
    pub fn new(cx: &'a Context) -> Transfer<'a> {
        let staging = Mutex::ranked(Rank::Staging, cx.pool().segments.staging_of_repairs());
        Transfer { cx, staging, deliveries: Mutex::default() }
    }

    /// Makes or copies shards, and starts to store them.
    pub fn stage(&self, descriptor: Descriptor, holders: Members, destinations: Vec<(Role, MemberId)>) {
        let Transfer { cx, staging, deliveries } = self;
        let (pool, mut traffic) = (cx.pool(), Traffic::default());
        let (stripe, present) =
            (pool.segments.stripe(descriptor.clone()), descriptor.roles_of(holders & pool.members.readable()));
        // A move counts only once it is committed. Until then a second could put another role in its place.
        let can_move = || pool.members.check_writable().is_ok() && cx.store().transactions.is_placed_as(&descriptor);
        let is_possible = |&&(role, member): &&(Role, MemberId)| descriptor.member(role) == member || can_move();
        let wanted: Roles = destinations.iter().filter(is_possible).map(|&(role, _)| role).collect();
        if !wanted.is_empty() {
            pool.commits.announce_mending();
        }
        let mut newcomers = Members::EMPTY;
        for roles in [wanted & present, wanted - present].into_iter().filter(|roles| !roles.is_empty()) {
            for (role, shard) in repair::rebuild(pool, &stripe, roles, present, &mut traffic) {
                let member =
                    destinations.iter().find(|destination| destination.0 == role).map(|destination| destination.1);
                if let Some(member) = member.filter(|&member| pool.members.writable().contains(member)) {
                    staging.lock().add(member, descriptor.id, shard, PATIENCE);
                    newcomers.insert(member);
                }
            }
        }
        count_flows(cx, &descriptor, &traffic, newcomers);
        deliveries.lock().push(Delivery { descriptor, destinations, present, traffic });
    }

    /// Returns the bytes stored.
    pub fn publish(self) -> u64 {
        let (cx, published, mut stored) = (self.cx, self.staging.into_inner().publish(), 0);
        for Delivery { descriptor, mut destinations, present, traffic } in self.deliveries.into_inner() {
            destinations.retain(|&(_, member)| published.shards.contains(&(member, descriptor.id)));
            let vacated = descriptor.members_of(destinations.iter().map(|&(role, _)| role).collect());
            let placed = (descriptor.members() - vacated) | destinations.iter().map(|&(_, member)| member).collect();
            if placed != descriptor.members() {
                cx.pool().members.note_placement(placed);
            }
            for &(role, member) in destinations.iter().filter(|&&(role, member)| descriptor.member(role) != member) {
                cx.store().transactions.place(descriptor.id, role, member);
                cx.pool().segments.undeleted.note(descriptor.member(role), &[descriptor.id]);
            }
            let copied = destinations.iter().filter(|&&(role, _)| present.contains(role)).count();
            stored += count_repair(cx, &descriptor, Made { copied, rebuilt: destinations.len() - copied }, &traffic);
        }
        stored
    }
}

/// Where each shard that is missing, or on its way out, has to go.
pub fn destinations(cx: &Context, descriptor: &Descriptor, holders: Members) -> Vec<(Role, MemberId)> {
    let (pool, roster) = (cx.pool(), cx.pool().members.roster());
    let usable = roster.active() & pool.members.writable();
    let mut vacant = usable - descriptor.members();
    let twin = descriptor.purpose.is_metadata().then(|| cx.store().commit_view().segment(descriptor.id.twin()));
    let with_twin = twin.and_then(Result::ok).flatten().map_or(Members::EMPTY, |twin| twin.members());
    let (sites, mut placed) = (LazyCell::new(|| pool.members.sites()), descriptor.members() & roster.active());
    let destination = |role: Role| {
        let member = descriptor.member(role);
        if roster.active().contains(member) {
            let is_due = (usable - holders).contains(member) && pool.segments.may_fill_a_gap(descriptor, member);
            return is_due.then_some((role, member));
        }
        let heirs =
            std::iter::successors(roster.heir_of(member), |&heir| roster.heir_of(heir)).take(roster.members.len());
        let roomiest_of = |members: Members| pool.segments.roomiest(members, descriptor.shard_len() as u64);
        let heir: Members = heirs.into_iter().find(|&heir| vacant.contains(heir)).into_iter().collect();
        // The sites that have the fewest of its shards come first.
        let on_sites_with =
            |shards: usize| vacant.iter().filter(|&other| sites.crowd(other, placed) == shards).collect();
        let choices =
            (0..=placed.len()).map(on_sites_with).flat_map(|some: Members| [some & heir, some - with_twin, some]);
        let target = choices.filter(|some| !some.is_empty()).find_map(roomiest_of)?;
        vacant.remove(target);
        placed.insert(target);
        Some((role, target))
    };
    descriptor.roles_of(descriptor.members()).iter().filter_map(destination).collect()
}

/// Lets members go that a lost segment names. A shard is copied if that can be done; the segment has no use for the
/// others. Only an absent member that may return is waited for.
pub fn move_a_lost_segment(cx: &Context, descriptor: &Descriptor, Presence { holders, answered }: Presence) {
    let (pool, store, roster) = (cx.pool(), cx.store(), cx.pool().members.roster());
    let mut moves = destinations(cx, descriptor, holders);
    let leavers = roster.leaving() - (roster.expected() - answered);
    moves.retain(|&(role, _)| leavers.contains(descriptor.member(role)));
    if moves.is_empty() || pool.members.check_writable().is_err() || !store.transactions.is_placed_as(descriptor) {
        return;
    }
    let (transfer, copies) =
        (Transfer::new(cx), moves.iter().filter(|(role, _)| holders.contains(descriptor.member(*role))));
    transfer.stage(descriptor.clone(), holders, copies.copied().collect());
    transfer.publish();
    moves.into_iter().for_each(|(role, member)| store.transactions.place(descriptor.id, role, member));
}

/// What a helper has given for several newcomers at once counts for each in equal parts.
pub fn count_flows(cx: &Context, descriptor: &Descriptor, traffic: &Traffic, newcomers: Members) {
    let path_of = |member: MemberId| {
        let backing = cx.pool().members.backings().into_iter().find(|backing| backing.id == member);
        JsonPath(backing.map(|backing| backing.path).unwrap_or_default())
    };
    let mut findings = cx.findings();
    for newcomer in newcomers.iter() {
        for (&role, bytes) in &traffic.sent {
            findings.last_repair.count_flow(
                [descriptor.member(role), newcomer],
                bytes / newcomers.len() as u64,
                path_of,
            );
        }
    }
}

/// Returns the bytes stored.
pub fn count_repair(cx: &Context, descriptor: &Descriptor, Made { copied, rebuilt }: Made, traffic: &Traffic) -> u64 {
    let (mut findings, len, shards) = (cx.findings(), descriptor.shard_len() as u64, (copied + rebuilt) as u64);
    if shards > 0 {
        findings.rounds.note_headway();
    }
    findings.scrub.count_repaired(shards);
    // Reed–Solomon too would copy a shard that is there, and would read k once for any number of others.
    let would_read = copied + if rebuilt > 0 { descriptor.params.k() } else { 0 };
    let reed_solomon = would_read as u64 * (len - descriptor.header_len() as u64);
    findings.work.count_traffic(shards * len, traffic, reed_solomon);
    if shards > 0 {
        findings.last_repair.count_stored(shards * len, traffic.read, reed_solomon);
    }
    shards * len
}
