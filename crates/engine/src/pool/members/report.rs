//! What can be told of each backing.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::identity::{Identity, Reason};
use super::location::Location;
use super::scan::ScanError;
use super::table::Table;
use crate::backing::{ConditionalWrites, Space};
use crate::base::disks::Disks;
use crate::base::nameplate::Nameplate;
use crate::base::smart::{self, Verdict};
use crate::base::text::lower_first;
use crate::crypto::PoolId;
use crate::pool::records::{Duty, Member, MemberId, Members};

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

/// Why a backing is not well, or a path is not used.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Problem {
    #[error("not answering")]
    Stalled,
    #[error("empty or damaged, and not yet rebuilt")]
    Unlabelled,
    #[error("not among the given paths")]
    Unlisted,
    #[error("{0}")]
    Unreachable(ScanError),
    #[error("{0}")]
    Ignored(Reason),
    #[error("cannot be written: {}", lower_first(.0.clone()))]
    WriteError(String),
    #[error("gives read errors")]
    ReadErrors,
    #[error("slower than the others, and catching up")]
    Outpaced,
    #[error("its share of the key is old")]
    OldShare,
    #[error("was replaced while it was away, and is left as it was")]
    KeptCopy,
    #[error("permission denied")]
    Denied,
}

pub struct BackingReport {
    pub id: MemberId,
    pub member: Member,
    pub path: PathBuf,
    pub state: BackingState,
    pub problem: Option<Problem>,
    pub space: Space,
    /// Empty if it is not here.
    pub disks: Disks,
    pub corrupt_found: u64,
    /// When a read last had to do without a damaged shard of it, in seconds since 1970.
    pub corrected_read_at: Option<u64>,
    pub conditional_writes: Option<ConditionalWrites>,
    /// See [`Backing::retention`](crate::backing::Backing::retention).
    pub retain_seconds: Option<u64>,
}

impl BackingReport {
    /// The drive to pull, in brackets and after a space. It is empty if nothing is known of that.
    pub fn which_drive(&self) -> String {
        let Nameplate { model, serial } = &self.member.nameplate;
        Nameplate::describe(model, serial).map(|drive| format!(" ({drive})")).unwrap_or_default()
    }

    /// What its drives have last said of their own health. It does not wait.
    pub fn smart_verdict(&self) -> Option<Verdict> {
        smart::verdict_on(&self.disks, &self.member.nameplate.serial)
    }

    /// No given path leads to it, or to where it was.
    pub fn is_unlisted(&self) -> bool {
        matches!(self.problem, Some(Problem::Unlisted))
    }

    /// Something else is deleting or copying files there.
    pub fn is_changing(&self) -> bool {
        matches!(self.problem, Some(Problem::Ignored(Reason::Changing)))
    }

    /// See [`Table::kept_copies`].
    pub fn is_a_kept_copy(&self) -> bool {
        matches!(self.problem, Some(Problem::KeptCopy))
    }

    pub fn is_denied(&self) -> bool {
        matches!(self.problem, Some(Problem::Denied | Problem::Unreachable(ScanError::Denied)))
    }
}

/// A given path that is left alone, and stands for no member.
pub struct IgnoredPath {
    pub path: PathBuf,
    pub problem: Problem,
}

fn why_unused(location: &Location) -> Problem {
    match (location.identity(), location.scan_error()) {
        (Identity::Ignored(_), Some(error)) => Problem::Unreachable(error.clone()),
        (Identity::Ignored(reason), None) => Problem::Ignored(reason),
        _ => Problem::Unlabelled,
    }
}

/// Whether its labels have missed a change of keys or of k.
fn has_old_share(table: &Table, member: MemberId, pool: PoolId) -> bool {
    let Some(scan) = table.location_of(member).and_then(Location::scan) else { return false };
    let newest = scan.bodies(pool).filter_map(|body| Some(body.share.as_ref()?.number)).max();
    newest.is_some_and(|number| number < table.newest_root().roster.sharing.number)
}

