//! The simulator catches each bug that `base::sabotage` can plant in the engine.

use regenfs_engine::base::sabotage::{self, Bug};

use super::simulation::assert_caught;
use crate::simulate::{simulate, simulate_with};

/// On drives with slow syncs, a burst leaves its shards staged, where no sweep sees them.
#[test]
fn the_simulator_catches_a_sweep_of_uncommitted_segments() {
    sabotage::ACTIVE.set(Some(Bug::SweepsUncommittedSegments));
    assert_caught("SweepsUncommittedSegments", 47, |seed| {
        simulate_with(seed, |run| run.disks.iter().for_each(|disk| disk.state.lock().has_quick_syncs = true))
    });
}

macro_rules! catches {
    ($($test:ident: $bug:ident at $likely:literal,)*) => {$(
        #[test]
        fn $test() {
            sabotage::ACTIVE.set(Some(Bug::$bug));
            assert_caught(stringify!($bug), $likely, simulate);
        }
    )*};
}

catches! {
    the_simulator_catches_a_missing_tag_check: AcceptsAnyTag at 63,
    the_simulator_catches_a_quorum_of_half: TakesHalfForAQuorum at 0,
    the_simulator_catches_freeing_before_the_commit: FreesBeforeTheCommit at 0,
    the_simulator_catches_a_log_record_that_is_acknowledged_too_soon: AcknowledgesAPartialLogRecord at 0,
    the_simulator_catches_a_superseded_mount_that_writes_to_the_log: LogsWithoutAFence at 0,
    the_simulator_catches_shared_data_without_its_reference: SharesWithoutAReference at 0,
    the_simulator_catches_dead_space_that_is_never_given_back: NeverCompacts at 49,
    the_simulator_catches_a_needless_enospc: IsFullWithoutReclaiming at 0,
    the_simulator_catches_a_mount_that_stays_stuck: NeverForgivesAWriteError at 0,
    the_simulator_catches_an_fsync_that_one_stalled_drive_fails: FailsWithOneDriveStalled at 0,
    the_simulator_catches_freeing_what_a_snapshot_holds: FreesWhatASnapshotHolds at 0,
}
