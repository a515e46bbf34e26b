//! The simulator catches each bug that `base::sabotage` can plant in the engine.

use regenfs_engine::base::sabotage::{self, Bug};

use super::simulation::SEEDS;
use super::simulation::assert_caught;
use crate::simulate::{simulate, simulate_with};

/// On drives with slow syncs, a burst leaves its shards staged, where no sweep sees them.
#[test]
fn the_simulator_catches_a_sweep_of_uncommitted_segments() {
    sabotage::ACTIVE.set(Some(Bug::SweepsUncommittedSegments));
    assert_caught("SweepsUncommittedSegments", 80, |seed| {
        simulate_with(seed, |run| run.disks.iter().for_each(|disk| disk.state.lock().has_quick_syncs = true))
    });
}

/// The control for the test above: quick syncs alone make no seed fail.
#[test]
fn drives_with_quick_syncs_pass_without_a_planted_bug() {
    for seed in 0..SEEDS {
        simulate_with(seed, |run| run.disks.iter().for_each(|disk| disk.state.lock().has_quick_syncs = true)).unwrap();
    }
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
    the_simulator_catches_a_missing_tag_check: AcceptsAnyTag at 114,
    the_simulator_catches_a_quorum_of_half: TakesHalfForAQuorum at 0,
    the_simulator_catches_freeing_before_the_commit: FreesBeforeTheCommit at 0,
    the_simulator_catches_a_log_record_that_is_acknowledged_too_soon: AcknowledgesAPartialLogRecord at 0,
    the_simulator_catches_a_superseded_mount_that_writes_to_the_log: LogsWithoutAFence at 0,
    the_simulator_catches_shared_data_without_its_reference: SharesWithoutAReference at 0,
    the_simulator_catches_dead_space_that_is_never_given_back: NeverCompacts at 61,
    the_simulator_catches_a_needless_enospc: IsFullWithoutReclaiming at 47,
    the_simulator_catches_a_mount_that_stays_stuck: NeverForgivesAWriteError at 0,
    the_simulator_catches_an_fsync_that_one_stalled_drive_fails: FailsWithOneDriveStalled at 0,
    the_simulator_catches_freeing_what_a_snapshot_holds: FreesWhatASnapshotHolds at 0,
    the_simulator_catches_a_leaked_reference: LeaksAReference at 0,
    the_simulator_catches_a_double_free: FreesTwice at 0,
    the_simulator_catches_a_lock_that_is_taken_out_of_order: LocksOutOfOrder at 0,
    the_simulator_catches_a_salvage_that_destroys_what_a_snapshot_holds: SalvagesSnapshotsFromAnyPlace at 109,
    the_simulator_catches_a_salvage_that_believes_an_abandoned_summary: BelievesAnySummary at 68,
    the_simulator_catches_a_restore_of_a_lost_file_over_a_readable_one: RestoresWhatIsLost at 100,
    the_simulator_catches_a_restore_that_changes_a_hard_link_elsewhere: RestoresThroughHardLinks at 55,
    the_simulator_catches_a_write_that_never_ends: WaitsForeverUnderLiars at 0,
    the_simulator_catches_a_full_pool_that_sticks: LetsSnapshotsEatTheReserve at 0,
}
