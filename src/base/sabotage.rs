//! Bugs that the simulator's tests switch on, one at a time, to show that it catches them.
//! In any other build none can be on.

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Bug {
    AcceptsAnyTag,
    TakesHalfForAQuorum,
    FreesBeforeTheCommit,
    AcknowledgesAPartialLogRecord,
    LogsWithoutAFence,
    SharesWithoutAReference,
    SweepsUncommittedSegments,
    NeverCompacts,
    IsFullWithoutReclaiming,
    NeverForgivesAWriteError,
    FailsWithOneDriveStalled,
    FreesWhatASnapshotHolds,
}

#[cfg(test)]
thread_local! {
    pub static ACTIVE: std::cell::Cell<Option<Bug>> = const { std::cell::Cell::new(None) };
}

#[cfg(test)]
pub fn is_on(bug: Bug) -> bool {
    ACTIVE.get() == Some(bug)
}

#[cfg(not(test))]
pub const fn is_on(_: Bug) -> bool {
    false
}
