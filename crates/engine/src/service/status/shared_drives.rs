//! Backings that lie on one drive are one failure.

use std::cmp::Reverse;

use crate::base::disks;
use crate::base::disks::Disks;
use crate::pool::{BackingReport, BackingState, Duty};

pub struct SharedDrives<'a> {
    /// The backings with data that share a drive with another, the largest group first.
    pub groups: Vec<Vec<&'a BackingReport>>,
    /// The pool looks made for trying things out: all of it lies on one drive, or half of it on the system's own.
    pub is_a_trial: bool,
}

impl<'a> SharedDrives<'a> {
    /// `system` are the drives under `/`.
    pub fn among(backings: &'a [BackingReport], system: &Disks) -> SharedDrives<'a> {
        let is_counted =
            |backing: &&BackingReport| backing.member.duty != Duty::Spare && backing.state != BackingState::Missing;
        let here: Vec<&BackingReport> = backings.iter().filter(is_counted).collect();
        let all: Vec<Disks> = here.iter().map(|backing| backing.disks.clone()).collect();
        let mut groups: Vec<Vec<&BackingReport>> =
            disks::groups(&all).iter().map(|group| group.iter().map(|&i| here[i]).collect()).collect();
        groups.sort_by_key(|group| Reverse(group.len()));
        let is_a_trial = groups.first().is_some_and(|largest| {
            let is_on_the_system = largest.iter().any(|backing| !backing.disks.is_disjoint(system));
            largest.len() == here.len() || (is_on_the_system && 2 * largest.len() >= here.len())
        });
        SharedDrives { groups, is_a_trial }
    }

    /// How many drives may be lost, whichever they are, if so many `backings` may.
    pub fn can_lose(&self, backings: usize) -> usize {
        let sizes = self.groups.iter().map(Vec::len).chain(std::iter::repeat(1));
        let totals = sizes.scan(0, |total, size| {
            *total += size;
            Some(*total)
        });
        totals.take_while(|&total| total <= backings).count()
    }
}
