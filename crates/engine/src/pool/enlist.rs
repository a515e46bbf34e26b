//! Brings a backing into an open pool: a new one, or a member that was not listed.

use super::commits::Commits;
use super::context::PoolContext;
use super::create::{check_empty, label, prepare};
use super::members::{Given, Location, Membership, Order, ScanError};
use super::records::{BackingId, Duty, MAX_MEMBERS, Member, MemberId, Members};
use crate::base::error::{Error, Result};
use crate::base::names::shown;

pub struct Enlisting<'a> {
    pub context: &'a PoolContext,
    pub members: &'a Membership,
    pub commits: &'a Commits,
    pub order: Order<'a>,
}

impl Enlisting<'_> {
    pub fn attach(&self, given: &Given) -> Option<MemberId> {
        let location = Location::new(given.clone(), given.scan(&self.context.keys));
        let mut table = self.members.table();
        if table.locations().iter().any(|other| other.given().path == given.path) {
            return None;
        }
        let claims = location.scan().map(|scan| scan.claims(self.context.id)).unwrap_or_default();
        let is_meant = |(id, member): &(&MemberId, &Member)| {
            if claims.is_empty() {
                location.is_at(&member.place) && table.location_of(**id).is_none()
            } else {
                claims.contains(&member.backing) && table.handle(**id).is_none()
            }
        };
        let (&member, _) = table.roster().members.iter().find(is_meant)?;
        table.add_location(location);
        table.identify();
        drop(table);
        self.commits.heal(&self.order);
        Some(member)
    }

    /// Says what to do about a directory that is not empty, going by whose it is.
    fn check_usable(&self, given: &Given) -> Result<()> {
        let Err(refusal) = check_empty(given) else { return Ok(()) };
        let claims = given.scan(&self.context.keys).map(|scan| scan.claims(self.context.id)).unwrap_or_default();
        let removed = self.commits.root().roster.removed;
        if claims.is_empty() || !claims.iter().all(|backing| removed.contains(backing)) {
            return Err(refusal);
        }
        Err(Error::Failed(format!(
            "{} was removed from this pool, and holds nothing that the pool needs\nTo use it again, empty the directory first. Nothing was changed.",
            shown(&given.path)
        )))
    }

    pub fn enlist(&self, given: Given) -> Result<MemberId> {
        if !self.context.may_commit() || self.members.is_outdated() {
            self.members.check_writable()?;
        }
        let (root, table) = (self.commits.root(), self.members.table());
        let (mut roster, present) =
            (table.roster().clone(), table.member_at(&given.path).filter(|&member| table.handle(member).is_some()));
        drop(table);
        match present {
            Some(member) if roster.spares().contains(member) => return Ok(member),
            Some(_) => {
                return Err(Error::Failed(format!(
                    "{} is in this pool already\nGive a new, empty directory.",
                    shown(&given.path)
                )));
            }
            None => self.check_usable(&given)?,
        }
        let scan = prepare(&given, &self.context.keys)?;
        let taken = roster.with_duty(|_| true) | root.roster.with_duty(|_| true);
        let Some(member) = (Members::below(MAX_MEMBERS) - taken).iter().next() else {
            return Err(Error::Usage(format!(
                "a pool has at most {MAX_MEMBERS} backings, spares included\n`regenfs remove` takes one out."
            )));
        };
        let entry = Member::new(BackingId(self.context.entropy.array()), scan.place.clone(), Duty::Spare);
        roster.members.insert(member, entry.clone());
        label(&given, &scan, &self.context.keys, &self.context.entropy, (&roster, member), &root)?;

        let mut table = self.members.table();
        table.roster_mut().members.insert(member, entry);
        let is_it = |location: &Location| location.given().path == given.path || location.is_at(&scan.place);
        let known = table.locations().iter().position(is_it);
        let location = known.unwrap_or_else(|| table.add_location(Location::new(given, Err(ScanError::NotThere))));
        drop(table);
        self.members.rescan(&self.order, vec![location]);
        Ok(member)
    }
}