fn state_of(table: &Table, id: MemberId, pool: PoolId) -> (BackingState, Option<Problem>) {
    let (roster, member) = (table.roster(), &table.roster().members[&id]);
    let Some(location) = table.location_of(id) else { return (BackingState::Missing, Some(Problem::Unlisted)) };
    if location.drive().is_stalled() {
        return (BackingState::Failing, Some(Problem::Stalled));
    }
    let Some(health) = table.health(id).filter(|health| health.handle().is_some()) else {
        return (BackingState::Missing, Some(why_unused(location)));
    };
    let inherits = roster.leaving().iter().any(|other| roster.heir_of(other) == Some(id));
    match health.write_error() {
        error if health.was_denied && (error.is_some() || health.has_read_errors()) => {
            (BackingState::Failing, Some(Problem::Denied))
        }
        _ if table.kept_copies().contains(id) => (
            if member.duty == Duty::Spare { BackingState::Spare } else { BackingState::Stale },
            Some(Problem::KeptCopy),
        ),
        Some(error) => (BackingState::Failing, Some(Problem::WriteError(error.to_owned()))),
        None if health.has_read_errors() => (BackingState::Failing, Some(Problem::ReadErrors)),
        None if member.duty == Duty::Spare => (BackingState::Spare, None),
        None if member.duty != Duty::Active => (BackingState::Ok, None),
        None if inherits || health.is_blank() => (BackingState::Rebuilding, None),
        None if member.behind_from.is_some() => {
            (BackingState::Stale, location.drive().is_outpaced().then_some(Problem::Outpaced))
        }
        None if has_old_share(table, id, pool) => (BackingState::Stale, Some(Problem::OldShare)),
        None => (BackingState::Ok, None),
    }
}

fn disks_of(table: &Table, member: MemberId) -> Option<Disks> {
    let (backing, device) = (table.handle(member)?.drive.backing(), table.scan_of(member)?.space.device);
    backing.disks().or_else(|| Some([format!("device {device}").into()].into()))
}

pub fn backings(table: &Table, pool: PoolId) -> Vec<BackingReport> {
    let mut reports = Vec::new();
    for (&id, member) in &table.roster().members {
        let location = table.location_of(id);
        if location.is_none() && member.duty == Duty::Spare {
            continue;
        }
        let (state, problem) = state_of(table, id, pool);
        reports.push(BackingReport {
            id,
            member: member.clone(),
            path: location.map_or(member.place.path(), |location| location.given().path.clone()),
            state,
            problem,
            space: table.scan_of(id).map(|scan| scan.space).unwrap_or_default(),
            disks: disks_of(table, id).unwrap_or_default(),
            corrupt_found: table.health(id).map_or(0, |health| health.corrupt_found()),
            corrected_read_at: table.health(id).and_then(|health| health.corrected_read_at()),
            conditional_writes: location.and_then(|location| location.drive().backing().conditional_writes()),
            retain_seconds: location.and_then(|location| location.drive().backing().retention()),
        });
    }
    reports
}

pub fn ignored_paths(table: &Table) -> Vec<IgnoredPath> {
    let in_use: Vec<&Location> =
        table.roster().members.keys().filter_map(|&member| table.location_of(member)).collect();
    let is_ignored = |location: &&Location| {
        location.identity().member().is_none() && !in_use.iter().any(|other| std::ptr::eq(*location, *other))
    };
    let ignored = table.locations().iter().filter(is_ignored);
    ignored.map(|location| IgnoredPath { path: location.given().path.clone(), problem: why_unused(location) }).collect()
}

/// A member has them from the moment it is put to work until they are next healed.
fn has_the_labels_of_a_spare(table: &Table, member: MemberId, pool: PoolId) -> bool {
    let scan = table.location_of(member).and_then(Location::scan);
    scan.is_some_and(|scan| scan.bodies(pool).map(|body| body.share.is_some()).max() == Some(false))
}

pub fn shareless(table: &Table, pool: PoolId) -> Members {
    let lacks_one =
        |&member: &MemberId| has_old_share(table, member, pool) || has_the_labels_of_a_spare(table, member, pool);
    let mut members: Members = table.roster().holders().iter().filter(lacks_one).collect();
    for location in table.locations() {
        if let Identity::Unlabelled(member) = location.identity() {
            members.insert(member);
        }
    }
    members
}
