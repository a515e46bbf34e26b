//! What can be learnt of a ZFS pool without reading its disks.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use parking_lot::Mutex;

use crate::base::program::output_of;

/// It stays below the time after which a drive counts as stalled.
const TIME_LIMIT: Duration = Duration::from_secs(2);
/// An ordinary user's search path lacks these, and a mount from fstab has none.
const SYSTEM_PROGRAMS: &str = "/usr/local/sbin:/usr/sbin:/sbin:/run/current-system/sw/bin";

/// Programs that hang in the kernel, where they cannot be killed. Each is with the pool that it was asked about.
static HANGING: Mutex<Vec<(OsString, Child)>> = Mutex::new(Vec::new());

/// `root` has the machine's `proc`.
pub fn state_file(root: &Path, pool: &OsStr) -> PathBuf {
    root.join("proc/spl/kstat/zfs").join(pool).join("state")
}

pub fn has_stopped(state_file: &Path) -> bool {
    std::fs::read_to_string(state_file)
        .is_ok_and(|state| ["SUSPENDED", "UNAVAIL", "FAULTED", "REMOVED"].contains(&state.trim()))
}

/// The devices and files that hold a pool's data. It is empty if `zpool` does not tell.
pub fn devices(pool: &OsStr) -> Vec<PathBuf> {
    let mut hanging = HANGING.lock();
    hanging.retain_mut(|(_, child)| matches!(child.try_wait(), Ok(None)));
    if hanging.iter().any(|(other, _)| other == pool) {
        return Vec::new();
    }
    drop(hanging);
    let mut zpool = Command::new("zpool");
    zpool.env("PATH", SYSTEM_PROGRAMS).args(["list", "-vHLP"]).arg(pool).stderr(Stdio::null());
    let listing =
        output_of(&mut zpool, TIME_LIMIT, |child| HANGING.lock().push((pool.into(), child))).unwrap_or_default();
    devices_in(&String::from_utf8_lossy(&listing))
}

/// The pool's own line comes first. Logs, caches and spares come last, under headings that are not indented.
fn devices_in(listing: &str) -> Vec<PathBuf> {
    let names = listing.lines().skip(1).map_while(|line| line.strip_prefix('\t')?.split('\t').next());
    names.filter(|name| name.starts_with('/')).map(PathBuf::from).collect()
}

#[test]
fn a_cache_holds_no_data() {
    let listing = "tank\t3.75G\t114K\n\tmirror-0\t3.75G\t114K\n\t/dev/sda1\t-\t-\n\t/dev/dm-0\t-\t-\n\
                   cache      -      -\n\t/dev/sdc1\t3.99G\t0\n";
    assert_eq!(devices_in(listing), ["/dev/sda1", "/dev/dm-0"].map(PathBuf::from));
}
