//! Changes of a member's duty. Each edits the roster, and takes effect with the next commit;
//! `service` then moves the shards.

use std::time::Duration;

use super::sites::Sites;
use super::table::Table;
use crate::backing::{PATIENCE, SegmentId};
use crate::base::error::{Error, Result};
use crate::code::Params;
use crate::pool::records::{Detour, Duty, MemberId, Members};

/// A drive that is here but does not work gets at least this long, since it may be spinning up.
const FAILING_GRACE: Duration = Duration::from_secs(120);
const REMEMBERED_REMOVALS: usize = 64;

/// When a member that is down is replaced.
#[derive(Clone, Copy, PartialEq)]
pub enum Replace {
    After(Duration),
    /// The owner says so, which also forms a quorum where there is none.
    Now,
}

fn set_duty(table: &mut Table, member: MemberId, duty: Duty) {
    if table.kept_copies().contains(member) {
        // What it has kept is left over, once it is back at work.
        table.doubt_from(SegmentId::FIRST);
    }
    table.change_roster().members.entry(member).and_modify(|entry| entry.duty = duty);
    if duty == Duty::Active {
        set_detour(table, member, Detour::None);
    }
}

fn set_detour(table: &mut Table, member: MemberId, detour: Detour) {
    table.roster_mut().members.entry(member).and_modify(|entry| entry.detour = detour);
}

pub fn dismiss(table: &mut Table, members: Members) {
    for member in members.iter() {
        let roster = table.change_roster();
        let forgotten = (roster.removed.len() + 1).saturating_sub(REMEMBERED_REMOVALS);
        roster.removed.drain(..forgotten);
        roster.removed.extend(roster.members.remove(&member).map(|entry| entry.backing));
    }
    table.set_dismissing(Members::EMPTY);
    table.identify();
}

fn hand_over(table: &mut Table, member: MemberId, heir: Option<MemberId>, then_spare: bool) {
    set_duty(table, member, Duty::Leaving { heir, then_spare });
    if let Some(heir) = heir {
        set_duty(table, heir, Duty::Active);
    }
}

pub fn activate(table: &mut Table, member: MemberId) -> Result<()> {
    if table.roster().active().len() >= Params::MAX_N {
        return Err(Error::Usage(format!(
            "a pool has at most {} backings besides its spares\n`regenfs replace` swaps one for a larger.",
            Params::MAX_N
        )));
    }
    set_duty(table, member, Duty::Active);
    table.roster_mut().chores.rebalance = true;
    Ok(())
}

pub fn retire(table: &mut Table, member: MemberId, heir: Option<MemberId>) -> Result<()> {
    let roster = table.roster();
    if roster.active().contains(member) && heir.is_none() && roster.active().len() <= roster.params.n() {
        return Err(Error::Usage(
            "the pool's stripes are too wide to do without that backing\nTry again, to see the reshape that narrows them.".into(),
        ));
    }
    // The watcher may have put it to work since it was enlisted.
    let is_free = |heir: MemberId| roster.spares().contains(heir) || roster.heir_of(member) == Some(heir);
    if let Some(heir) = heir.filter(|&heir| !is_free(heir)) {
        return Err(Error::Failed(format!(
            "{} has just taken the place of a missing backing\nGive another, empty directory.",
            table.name_of(heir)
        )));
    }
    if roster.spares().contains(member) {
        dismiss(table, Members::of(member));
        return Ok(());
    }
    // As a member that is leaving for good, it would be emptied.
    if table.kept_copies().contains(member) {
        return Err(Error::Failed(format!(
            "the backing that takes the place of {} is still being rebuilt\nTry again when `regenfs status` shows it as a spare. Nothing was changed.",
            table.name_of(member)
        )));
    }
    // Without a quorum, only the owner can know that the absent backings are not at work elsewhere.
    if heir.is_some() && !table.has_quorum() {
        table.waive_former_voters();
    }
    hand_over(table, member, heir, false);
    Ok(())
}

fn is_due(table: &Table, member: MemberId, when: Replace) -> bool {
    let Some(down_for) = table.health(member).and_then(|health| health.down_for()) else { return false };
    let Replace::After(time) = when else { return true };
    let place = &table.roster().members[&member].place;
    let stalls = table.locations().iter().any(|location| location.is_at(place) && location.drive().is_stalled());
    down_for >= if table.handle(member).is_some() || stalls { time.max(FAILING_GRACE) } else { time }
}

/// Replaces the members that are down. One that was not listed may be well, and stays unless it is `gone`.
pub fn engage_spares(table: &mut Table, when: Replace, gone: Members) {
    let can_rebuild = (table.readable(PATIENCE) & table.roster().holders()).len() >= table.roster().params.k();
    let is_forced = !table.has_quorum();
    if table.is_outdated() || !can_rebuild || (is_forced && when != Replace::Now) {
        return;
    }
    for member in table.roster().active().iter() {
        if !is_due(table, member, when) || (table.location_of(member).is_none() && !gone.contains(member)) {
            continue;
        }
        let (roster, writable) = (table.roster(), table.writable(PATIENCE));
        let spares = roster.with_duty(|duty| matches!(duty, Duty::Spare | Duty::Leaving { then_spare: true, .. }));
        let sites = table.sites();
        let (own_site, active) = (sites.of(member).1, roster.active());
        let heir =
            (spares & writable).iter().min_by_key(|&spare| (!own_site.contains(spare), sites.crowd(spare, active)));
        let others_suffice = ((roster.active() - Members::of(member)) & writable).len() >= roster.params.n();
        if heir.is_some() || (others_suffice && !is_forced) {
            let target = heir.map_or("the other backings".to_owned(), |heir| table.name_of(heir));
            log::warn!("rebuilding {} onto {target}", table.name_of(member));
            let stood_in = roster.on_detour(Detour::StandIn).contains(member);
            let leaves_its_site = heir.map_or(!(active - own_site).is_empty(), |heir| !own_site.contains(heir));
            hand_over(table, member, heir, true);
            set_detour(table, member, if leaves_its_site { Detour::Displaced } else { Detour::None });
            heir.filter(|_| leaves_its_site || stood_in).inspect(|&heir| set_detour(table, heir, Detour::StandIn));
            if is_forced {
                table.waive_former_voters();
            }
        }
    }
}

