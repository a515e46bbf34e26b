//! An error is allowed only where the simulator can name its cause. The cause is worked out from what
//! was done to the disks, and not from what the pool believes.

use std::sync::Arc;

use super::disk::Disk;
use super::run::{Emergency, Outcome, Run};
use regenfs_engine::backing::{Name, SegmentId};
use regenfs_engine::base::error::Error;
use regenfs_engine::pool::reserve_of;

/// For both copies of the pages and the head, and the padding of short segments.
const METADATA: u64 = 200 << 10;
/// Of a disk. Roots, labels and the room for the next commit do not shrink with it.
const LEAST_SLACK: f64 = (115 << 10) as f64;

#[derive(Debug)]
enum Cause {
    PowerIsFailing,
    Blackout,
    LostSegments,
    TooFewSoundDisks,
    /// Disks have come back with a commit that the mount could not see when it was made.
    LaterCommit,
    FilesFillTheDisks,
    /// What could be freed cannot be, or has not been, while disks are away or shards are being moved.
    WasteFillsTheDisks,
}

impl Run {
    /// Fails if there is an `error` without a cause. `growth` is what the operation would have added.
    pub fn explain(&self, what: &str, growth: Option<u64>, error: Option<Error>) -> Outcome {
        let Some(error) = error else { return Ok(()) };
        let cause = self.cause_of(&error, growth).ok_or_else(|| {
            format!("{what} failed for no reason: {error:?}{}{}", self.short_segments(), self.overview())
        })?;
        self.note(format_args!("    {what} failed: {cause:?}"));
        Ok(())
    }

    /// What the pool says of itself, and how full the disks are.
    pub fn overview(&self) -> String {
        let (status, view) = (self.service.status(), self.service.fs().store().commit_view());
        let backings: Vec<_> =
            status.backings.iter().map(|backing| (&backing.path, backing.state, &backing.note)).collect();
        let fill = |disk: &Arc<Disk>| {
            let state = disk.state.lock();
            (state.used(), state.size)
        };
        format!(
            "\n  {}: {}\n  {backings:?}\n  {} live bytes, {} dead; disks: {:?}",
            self.pool().members.params(),
            status.summary,
            view.live_bytes(),
            view.dead_bytes(),
            self.disks.iter().map(fill).collect::<Vec<_>>()
        )
    }

    /// A line for each shard of the last commit that a disk without a fault lacks.
    fn short_segments(&self) -> String {
        let (roster, view) = (self.pool().members.roster(), self.service.fs().store().commit_view());
        let mut lines = String::new();
        for segment in view.segments(SegmentId::FIRST, None, usize::MAX).unwrap_or_default() {
            let paths: Vec<_> =
                segment.members().iter().filter_map(|member| Some(roster.members.get(&member)?.place.path())).collect();
            for disk in self.disks.iter().filter(|disk| paths.contains(&disk.path().into())) {
                let has_it = disk.state.lock().image.files.contains_key(&Name::Shard(segment.id));
                if !has_it && !self.impaired.contains(&disk.number) {
                    lines += &format!("\n  disk {} lacks {:?}, in {}", disk.number, segment.id, segment.params);
                }
            }
        }
        lines
    }

    fn cause_of(&self, error: &Error, growth: Option<u64>) -> Option<Cause> {
        let is_about_disks = matches!(error, Error::ReadOnly(_) | Error::NotDurable | Error::Unreadable(_));
        match error {
            _ if is_about_disks && self.has_lost_power() => Some(Cause::PowerIsFailing),
            _ if is_about_disks && self.emergency == Some(Emergency::Blackout) => Some(Cause::Blackout),
            Error::Unreadable(_) | Error::ReadOnly(_) if self.emergency.is_some() => Some(Cause::LostSegments),
            Error::ReadOnly(_) | Error::NotDurable if self.may_lack_a_quorum() => Some(Cause::TooFewSoundDisks),
            Error::ReadOnly(_) | Error::NotDurable if self.has_met_a_later_commit() => Some(Cause::LaterCommit),
            Error::ReadOnly(_) | Error::NotDurable if self.may_lack_disks_to_convert() => Some(Cause::TooFewSoundDisks),
            Error::Full | Error::NotDurable => self.lack_of_space(growth),
            _ => None,
        }
    }

    pub fn has_met_a_later_commit(&self) -> bool {
        self.opened_blind && self.pool().members.is_outdated()
    }

    fn may_lack_disks_to_convert(&self) -> bool {
        self.pool().members.needs_conversion() && self.impaired.len() >= self.codes[0].k()
    }

    /// Writing takes a majority of the active members, and enough of them to read from.
    fn may_lack_a_quorum(&self) -> bool {
        let roster = self.pool().members.roster();
        let (active, impaired) = (roster.active().len(), self.impaired.len());
        // While members come or go, the earlier set has to agree too.
        let is_changing = roster.chores.rebalance || !roster.leaving().is_empty();
        let sizes = active - usize::from(is_changing)..=active + roster.leaving().len();
        let is_short =
            |size: usize, k: usize| size.saturating_sub(impaired) < (size / 2 + 1).max(k + self.settings.liars);
        impaired > 0 && sizes.into_iter().any(|size| self.codes.iter().any(|code| is_short(size, code.k())))
    }

    /// Whether the files, with `growth` more bytes, take most of what the disks have beside their reserve and the log.
    pub fn do_files_fill_the_disks(&self, growth: u64) -> bool {
        let shard_share = self.codes.iter().map(|code| code.overhead() / code.n() as f64).fold(0.0, f64::max);
        let needed = (self.model.bytes() + self.snapshots.most_kept + growth + METADATA) as f64 * shard_share;
        self.disks.iter().any(|disk| {
            let state = disk.state.lock();
            let log: u64 =
                state.image.files.iter().filter(|(name, _)| name.is_log()).map(|(_, log)| log.len() as u64).sum();
            let room = state.size.saturating_sub(reserve_of(state.size) + log) as f64;
            needed > room - (0.15 * room).max(LEAST_SLACK)
        })
    }

    fn lack_of_space(&self, growth: Option<u64>) -> Option<Cause> {
        if self.do_files_fill_the_disks(growth.unwrap_or(0)) {
            return Some(Cause::FilesFillTheDisks);
        }
        let roster = self.pool().members.roster();
        let is_moving = roster.is_reshaping() || roster.chores.rebalance || !roster.leaving().is_empty();
        let is_disturbed = self.fragile || !self.impaired.is_empty() || self.emergency.is_some() || is_moving;
        (is_disturbed && self.is_a_disk_crowded(growth.unwrap_or(0))).then_some(Cause::WasteFillsTheDisks)
    }

    /// Whether, with `growth` more bytes, files and waste take two thirds of what some disk has beside its reserve.
    pub fn is_a_disk_crowded(&self, growth: u64) -> bool {
        self.disks.iter().any(|disk| {
            let state = disk.state.lock();
            state.used() + growth > (state.size - reserve_of(state.size)) / 3 * 2
        })
    }
}
