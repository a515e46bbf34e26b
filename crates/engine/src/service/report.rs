//! What `status`, `scrub` and `check` print with `--json`. Scripts depend on these names.

use serde::{Deserialize, Serialize};

use super::findings::{Repair, RepairRun, Task};
use crate::backing::ConditionalWrites;
use crate::base::nameplate::Nameplate;
use crate::base::names::JsonPath;
use crate::base::smart::Verdict;
use crate::code::FAMILIES;
use crate::pool::{BackingState, Compression};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Health {
    Healthy,
    Degraded,
    Repairing,
    ReadOnly,
    Unavailable,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Code {
    pub name: String,
    pub n: usize,
    pub k: usize,
    pub d: usize,
    pub t: usize,
    pub secrecy: [u8; 2],
}

impl Code {
    pub fn is_secret(&self) -> bool {
        self.secrecy[0] > 0 || FAMILIES.iter().any(|family| family.is_weakly_secret() && family.name() == self.name)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Backing {
    pub path: JsonPath,
    pub state: BackingState,
    pub corrupt_found: u64,
    /// These two outlast a remount.
    pub corrupt_total: u64,
    pub io_errors_total: u64,
    pub bytes_used: u64,
    pub bytes_free: u64,
    pub note: String,
    /// Of a bucket that this mount has written to.
    #[serde(default)]
    pub conditional_writes: Option<ConditionalWrites>,
    /// It is far away, was replaced for its absence, and is left as it was.
    #[serde(default)]
    pub kept_copy: bool,
    /// What `corrupt_total` and `io_errors_total` have gained since `clear`.
    #[serde(default)]
    pub errors_since_clear: Option<u64>,
    /// It holds no data, whatever its state.
    #[serde(default)]
    pub spare: bool,
    /// Of the drive on which it was last seen.
    #[serde(default)]
    pub model: Option<String>,
    #[serde(default)]
    pub serial: Option<String>,
    /// What that drive has last said of its own health.
    #[serde(default)]
    pub smart: Option<Verdict>,
    /// When a read last had to do without a damaged shard of it, since the mount.
    #[serde(default)]
    pub last_corrected_read: Option<u64>,
    #[serde(default)]
    pub site: Option<String>,
    /// For how long its far end says that it keeps what is deleted or overwritten.
    #[serde(default)]
    pub retain_seconds: Option<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Site {
    pub name: String,
    /// Those that hold data.
    pub backings: usize,
    /// It may hold k shards of a segment.
    pub can_read: bool,
    /// It may hold more of them than the code's secrecy allows. None if the code has none.
    pub breaks_secrecy: Option<bool>,
}

impl Backing {
    /// Its drive's model and serial number, as far as they are known.
    pub fn drive(&self) -> Option<String> {
        Nameplate::describe(self.model.as_deref().unwrap_or_default(), self.serial.as_deref().unwrap_or_default())
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Ignored {
    pub path: JsonPath,
    pub reason: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    pub state: Health,
    /// Of the daemon. None if the pool is not mounted.
    pub pid: Option<u32>,
    pub code: Code,
    pub can_lose: usize,
    pub backings: Vec<Backing>,
    pub repair: Repair,
    pub summary: String,
    pub data_lost: bool,
    pub task: Option<Task>,
    /// Given paths that are left alone.
    pub ignored: Vec<Ignored>,
    pub pool: String,
    pub mountpoint: Option<JsonPath>,
    pub log: Option<String>,
    pub bytes_used: u64,
    pub bytes_free: u64,
    /// Seconds since 1970.
    pub last_scrub: u64,
    /// The defaults are for the daemon of the first release.
    #[serde(default = "first_format")]
    pub format: u32,
    /// None until they have been counted.
    #[serde(default)]
    pub format_1_segments: Option<u64>,
    /// The backings are still being compared with what they should hold.
    #[serde(default)]
    pub comparing: bool,
    /// The first thousand, once they have been looked for.
    #[serde(default)]
    pub lost_files: Vec<JsonPath>,
    #[serde(default)]
    pub snapshots: u32,
    /// The part of `bytes_used` that only snapshots keep.
    #[serde(default)]
    pub bytes_snapshots: u64,
    /// What programs wrote of `bytes_used`.
    #[serde(default)]
    pub bytes_logical: u64,
    #[serde(default = "no_compression")]
    pub compression: String,
    /// The pool is older than this machine has seen it.
    #[serde(default)]
    pub rolled_back: bool,
    /// How often the master key has been replaced, and whether an earlier one still counts.
    #[serde(default)]
    pub key_epoch: u32,
    #[serde(default)]
    pub rotating: bool,
    /// How many whole drives may be lost, whichever they are. The daemon of an earlier release does not say.
    #[serde(default)]
    pub can_lose_drives: Option<usize>,
    /// Whether this machine can remember the pool's newest commit.
    #[serde(default)]
    pub detects_rollback: Option<bool>,
    /// A salvage in place waits for the owner to accept it.
    #[serde(default)]
    pub salvage_unaccepted: bool,
    /// The pool's own records were found not to add up, and nothing is freed until `repair` has mended them.
    #[serde(default)]
    pub audit_failed: bool,
    /// What the owner should see to, whatever the state. The summary ends with them.
    #[serde(default)]
    pub warnings: Vec<String>,
    /// How many damaged files the last scrub, and the reads since the one before, have found. None if no scrub is on record.
    #[serde(default)]
    pub last_scrub_damage: Option<u64>,
    /// Seconds since 1970. None if no scrub is scheduled.
    #[serde(default)]
    pub next_scrub: Option<u64>,
    /// A scrub has begun, and has not ended.
    #[serde(default)]
    pub scrubbing: bool,
    /// The repair that is under way, or else the last since the mount.
    #[serde(default)]
    pub last_repair: Option<RepairRun>,
    /// How the command of `--on-event` has failed, unless it has worked since.
    #[serde(default)]
    pub hook_failure: Option<String>,
    /// How many whole sites may be lost, whichever they are.
    #[serde(default)]
    pub can_lose_sites: Option<usize>,
    /// The same once the pool is whole, and its shards are spread.
    #[serde(default)]
    pub can_lose_sites_at_best: Option<usize>,
    #[serde(default)]
    pub sites: Vec<Site>,
}

fn no_compression() -> String {
    Compression::Off.to_string()
}

fn first_format() -> u32 {
    1
}

impl Status {
    /// A member that is leaving and its successor may have had the same path. Of those, this has the later.
    pub fn backings_by_path(&self) -> impl Iterator<Item = &Backing> {
        let is_the_last =
            |&(i, backing): &(usize, &Backing)| self.backings[i + 1..].iter().all(|other| other.path != backing.path);
        self.backings.iter().enumerate().filter(is_the_last).map(|(_, backing)| backing)
    }

    pub fn exit_code(&self) -> u8 {
        exit_code(self.state, self.data_lost)
    }
}

pub fn exit_code(state: Health, data_lost: bool) -> u8 {
    match state {
        _ if data_lost => 4,
        Health::Unavailable => 4,
        Health::Healthy => 0,
        _ => 3,
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ScrubReport {
    pub bytes_checked: u64,
    pub repaired: u64,
    pub corrupt_backings: Vec<JsonPath>,
    pub lost_files: Vec<JsonPath>,
    pub state: Health,
    /// Something cannot be recovered, whether or not a file could be named.
    pub data_lost: bool,
    #[serde(default)]
    pub audit_failed: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct CheckReport {
    pub ok: bool,
    /// The first hundred.
    pub problems: Vec<String>,
    /// There are at least so many.
    pub problem_count: u64,
    /// `repair` alone cannot mend them.
    pub needs_salvage: bool,
    /// The outcome and the next step, for people.
    pub advice: String,
}

impl ScrubReport {
    pub fn exit_code(&self) -> u8 {
        exit_code(self.state, self.data_lost)
    }
}

/// A state as JSON spells it.
pub fn word(state: impl Serialize) -> String {
    serde_json::to_value(state).ok().and_then(|value| value.as_str().map(str::to_owned)).unwrap_or_default()
}
