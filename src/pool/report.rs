//! What the pool can tell of each backing, and the accounts of who is behind.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::Pool;
use super::roster::{Duty, Member, MemberId, Members};
use super::sighting::{Site, Standing};
use super::state::State;
use crate::backing::{ConditionalWrites, Space};
use crate::crypto::PoolId;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum BackingState {
    Ok,
    Missing,
    Stale,
    Rebuilding,
    Failing,
    Spare,
}

pub struct BackingReport {
    pub id: MemberId,
    pub member: Member,
    pub path: PathBuf,
    pub state: BackingState,
    pub note: String,
    pub space: Space,
    pub corrupt_found: u64,
    pub conditional_writes: Option<ConditionalWrites>,
    /// No given path leads to it, or to where it was.
    pub is_unlisted: bool,
}

impl Site {
    fn why_apart(&self) -> Option<String> {
        match (self.standing, &self.sighting) {
            (Standing::Apart(_), Err(why)) => Some(why.clone()),
            (Standing::Apart(why), Ok(_)) => Some(why.to_owned()),
            _ => None,
        }
    }
}

impl State {
    pub(super) fn site_of(&self, id: MemberId) -> Option<&Site> {
        let holds = |site: &&Site| [Standing::Member(id), Standing::Vacant(id)].contains(&site.standing);
        let stands_in =
            |site: &&Site| matches!(site.standing, Standing::Apart(_)) && site.is_at(&self.roster.members[&id].place);
        self.sites.iter().find(holds).or_else(|| self.sites.iter().find(stands_in))
    }

    /// Whether its labels have missed a change of passphrase or of k.
    fn has_old_share(&self, id: MemberId, pool: PoolId) -> bool {
        let bodies = self.site_of(id).into_iter().flat_map(|site| &site.sighting).flat_map(|seen| seen.bodies(pool));
        let newest = bodies.filter_map(|body| Some(body.share.as_ref()?.epoch)).max();
        newest.is_some_and(|epoch| epoch < self.newest.roster.sharing.epoch)
    }

    fn state_of(&self, id: MemberId, member: &Member, pool: PoolId) -> (BackingState, String) {
        let site = self.site_of(id);
        let inherits = self.roster.leaving().iter().any(|other| self.roster.heir_of(other) == Some(id));
        let (state, note) = match (self.seated(id), site) {
            (_, Some(site)) if site.given.drive.is_stalled() => (BackingState::Failing, "not answering".to_owned()),
            (None, Some(site)) if site.standing == Standing::Vacant(id) => {
                (BackingState::Missing, "empty or damaged, and not yet rebuilt".to_owned())
            }
            (None, site) => (
                BackingState::Missing,
                site.and_then(Site::why_apart).unwrap_or("not among the given paths".to_owned()),
            ),
            (Some((presence, _)), _) => match &presence.broken {
                Some(why) => (
                    BackingState::Failing,
                    format!("cannot be written: {}", crate::base::text::lower_first(why.clone())),
                ),
                None if presence.is_troubled() => (BackingState::Failing, "gives read errors".to_owned()),
                None if member.duty == Duty::Spare => (BackingState::Spare, String::new()),
                None if member.duty != Duty::Active => (BackingState::Ok, String::new()),
                None if inherits || presence.blank => (BackingState::Rebuilding, String::new()),
                None if member.behind => (BackingState::Stale, String::new()),
                None if self.has_old_share(id, pool) => (BackingState::Stale, "its share of the key is old".to_owned()),
                None => (BackingState::Ok, String::new()),
            },
        };
        let duty = match member.duty {
            Duty::Leaving { .. } => "its shards are being moved",
            Duty::Spare if state != BackingState::Spare => "holds no data",
            _ => "",
        };
        (state, [note.as_str(), duty].into_iter().filter(|part| !part.is_empty()).collect::<Vec<_>>().join("; "))
    }
}

impl Pool {
    /// All members, except spares that were not given.
    pub fn backings(&self) -> Vec<BackingReport> {
        let state = self.state.lock();
        let report = |(&id, member): (&MemberId, &Member)| {
            let (site, (condition, note)) = (state.site_of(id), state.state_of(id, member, self.id));
            let seen = state.seated(id).and(site).and_then(|site| site.sighting.as_ref().ok());
            (site.is_some() || member.duty != Duty::Spare).then(|| BackingReport {
                id,
                member: member.clone(),
                path: site.map_or(member.place.path(), |site| site.given.path.clone()),
                state: condition,
                note,
                space: seen.map(|seen| seen.space).unwrap_or_default(),
                corrupt_found: state.presence.get(&id).map_or(0, |presence| presence.corrupt_found),
                conditional_writes: site.and_then(|site| site.given.drive.backing().conditional_writes()),
                is_unlisted: site.is_none(),
            })
        };
        state.roster.members.iter().filter_map(report).collect()
    }

    /// The given paths that are left alone and stand for no member, each with the reason.
    pub fn strangers(&self) -> Vec<(PathBuf, String)> {
        let state = self.state.lock();
        let stands_in = |site: &Site| {
            state.roster.members.keys().any(|&id| state.site_of(id).is_some_and(|other| std::ptr::eq(site, other)))
        };
        state
            .sites
            .iter()
            .filter(|site| !stands_in(site))
            .filter_map(|site| Some((site.given.path.clone(), site.why_apart()?)))
            .collect()
    }

    /// The members whose backing has lost its share of the key with its labels, or has only an old one.
    pub fn shareless(&self) -> Members {
        let state = self.state.lock();
        let vacant = |site: &Site| if let Standing::Vacant(member) = site.standing { Some(member) } else { None };
        let outdated = state.roster.holders().iter().filter(|&member| state.has_old_share(member, self.id));
        state.sites.iter().filter_map(vacant).chain(outdated).collect()
    }

    /// Whether reads of late have had to wait for some drive.
    pub fn has_slow_reads(&self) -> bool {
        let (state, now) = (self.state.lock(), Instant::now());
        let slow = state.members_that(|_, seat| {
            seat.drive.backing().is_remote() || seat.drive.delays(now).0 > Duration::from_millis(4)
        });
        !slow.is_empty()
    }

    pub fn has_remote(&self) -> bool {
        self.state.lock().sites.iter().any(|site| site.given.drive.backing().is_remote())
    }

    pub fn paths(&self) -> Vec<PathBuf> {
        self.state.lock().given().into_iter().map(|given| given.path).collect()
    }

    /// To be taken before a survey, and passed to [`Self::caught_up`] after it.
    pub fn misses(&self) -> BTreeMap<MemberId, u64> {
        self.state.lock().presence.iter().map(|(&member, presence)| (member, presence.misses)).collect()
    }

    /// Takes in a survey: of the `surveyed` members, just the `lacking` miss a shard.
    pub fn caught_up(&self, surveyed: Members, lacking: Members, misses: &BTreeMap<MemberId, u64>) {
        let mut state = self.state.lock();
        for member in (surveyed & state.roster.holders()).iter() {
            let is_behind = state.roster.members[&member].behind;
            let presence = state.presence.entry(member).or_default();
            if !lacking.contains(member) && misses.get(&member) == Some(&presence.misses) {
                presence.blank = false;
                state.roster.members.entry(member).and_modify(|entry| entry.behind = false);
            } else if !lacking.contains(member) {
                state.changes += 1;
            } else if !is_behind {
                log::warn!("{} has lost shards", state.name_of(member));
                state.note_corrupt(member);
                state.note_miss(member);
            }
        }
    }
}
