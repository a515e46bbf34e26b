//! Shares the key anew, for another k or another passphrase.
//!
//! The new shares go into one slot of every label, then comes the commit, and only then does the
//! other slot give up the old. At every moment one of the two sharings is whole.

use super::commits::Commits;
use super::context::PoolContext;
use super::members::{Membership, Order};
use super::records::{Body, Label, MemberId, Members, Roster};
use crate::backing::{Batch, Lane, Name, PATIENCE};
use crate::base::error::{Error, Result};
use crate::code::Params;
use crate::crypto::Sharing;

pub struct Resharing<'a> {
    pub context: &'a PoolContext,
    pub members: &'a Membership,
    pub commits: &'a Commits,
    pub order: Order<'a>,
}

impl Resharing<'_> {
    pub fn set_params(&self, params: Params) -> Result<()> {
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

    pub fn set_passphrase(&self, passphrase: Option<&[u8]>) -> Result<Vec<String>> {
        let PoolContext { key, entropy, id, .. } = self.context;
        let old = self.members.roster().sharing;
        let sharing = Sharing::new(key, old.epoch.saturating_add(1), old.threshold, passphrase, entropy);
        self.reshare(|roster| roster.sharing = sharing.clone())?;

        let table = self.members.table();
        let is_new = |body: &&Body| body.share.as_ref().is_some_and(|share| share.epoch == sharing.epoch);
        let is_renewed =
            |member: MemberId| table.scan_of(member).is_some_and(|scan| scan.bodies(*id).filter(is_new).count() == 2);
        Ok(table
            .roster()
            .holders()
            .iter()
            .filter(|&member| !is_renewed(member))
            .map(|member| table.name_of(member))
            .collect())
    }

    fn reshare(&self, change: impl Fn(&mut Roster)) -> Result<()> {
        self.commit_and_heal()?;
        let mut roster = self.members.roster();
        change(&mut roster);
        if !roster.voters().are_met_by(self.write_second_labels(&roster)) {
            return Err(Error::NotDurable);
        }
        change(self.members.table().change_roster());
        self.commit_and_heal()
    }

    fn commit_and_heal(&self) -> Result<()> {
        self.commits.commit_again(&self.order)?;
        self.commits.heal(&self.order);
        Ok(())
    }

    /// Returns the members that took theirs.
    fn write_second_labels(&self, roster: &Roster) -> Members {
        let table = self.members.table();
        let handles = table.handles(table.writable(PATIENCE) & roster.holders());
        drop(table);
        let mut batch = Batch::new();
        for (&member, handle) in &handles {
            let bytes = Label::write(&self.context.key, &Body::of(&self.context.key, roster, member));
            let (guard, expected) = (self.members.guard(), handle.expected);
            batch.submit(member, &handle.drive, Lane::Ordered, move |backing| {
                guard.run(backing, expected, |fenced| backing.put(fenced, Name::LABELS[1], &bytes))
            });
        }
        let results = batch.finish(|_| true);
        self.members.rescan(&self.order, handles.values().map(|handle| handle.location).collect());
        results.into_iter().filter(|(_, result)| result.is_ok()).map(|(member, _)| member).collect()
    }
}
