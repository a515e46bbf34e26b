//! Changes of membership, code and passphrase. Each edits the roster, and takes effect with the
//! next commit; `service` then moves the shards.

use std::path::Path;
use std::time::Duration;

use super::create::{check_empty, label, prepare};
use super::label::{Body, Label};
use super::roster::{BackingId, Duty, MAX_MEMBERS, Member, MemberId, Members, Roster};
use super::sighting::{Site, Standing};
use super::state::State;
use super::watch::inspect;
use super::{Given, Pool};
use crate::backing::{Batch, Lane, Name, PATIENCE};
use crate::base::error::{Error, Result};
use crate::base::text::shown;
use crate::code::Params;
use crate::crypto::Sharing;

/// A drive that is here but does not work gets at least this long, since it may be spinning up.
const FAILING_GRACE: Duration = Duration::from_secs(120);
const REMEMBERED_REMOVALS: usize = 64;

impl State {
    fn set_duty(&mut self, member: MemberId, duty: Duty) {
        self.roster.members.entry(member).and_modify(|entry| entry.duty = duty);
        self.changes += 1;
    }

    fn dismiss(&mut self, member: MemberId) {
        let forgotten = (self.roster.removed.len() + 1).saturating_sub(REMEMBERED_REMOVALS);
        self.roster.removed.drain(..forgotten);
        self.roster.removed.extend(self.roster.members.remove(&member).map(|entry| entry.backing));
        self.changes += 1;
    }
}

impl Pool {
    /// The member that is, or last was, at `path`.
    pub fn member_at(&self, path: &Path) -> Result<MemberId> {
        let state = self.state.lock();
        let is_there = |site: &&Site| {
            site.given.path == path || site.sighting.as_ref().is_ok_and(|seen| seen.place.path() == path)
        };
        let seated = state.sites.iter().filter(is_there).find_map(|site| match site.standing {
            Standing::Member(member) | Standing::Vacant(member) => Some(member),
            Standing::Apart(_) => None,
        });
        let recorded =
            || state.roster.members.iter().find(|(_, member)| member.place.path() == path).map(|(&id, _)| id);
        seated.or_else(recorded).ok_or_else(|| {
            Error::Failed(format!("{} is not a backing of this pool\n`regenfs status` lists them.", shown(path)))
        })
    }

    /// Takes in a member that no given path leads to, if `given` holds it or is where it was recorded.
    pub fn attach(&self, given: &Given) -> Option<MemberId> {
        let _order = self.order.lock();
        let site =
            Site::new(given.clone(), inspect(std::slice::from_ref(given), Some((self.id, &self.key)), 1).remove(0));
        let mut state = self.state.lock();
        if state.sites.iter().any(|other| other.given.path == given.path) {
            return None;
        }
        let claims = site.sighting.as_ref().map(|seen| seen.claims(self.id)).unwrap_or_default();
        let is_meant = |(id, member): &(&MemberId, &Member)| match claims.is_empty() {
            true => site.is_at(&member.place) && state.site_of(**id).is_none(),
            false => claims.contains(&member.backing) && state.seated(**id).is_none(),
        };
        let (&member, _) = state.roster.members.iter().find(is_meant)?;
        state.sites.push(site);
        state.changes += 1;
        state.reseat(self.id, self.settings.liars);
        drop(state);
        self.heal();
        Some(member)
    }

    /// Says what to do about a directory that is not empty, going by whose it is.
    fn check_usable(&self, given: &Given) -> Result<()> {
        let Err(refusal) = check_empty(given) else { return Ok(()) };
        let seen = inspect(std::slice::from_ref(given), Some((self.id, &self.key)), 1).remove(0);
        let claims = seen.map(|seen| seen.claims(self.id)).unwrap_or_default();
        let removed = self.state.lock().root.roster.removed.clone();
        if claims.is_empty() || !claims.iter().all(|backing| removed.contains(backing)) {
            return Err(refusal);
        }
        Err(Error::Failed(format!(
            "{} was removed from this pool, and holds nothing that the pool needs\nTo use it again, empty the directory first. Nothing was changed.",
            shown(&given.path)
        )))
    }

