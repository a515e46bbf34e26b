//! The arguments that several commands take: a code, a key, a pool.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::Args;

use regenfs_engine::base::text::size;
use regenfs_engine::code::{self, Family};
use regenfs_engine::crypto::KeyMemory;

use super::units;

#[derive(Args, PartialEq)]
#[command(next_help_heading = "Code (`regenfs plan N` lists the choices)")]
pub struct Code {
    /// Survive the loss of any F backings; picks msr, or clay where msr cannot
    #[arg(long, value_name = "F")]
    tolerate: Option<usize>,
    /// The family of codes [default: msr]
    #[arg(long, value_parser = code::FAMILIES.map(Family::name), ignore_case = true)]
    code: Option<String>,
    /// Any K backings hold everything [default: half]
    #[arg(short)]
    k: Option<usize>,
    /// Helpers in a repair [default: all others]
    #[arg(short)]
    d: Option<usize>,
    /// Backings that mbcr rebuilds together [default: 2]
    #[arg(short)]
    t: Option<usize>,
    /// Any L backings learn nothing, even with the key; M of them may also watch their repair
    #[arg(long, value_name = "L[,M]", value_parser = secrecy)]
    secrecy: Option<(usize, usize)>,
    /// Shards per segment, where the pool has more backings than that
    #[arg(long, value_name = "N")]
    width: Option<usize>,
}

impl Code {
    pub fn request(&self) -> code::Request {
        let Code { tolerate, ref code, k, d, t, secrecy, width } = *self;
        let is_named = |family: &Family| code.as_ref().is_some_and(|name| name.eq_ignore_ascii_case(family.name()));
        code::Request { code: code::FAMILIES.into_iter().find(is_named), tolerate, k, d, t, secrecy, width }
    }
}

#[derive(Args, Default)]
#[command(next_help_heading = "Passphrase (asked for on the terminal otherwise)")]
pub struct Key {
    /// Read the passphrase from FILE
    #[arg(long, value_name = "FILE", conflicts_with = "passcommand")]
    pub passfile: Option<PathBuf>,
    /// Take the passphrase from the output of CMD
    #[arg(long, value_name = "CMD")]
    pub passcommand: Option<OsString>,
}

#[derive(Args)]
pub struct AnyKey {
    #[command(flatten)]
    pub key: Key,
    /// In place of a passphrase: the FILE that `regenfs key maintenance` wrote
    #[arg(long, value_name = "FILE", conflicts_with_all = ["passfile", "passcommand"])]
    pub maintenance_key: Option<PathBuf>,
}

#[derive(Args)]
pub struct Pool {
    /// A mountpoint, or the backings of a pool that is not mounted
    #[arg(required = true, value_name = "POOL")]
    pub paths: Vec<OsString>,
    #[command(flatten)]
    pub key: Key,
}

#[derive(Args)]
pub struct PoolToMaintain {
    /// A mountpoint, or the backings of a pool that is not mounted
    #[arg(required = true, value_name = "POOL")]
    pub paths: Vec<OsString>,
    /// Correct P backings that forge valid tags
    #[arg(long, value_name = "P", default_value_t = 0)]
    pub liars: usize,
    #[command(flatten)]
    pub key: AnyKey,
}

/// The format allows less, which is for keys that cannot be guessed.
const LEAST_KEY_MEMORY: u64 = 1 << 20;

pub fn key_memory(text: &str) -> Result<KeyMemory, String> {
    let bytes = units::size(text).ok().filter(|&bytes| bytes >= LEAST_KEY_MEMORY);
    let memory = bytes.and_then(KeyMemory::of_bytes).ok_or("give a size from 1M to 1G")?;
    // On a mount it is the daemon that takes it, which must not be killed for that.
    match available_memory().filter(|&available| memory > KeyMemory::USUAL && memory.bytes() > available / 2) {
        Some(available) => Err(format!("give at most half of the {} that this machine has free", size(available))),
        None => Ok(memory),
    }
}

fn available_memory() -> Option<u64> {
    let figures = std::fs::read_to_string("/proc/meminfo").ok()?;
    let kib = figures.lines().find_map(|line| line.strip_prefix("MemAvailable:"))?.split_whitespace().next()?;
    Some(kib.parse::<u64>().ok()? << 10)
}

fn secrecy(text: &str) -> Result<(usize, usize), String> {
    let (l, m) = text.split_once(',').unwrap_or((text, "0"));
    l.trim().parse().ok().zip(m.trim().parse().ok()).ok_or("give one number, or two such as 2,1".into())
}
