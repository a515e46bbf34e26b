//! How many whole sites a pool can lose, and what each site holds.

use super::shared_drives::SharedDrives;
use crate::code::breaks_secrecy;
use crate::pool::{BackingReport, BackingState, Members, Roster, Sites, Spread};
use crate::service::context::Context;
use crate::service::report::Site;

pub struct SiteFigures {
    pub can_lose: usize,
    /// Once the pool is whole, and its shards are spread.
    pub can_lose_at_best: usize,
    pub sites: Vec<Site>,
}

/// For each site, how many of the `members` elsewhere would go with it, since they share a drive with one of its own.
fn dragged_along(sites: &Sites, shared: &SharedDrives, members: Members) -> Spread {
    let groups: Vec<Members> =
        shared.groups.iter().map(|group| group.iter().map(|backing| backing.id).collect()).collect();
    let elsewhere = |site: Members| {
        let touched = groups.iter().filter(|&&group| !(group & site & members).is_empty());
        touched.map(|&group| ((group & members) - site).len()).sum()
    };
    sites.iter().map(|(_, site)| elsewhere(site)).collect()
}

/// So many backings `can_go`, whichever they are.
pub fn site_figures(
    cx: &Context,
    roster: &Roster,
    sites: &Sites,
    backings: &[BackingReport],
    shared: &SharedDrives,
    can_go: usize,
) -> SiteFigures {
    let (params, active, holders) = (roster.params, roster.active(), roster.holders());
    let missing =
        backings.iter().filter(|backing| backing.state == BackingState::Missing).map(|backing| backing.id).collect();
    let (here, evenest) = (holders - missing, sites.spread(active).evenest(params.n()));

    let is_settled = roster.leaving().is_empty() && !roster.is_reshaping();
    let is_spread = is_settled && (cx.pool().members.is_spread() || cx.store().commit_view().stored_bytes() == 0);
    // An earlier code may be wider.
    let width = if roster.is_reshaping() { usize::MAX } else { params.n() };
    let held = if is_spread { evenest.capped_by(&sites.spread(here)) } else { sites.spread(here).worst(width) };

    let most_on_one = if is_spread { evenest.largest() } else { width };
    let codes = || roster.chores.former_code.into_iter().chain([params]);
    let site = |(name, members): (&str, Members)| {
        let shards = (members & holders).len().min(most_on_one);
        (shards > 0).then(|| Site {
            name: name.into(),
            backings: (members & holders).len(),
            can_read: codes().any(|code| shards >= code.k()),
            breaks_secrecy: breaks_secrecy(params, shards),
        })
    };
    SiteFigures {
        can_lose: held.plus(&dragged_along(sites, shared, here)).can_lose(can_go),
        can_lose_at_best: evenest.plus(&dragged_along(sites, shared, active)).can_lose(params.can_lose()),
        sites: sites.iter().filter_map(site).collect(),
    }
}