    /// Makes `given` a spare, unless it is one already.
    pub fn enlist(&self, given: Given) -> Result<MemberId> {
        let _order = self.order.lock();
        if self.settings.read_only || self.state.lock().outdated {
            self.check_writable()?;
        }
        if let Ok(member) = self.member_at(&given.path)
            && let state = self.state.lock()
            && state.seated(member).is_some()
        {
            let is_spare = state.roster.members[&member].duty == Duty::Spare;
            return if is_spare {
                Ok(member)
            } else {
                Err(Error::Failed(format!(
                    "{} is in this pool already\nGive a new, empty directory.",
                    shown(&given.path)
                )))
            };
        }
        self.check_usable(&given)?;
        let seen = prepare(&given, &self.key)?;
        let (mut roster, root) = (self.roster(), self.state.lock().root.clone());
        let taken = roster.with_duty(|_| true) | root.roster.with_duty(|_| true);
        let member = (Members::below(MAX_MEMBERS) - taken).iter().next();
        let member = member.ok_or_else(|| {
            Error::Usage(format!(
                "a pool has at most {MAX_MEMBERS} backings, spares included\n`regenfs remove` takes one out."
            ))
        })?;
        let entry = Member::new(BackingId(self.entropy.array()), seen.place.clone(), Duty::Spare);
        roster.members.insert(member, entry.clone());
        label(&given, &seen, &self.key, &self.entropy, (&roster, member), &root)?;

        let mut state = self.state.lock();
        state.roster.members.insert(member, entry);
        let site = state
            .sites
            .iter()
            .position(|site| site.given.path == given.path || site.is_at(&seen.place))
            .unwrap_or(state.sites.len());
        if site == state.sites.len() {
            state.sites.push(Site::new(given, Err(String::new())));
        }
        drop(state);
        self.reinspect(vec![site]);
        Ok(member)
    }

    /// Puts a spare to work beside the others, or keeps a member that was leaving.
    pub fn activate(&self, member: MemberId) -> Result<()> {
        let _order = self.order.lock();
        self.check_writable()?;
        let mut state = self.state.lock();
        if state.roster.active().len() >= Params::MAX_N {
            return Err(Error::Usage(format!(
                "a pool has at most {} backings besides its spares\n`regenfs replace` swaps one for a larger.",
                Params::MAX_N
            )));
        }
        state.set_duty(member, Duty::Active);
        state.roster.chores.rebalance = true;
        Ok(())
    }

    /// Starts to move `member`'s shards to the spare `heir`, or else to the other members.
    pub fn retire(&self, member: MemberId, heir: Option<MemberId>) -> Result<()> {
        let _order = self.order.lock();
        let state = &mut *self.state.lock();
        let is_active = state.roster.active().contains(member);
        if is_active && heir.is_none() && state.roster.active().len() <= state.roster.params.n() {
            return Err(Error::Usage(
                "the pool's stripes are too wide to do without that backing\n`regenfs reshape --width` narrows them."
                    .into(),
            ));
        }
        // The watcher may have put it to work since it was enlisted.
        let is_free =
            |heir: MemberId| state.roster.spares().contains(heir) || state.roster.heir_of(member) == Some(heir);
        if let Some(heir) = heir.filter(|&heir| !is_free(heir)) {
            return Err(Error::Failed(format!(
                "{} has just taken the place of a missing backing\nGive another, empty directory.",
                state.name_of(heir)
            )));
        }
        if state.roster.spares().contains(member) {
            state.dismiss(member);
            state.reseat(self.id, self.settings.liars);
            return Ok(());
        }
        // Without a quorum, only the owner can know that the absent backings are not at work elsewhere.
        let forced = heir.is_some() && !state.has_quorum();
        state.set_duty(member, Duty::Leaving { heir, then_spare: false });
        heir.inspect(|&heir| state.set_duty(heir, Duty::Active));
        if forced {
            state.voters.clear();
        }
        Ok(())
    }

    /// Replaces the members that have been down too long, or all that are down if the owner says so.
    /// One that was not listed may be well, and stays unless it is known to be `gone`. The caller holds `order`.
    pub(super) fn engage_spares(&self, at_once: bool, gone: Members) {
        let state = &mut *self.state.lock();
        let readable = state.readable(PATIENCE);
        let can_rebuild = (readable & state.roster.holders()).len() >= state.roster.params.k();
        let forced = !state.has_quorum();
        if self.settings.read_only || state.outdated || !can_rebuild || (forced && !at_once) {
            return;
        }
        for member in state.roster.active().iter() {
            let Some((presence, since)) =
                state.presence.get(&member).and_then(|presence| Some((presence, presence.down_since?)))
            else {
                continue;
            };
            if state.site_of(member).is_none() && !gone.contains(member) {
                continue;
            }
            let stalls =
                |site: &Site| site.is_at(&state.roster.members[&member].place) && site.given.drive.is_stalled();
            let grace =
                if presence.seat.is_some() || state.sites.iter().any(stalls) { FAILING_GRACE } else { Duration::ZERO };
            if !at_once && since.elapsed() < self.settings.spare_after.max(grace) {
                continue;
            }
            let spares =
                state.roster.with_duty(|duty| matches!(duty, Duty::Spare | Duty::Leaving { then_spare: true, .. }));
            let heir = (spares & state.writable(PATIENCE)).iter().next();
            let others = state.roster.active() - Members::of(member);
            let others_suffice = (others & state.writable(PATIENCE)).len() >= state.roster.params.n();
            if heir.is_some() || (others_suffice && !forced) {
                let target = heir.map_or("the other backings".to_owned(), |heir| state.name_of(heir));
                log::warn!("rebuilding {} onto {target}", state.name_of(member));
                state.set_duty(member, Duty::Leaving { heir, then_spare: true });
                heir.inspect(|&heir| state.set_duty(heir, Duty::Active));
                if forced {
                    state.voters.clear();
                }
            }
        }
    }

