//! What drives say of their own health, through `smartctl`. A drive is asked once a day, since asking may put off its
//! sleep, and never while it sleeps.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::disks::Disks;
use super::{program, write_path};

const ASK_EVERY: Duration = Duration::from_secs(86_400);
/// A drive that was asleep is tried again after this long.
const RETRY: Duration = Duration::from_secs(3600);
const TIME_LIMIT: Duration = Duration::from_secs(30);
/// The bit of smartctl's exit code for a drive that it could not open, or that was asleep.
const NOT_ASKED: i32 = 2;

/// The better comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Passed,
    Failed,
}

#[derive(Default)]
struct Known {
    verdict: Option<Verdict>,
    /// `None` while it is being asked.
    next_question: Option<Instant>,
}

/// By the drive's entry in sysfs and its serial number, since the next drive in a bay gets the same entry.
static KNOWN: Mutex<BTreeMap<(PathBuf, String), Known>> = Mutex::new(BTreeMap::new());

fn parse(output: &[u8]) -> Option<Verdict> {
    let passed = serde_json::from_slice::<serde_json::Value>(output).ok()?["smart_status"]["passed"].as_bool()?;
    Some(if passed { Verdict::Passed } else { Verdict::Failed })
}

/// A child that finds no program to run, and whose parent has ended meanwhile, aborts aloud. So this looks first.
fn find_smartctl() -> Option<PathBuf> {
    // It is not on every user's path.
    let path = std::env::var_os("PATH").unwrap_or_default();
    let directories = std::env::split_paths(&path).chain(["/usr/sbin".into()]);
    directories.map(|directory| directory.join("smartctl")).find(|program| program.is_file())
}

/// The verdict, and when to ask again.
fn ask(name: &OsStr) -> (Option<Verdict>, Duration) {
    let Some(smartctl) = find_smartctl() else { return (None, ASK_EVERY) };
    let mut command = Command::new(smartctl);
    command.args(["--health", "--json", "--nocheck=standby"]).arg(Path::new("/dev").join(name));
    let outcome = program::run(write_path::leave_out(&mut command), TIME_LIMIT, |mut child| _ = child.wait());
    let Ok((status, output)) = outcome else { return (None, ASK_EVERY) };
    (parse(&output), if status.code() == Some(NOT_ASKED) { RETRY } else { ASK_EVERY })
}

/// The worst that is known of `disks`, which have that `serial`. It does not wait, but asks anew if that is due.
pub fn verdict_on(disks: &Disks, serial: &str) -> Option<Verdict> {
    let mut all = KNOWN.lock();
    let of_one = |disk: &PathBuf| {
        let (key, name) = ((disk.clone(), serial.to_owned()), disk.file_name()?.to_owned());
        let known = all.entry(key.clone()).or_insert(Known { verdict: None, next_question: Some(Instant::now()) });
        if known.next_question.take_if(|due| *due <= Instant::now()).is_some() {
            std::thread::spawn(move || {
                let (verdict, pause) = ask(&name);
                let mut all = KNOWN.lock();
                let known = all.entry(key).or_default();
                *known = Known { verdict: verdict.or(known.verdict), next_question: Some(Instant::now() + pause) };
            });
        }
        known.verdict
    };
    disks.iter().filter(|disk| disk.starts_with("/sys")).filter_map(of_one).max()
}

/// Whether some drive has been asked, and has not answered yet.
pub fn is_asking() -> bool {
    KNOWN.lock().values().any(|known| known.next_question.is_none())
}

#[test]
fn only_a_clear_answer_is_a_verdict() {
    let answers = [r#"{"smart_status":{"passed":true}}"#, r#"{"smart_status":{"passed":false}}"#, "{}", "STANDBY"];
    assert_eq!(answers.map(|text| parse(text.as_bytes())), [Some(Verdict::Passed), Some(Verdict::Failed), None, None]);
}
