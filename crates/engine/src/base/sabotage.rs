//! Bugs that the simulator's tests switch on, one at a time, to show that it catches them.
//! Without the feature `planted-faults` none can be on.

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
    LeaksAReference,
    FreesTwice,
    LocksOutOfOrder,
    SalvagesSnapshotsFromAnyPlace,
    BelievesAnySummary,
    RestoresWhatIsLost,
    RestoresThroughHardLinks,
    WaitsForeverUnderLiars,
    LetsSnapshotsEatTheReserve,
}

#[cfg(feature = "planted-faults")]
thread_local! {
    pub static ACTIVE: std::cell::Cell<Option<Bug>> = const { std::cell::Cell::new(None) };
}

#[cfg(feature = "planted-faults")]
pub fn is_on(bug: Bug) -> bool {
    ACTIVE.get() == Some(bug)
}

#[cfg(not(feature = "planted-faults"))]
pub const fn is_on(_: Bug) -> bool {
    false
}