    /// Puts spares to work without waiting for `spare_after`.
    pub fn engage_spares_now(&self, gone: Members) {
        let _order = self.order.lock();
        self.engage_spares(true, gone);
    }

    /// Forms a quorum where there is none, by narrowing the stripes to `params` and letting the absent
    /// members go. Only the owner can know that those are not at work elsewhere.
    pub fn shrink_by_force(&self, params: Params) -> Result<()> {
        let _order = self.order.lock();
        let state = &mut *self.state.lock();
        let present = state.roster.active() & state.writable(PATIENCE);
        if self.settings.read_only || state.outdated || present.len() < params.n().max(state.roster.params.k()) {
            return Err(Error::ReadOnly("too few backings take writes"));
        }
        for member in (state.roster.active() - present).iter() {
            state.set_duty(member, Duty::Leaving { heir: None, then_spare: true });
        }
        (state.roster.params, state.roster.chores.reshape) = (params, true);
        state.voters.clear();
        Ok(())
    }

    /// Lets go of leaving members that no segment names any more.
    pub fn release(&self, drained: Members) {
        let _order = self.order.lock();
        let mut state = self.state.lock();
        // Until the commit that made them leave has settled, they still vote.
        let voting = state.voters.iter().fold(Members::EMPTY, |all, voters| all | voters.members);
        let released = (drained & state.roster.leaving()) - voting;
        if released.is_empty() {
            return;
        }
        let removed = released & state.roster.with_duty(|duty| matches!(duty, Duty::Leaving { then_spare: false, .. }));
        for member in released.iter() {
            log::info!("{} holds nothing that the pool needs any more", state.name_of(member));
            state.set_duty(member, Duty::Spare);
            state.roster.members.entry(member).and_modify(|entry| entry.behind = false);
        }
        drop(state);
        // As a spare, even for this moment, it gives up its share of the key.
        self.heal();
        let mut state = self.state.lock();
        removed.iter().for_each(|member| state.dismiss(member));
        state.reseat(self.id, self.settings.liars);
    }

    /// New segments get `params` from now on, and the key is shared to match.
    pub fn set_params(&self, params: Params) -> Result<()> {
        let _order = self.order.lock();
        let roster = self.roster();
        if roster.active().len() < params.n() {
            return Err(Error::Failed("a backing has left the pool meanwhile\nTry again. Nothing was changed.".into()));
        }
        let sharing = roster.sharing.with_threshold(params.k, &self.entropy);
        self.reshare(sharing, |roster| (roster.params, roster.chores.reshape) = (params, true)).map(|_| ())
    }

    /// Returns the backings that still hold their share under the old passphrase.
    pub fn set_passphrase(&self, passphrase: Option<&[u8]>) -> Result<Vec<String>> {
        let _order = self.order.lock();
        let old = self.roster().sharing;
        self.reshare(
            Sharing::new(&self.key, old.epoch.saturating_add(1), old.threshold, passphrase, &self.entropy),
            |_| {},
        )
    }

    /// The new shares go into one slot of every label, then comes the commit, and only then does
    /// the other slot give up the old. At every moment one of the two sharings is whole.
    fn reshare(&self, sharing: Sharing, change: impl Fn(&mut Roster)) -> Result<Vec<String>> {
        self.commit_in_order(self.head())?;
        self.heal();
        let mut roster = Roster { sharing, ..self.roster() };
        change(&mut roster);
        let state = self.state.lock();
        let seats = state.seats(state.writable(PATIENCE) & roster.holders());
        drop(state);
        let mut batch = Batch::new();
        for (member, seat) in seats {
            let bytes = Label::write(&self.key, &Body::of(&self.key, &roster, member));
            let guard = self.guard();
            batch.submit((member, seat.site), &seat.drive, Lane::Ordered, move |backing| {
                guard.run(backing, seat.expected, |fenced| backing.put(fenced, Name::LABELS[1], &bytes))
            });
        }
        let results = batch.finish(|_| true);
        self.reinspect(results.iter().map(|((_, site), _)| *site).collect());
        if !roster
            .voters()
            .are_met_by(results.iter().filter(|(_, result)| result.is_ok()).map(|(key, _)| key.0).collect())
        {
            return Err(Error::NotDurable);
        }
        let mut state = self.state.lock();
        state.roster.sharing = roster.sharing.clone();
        change(&mut state.roster);
        state.changes += 1;
        drop(state);
        self.commit_in_order(self.head())?;
        self.heal();

        let state = self.state.lock();
        let is_renewed = |member: MemberId| {
            let seen = state.seated(member).and_then(|(_, seat)| state.sites[seat.site].sighting.as_ref().ok());
            let is_new = |body: &&Body| body.share.as_ref().is_some_and(|share| share.epoch == roster.sharing.epoch);
            seen.is_some_and(|seen| seen.bodies(self.id).filter(is_new).count() == 2)
        };
        Ok(roster.holders().iter().filter(|&member| !is_renewed(member)).map(|member| state.name_of(member)).collect())
    }
}
