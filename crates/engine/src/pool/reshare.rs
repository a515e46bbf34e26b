//! Shares the keys anew: for another k, other passphrases, or another master key.
//!
//! The new shares go into one slot of every label, then comes the commit, and only then does the
//! other slot give up the old. At every moment one of the two sharings is whole.

use std::ops::RangeInclusive;

use super::commits::Commits;
use super::context::PoolContext;
use super::members::{Membership, Order, read_labels};
use super::records::{Body, Label, MemberId, Members, Roster};
use crate::backing::{Batch, Lane, Name};
use crate::base::error::{Error, Result};
use crate::base::wire::MALFORMED;
use crate::code::Params;
use crate::crypto::{KeyEpoch, Recipient};

pub struct Resharing<'a> {
    pub context: &'a PoolContext,
    pub members: &'a Membership,
    pub commits: &'a Commits,
    pub order: Order<'a>,
}

/// The second, unless the backing has missed a healing, and so may have its current share there alone. `is_current` has
/// `None` for a label that could not be read this time.
fn label_to_give_up(is_current: [Option<bool>; 2]) -> Name {
    let needs_the_second = is_current[0] != Some(true) && is_current[1] != Some(false);
    Name::LABELS[usize::from(!needs_the_second)]
}

fn has_a_share_of(label: &Label, sharing: u64) -> bool {
    label.body.as_ref().ok().and_then(|body| body.share.as_ref()).is_some_and(|share| share.number == sharing)
}

impl Resharing<'_> {
    pub fn set_params(&self, params: Params) -> Result<()> {
        self.switch_to_the_next_key()?;
        let roster = self.members.roster();
        if roster.active().len() < params.n() {
            return Err(Error::Failed("a backing has left the pool meanwhile\nTry again. Nothing was changed.".into()));
        }
        let sharing = roster.sharing.with_threshold(params.k, &self.context.entropy);
        self.reshare(|roster| {
            roster.sharing = sharing.clone();
            roster.start_reshape(params);
        })
    }

    /// Returns the backings that still hold an earlier share.
    pub fn set_recipients(&self, recipients: Vec<Recipient>) -> Result<Vec<String>> {
        self.switch_to_the_next_key()?;
        let (old, id) = (self.members.roster().sharing, self.context.id);
        let has_dropped_a_key = old.vault().is_none_or(|vault| {
            vault.has_dropped_a_key || vault.recipients().iter().any(|recipient| !recipients.contains(recipient))
        });
        let number = self.replace_vault(old.epochs(), recipients, has_dropped_a_key)?;
        let table = self.members.table();
        let is_new = |body: &&Body| body.share.as_ref().is_some_and(|share| share.number == number);
        let is_renewed =
            |member: MemberId| table.scan_of(member).is_some_and(|scan| scan.bodies(id).filter(is_new).count() == 2);
        Ok((table.roster().holders() | table.kept_copies())
            .iter()
            .filter(|&member| !is_renewed(member))
            .map(|member| table.name_of(member))
            .collect())
    }

    /// Decides on a new master key, and gives it to the labels.
    pub fn rotate(&self, recipients: Vec<Recipient>) -> Result<()> {
        self.switch_to_the_next_key()?;
        self.commit_and_heal()?;
        let epochs = self.members.roster().sharing.epochs();
        if *epochs.end() >= KeyEpoch::LAST {
            return Err(Error::Failed(format!(
                "a pool's master key can be replaced {} times\nCopy the files into a new pool. Nothing was changed.",
                KeyEpoch::LAST.0
            )));
        }
        let next = self.context.keys.draw_next(epochs, recipients, &self.context.entropy).ok_or(MALFORMED)?;
        self.members.table().change_roster().next_key = Some(next);
        self.switch_to_the_next_key()
    }

    /// The commit with which that begins settles the decision.
    pub fn switch_to_the_next_key(&self) -> Result<()> {
        let roster = self.members.roster();
        let Some(next) = roster.next_key else { return Ok(()) };
        let sharing = roster.sharing.with_vault(next.vault, &self.context.entropy);
        self.reshare(|roster| {
            (roster.sharing, roster.next_key) = (sharing.clone(), None);
            roster.start_reshape(roster.params);
        })
    }

    /// For when no segment is under one any more.
    pub fn drop_former_keys(&self) -> Result<()> {
        let sharing = self.members.roster().sharing;
        let Some(vault) = sharing.vault() else { return Ok(()) };
        self.replace_vault(vault.epoch..=vault.epoch, vault.recipients(), vault.has_dropped_a_key).map(|_| ())
    }

    /// Returns the number of the new sharing.
    fn replace_vault(
        &self,
        epochs: RangeInclusive<KeyEpoch>,
        recipients: Vec<Recipient>,
        has_dropped_a_key: bool,
    ) -> Result<u64> {
        let PoolContext { keys, entropy, .. } = self.context;
        let mut vault = keys.vault(epochs, recipients, entropy).ok_or(MALFORMED)?;
        vault.has_dropped_a_key = has_dropped_a_key;
        let sharing = self.members.roster().sharing.with_vault(vault, entropy);
        self.reshare(|roster| roster.sharing = sharing.clone()).map(|()| sharing.number)
    }

    fn reshare(&self, change: impl Fn(&mut Roster)) -> Result<()> {
        self.commit_and_heal()?;
        let mut roster = self.members.roster();
        change(&mut roster);
        if !roster.voters().are_met_by(self.write_second_labels(&roster)) {
            return Err(Error::NotDurable);
        }
        change(self.members.table().change_roster());
        self.commit_and_heal()?;
        // The older root still has the earlier keys. The change counts whether or not this replaces it.
        let _ = self.commits.commit_again(&self.order);
        Ok(())
    }

    fn commit_and_heal(&self) -> Result<()> {
        self.commits.commit_again(&self.order)?;
        self.commits.heal(&self.order);
        Ok(())
    }

    /// Returns the members that took theirs.
    fn write_second_labels(&self, roster: &Roster) -> Members {
        let (table, enough) = (self.members.table(), |members: Members| roster.voters().are_met_by(members));
        let handles = table.handles(table.targets(enough) & roster.holders());
        let current = table.roster().sharing.number;
        drop(table);
        let mut batch = Batch::default();
        for (&member, handle) in &handles {
            let bytes =
                Label::write(&self.context.keys, roster.sharing.epoch(), &Body::of(&self.context.keys, roster, member));
            let (guard, expected) = (self.members.guard(), handle.expected);
            batch.submit(member, &handle.drive, Lane::Ordered, move |backing| {
                // The last scan may be out of date, since a stalled drive is not scanned.
                let labels = read_labels(backing, expected)?;
                let name = label_to_give_up(labels.map(|label| label.map(|label| has_a_share_of(&label, current))));
                guard.run(backing, expected, |fenced| backing.put(fenced, name, &bytes))
            });
        }
        let results = batch.finish(|done| enough(done.iter().copied().collect()));
        self.members.rescan(&self.order, handles.values().map(|handle| handle.location).collect());
        results.into_iter().filter(|(_, result)| result.is_ok()).map(|(member, _)| member).collect()
    }
}

#[test]
fn the_label_that_may_have_the_only_current_share_is_never_given_up() {
    let (current, old, unreadable) = (Some(true), Some(false), None);
    for labels in [[current, current], [current, old], [current, unreadable], [unreadable, old]] {
        assert_eq!(label_to_give_up(labels), Name::LABELS[1], "{labels:?}");
    }
    for labels in [[old, current], [unreadable, current], [old, unreadable]] {
        assert_eq!(label_to_give_up(labels), Name::LABELS[0], "{labels:?}");
    }
}