/// For each of the `returned` members, the stand-in that would make way for it, if one is left.
fn relief(table: &Table, sites: &Sites, returned: Members) -> Vec<(MemberId, Option<MemberId>)> {
    let mut active = table.roster().active();
    let relieve = |member: MemberId| {
        let stand_ins = (table.roster().on_detour(Detour::StandIn) & active) - sites.of(member).1;
        let stand_in = stand_ins.iter().max_by_key(|&other| sites.crowd(other, active));
        active = (active | Members::of(member)) - stand_in.into_iter().collect();
        (member, stand_in)
    };
    returned.iter().map(relieve).collect()
}

/// How many sites a whole pool could lose if the `returned` members had their places back.
pub fn can_lose_sites_with(table: &Table, returned: Members) -> usize {
    let (sites, params) = (table.sites(), table.roster().params);
    let relieved = relief(table, &sites, returned).into_iter().filter_map(|(_, stand_in)| stand_in).collect();
    sites.spread((table.roster().active() | returned) - relieved).evenest(params.n()).can_lose(params.can_lose())
}

/// Gives displaced members that have returned their places back, if the pool can then lose more sites.
pub fn take_back_the_displaced(table: &mut Table) {
    let roster = table.roster();
    let displaced = roster.on_detour(Detour::Displaced) & roster.spares();
    if displaced.is_empty() {
        return;
    }
    let (writable, intact) = (
        table.writable(PATIENCE),
        table.members_that(|health, handle| handle.is_set_up && health.write_error().is_none()),
    );
    let returned = displaced & (writable | (table.kept_copies() & intact & table.readable(PATIENCE)));
    let is_calm = roster.leaving().is_empty()
        && (roster.active() - writable).is_empty()
        && (table.former_voters() - roster.active()).is_empty()
        && roster.active().len() + returned.len() <= Params::MAX_N
        && !roster.frees_nothing()
        && table.can_store()
        && !table.is_outdated();
    if !is_calm || can_lose_sites_with(table, returned) <= can_lose_sites_with(table, Members::EMPTY) {
        return;
    }
    for (member, stand_in) in relief(table, &table.sites(), returned) {
        log::warn!("{} is back, so shards move back to its site", table.name_of(member));
        set_duty(table, member, Duty::Active);
        match stand_in {
            Some(stand_in) => {
                hand_over(table, stand_in, Some(member), true);
                set_detour(table, stand_in, Detour::Relieved);
            }
            None => table.roster_mut().chores.rebalance = true,
        }
    }
}

/// A new drive on the same machine is taken to be on the site of the old. One for a displaced member is to get its place back.
pub fn pass_on_the_site(table: &mut Table, member: MemberId, heir: MemberId) {
    let Some([old, new]) =
        table.roster().members.get(&member).zip(table.roster().members.get(&heir)).map(<[_; 2]>::from)
    else {
        return;
    };
    let inherits = new.site.is_empty() && table.own_site(member) == table.own_site(heir);
    let (site, detour) = (if inherits { &old.site } else { &new.site }.clone(), old.detour);
    table.roster_mut().members.entry(heir).and_modify(|entry| entry.site = site);
    if detour == Detour::Displaced {
        set_detour(table, heir, detour);
    }
}

pub fn shrink_by_force(table: &mut Table, params: Params) -> Result<()> {
    let present = table.roster().active() & table.writable(PATIENCE);
    if table.is_outdated() || present.len() < params.n().max(table.roster().params.k()) {
        return Err(Error::ReadOnly("too few backings take writes"));
    }
    for member in (table.roster().active() - present).iter() {
        hand_over(table, member, None, true);
    }
    table.change_roster().start_reshape(params);
    table.waive_former_voters();
    Ok(())
}

pub struct Released {
    pub all: Members,
    /// Those that are to be dismissed, once they have given up their share of the key.
    pub removed: Members,
}

/// Makes spares of the leaving members that no segment names any more.
pub fn release(table: &mut Table, drained: Members) -> Released {
    // Until the commit that made them leave has settled, they still vote.
    let all = (drained & table.roster().leaving()) - table.former_voters();
    let removed = all & table.roster().with_duty(|duty| matches!(duty, Duty::Leaving { then_spare: false, .. }));
    for member in all.iter() {
        log::info!("{} holds nothing that the pool needs any more", table.name_of(member));
        set_duty(table, member, Duty::Spare);
        table.forget_lag(member);
    }
    table.set_dismissing(removed);
    Released { all, removed }
}
