//! The long task that is under way, and the bytes that repairs have moved.

use serde::{Deserialize, Serialize};

use super::progress::{Progress, Task, TaskKind};
use crate::repair::Traffic;

/// Part of `status --json`. Scripts depend on these names.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Repair {
    pub bytes_rebuilt: u64,
    pub bytes_remaining: u64,
    pub bytes_read: u64,
    pub bytes_transferred: u64,
    /// What Reed–Solomon would have read for the same.
    pub bytes_reed_solomon: u64,
}

#[derive(Default)]
pub struct Work {
    repair: Repair,
    progress: Option<Progress>,
}

impl Work {
    pub fn repair(&self) -> Repair {
        self.repair
    }

    pub fn task(&self) -> Option<&Task> {
        self.progress.as_ref().map(Progress::task)
    }

    pub fn advance(&mut self, kind: TaskKind, bytes: u64, remaining: u64) {
        self.progress.take_if(|progress| progress.task().name != kind);
        self.progress.get_or_insert_with(|| Progress::new(kind, bytes)).advance(bytes, remaining);
    }

    /// For a pass over `total` bytes that has got `from` one place `to` another. It may have begun before this mount.
    pub fn advance_pass(&mut self, kind: TaskKind, from: u64, to: u64, total: u64) {
        self.progress.take_if(|progress| progress.task().name != kind || progress.task().bytes_done != from);
        let done = if self.progress.is_some() { to - from } else { to };
        self.advance(kind, done, total.saturating_sub(to));
    }

    pub fn end(&mut self, kind: TaskKind) {
        self.progress.take_if(|progress| progress.task().name == kind);
    }

    pub fn end_any(&mut self) {
        self.progress = None;
    }

    pub fn set_bytes_to_repair(&mut self, bytes: u64) {
        self.repair.bytes_remaining = bytes;
    }

    /// So many `bytes` no longer need to be repaired.
    pub fn advance_repair(&mut self, bytes: u64) {
        self.repair.bytes_remaining = self.repair.bytes_remaining.saturating_sub(bytes);
        self.advance(TaskKind::Repair, bytes, self.repair.bytes_remaining);
    }

    pub fn count_traffic(&mut self, rebuilt: u64, traffic: &Traffic, reed_solomon: u64) {
        self.repair.bytes_rebuilt += rebuilt;
        self.repair.bytes_read += traffic.read;
        self.repair.bytes_transferred += traffic.transferred;
        self.repair.bytes_reed_solomon += reed_solomon;
    }
}
