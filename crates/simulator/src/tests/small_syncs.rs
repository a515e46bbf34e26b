//! A small `fsync` beside a program that writes much.

use super::fixtures::*;
use crate::costs::take_usage;

/// The MiB of data that a sync has to write, when the copy has gone on since the one before.
fn backlog_at_a_sync(are_drives_quick: bool, is_the_copy_s_own: bool) -> u64 {
    let (disks, service) = pool(plain(6), 4096);
    disks.iter().for_each(|disk| disk.state.lock().has_quick_syncs = are_drives_quick);
    let (fs, piece) = (service.fs(), noise(MIB, 1));
    let [copy, database] = ["copy", "database"].map(|name| make(fs, name, b"").unwrap());
    for mebibytes in [0..68, 68..72, 72..76, 76..80, 80..100] {
        mebibytes.for_each(|at| fs.write(copy, at << 20, &piece, false).unwrap());
        fs.write(database, 0, &[7; 4096], false).unwrap();
        take_usage(&disks);
        fs.store().sync_for(if is_the_copy_s_own { copy.0 } else { database.0 }).unwrap();
    }
    assert!(read_all(reopen(&disks).fs(), copy) == piece.repeat(100));
    take_usage(&disks).bytes_written / 2 / MIB as u64
}

#[test]
fn a_copy_keeps_little_in_memory_while_another_program_syncs_small_writes_on_quick_drives() {
    assert!(backlog_at_a_sync(true, false) <= 6);
    assert_eq!([backlog_at_a_sync(true, true), backlog_at_a_sync(false, false)], [20, 20]);
}
