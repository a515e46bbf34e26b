//! The commands that run at the far end of an ssh backing.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use clap::{Args, Subcommand};

use regenfs_engine::base::{calendar, clock};

use super::units;

const LONGEST_RETENTION: Duration = Duration::from_secs(100 * 366 * 86_400);

#[derive(Args)]
pub struct Serve {
    /// Speak on standard input and output
    #[arg(long, required = true)]
    pub stdio: bool,
    /// Serve the directory that the client names, if it lies below DIR
    #[arg(long, value_name = "DIR")]
    pub root: Option<PathBuf>,
    /// Keep what the client deletes or overwrites for so long
    #[arg(long, value_name = "TIME", value_parser = retention)]
    pub retain: Option<Duration>,
    /// DIR has %XX for bytes that a shell would interpret
    #[arg(long, hide = true)]
    pub escaped: bool,
    #[arg(required_unless_present = "root")]
    pub dir: Option<OsString>,
}

#[derive(Subcommand)]
pub enum RetainedCommand {
    /// Show how much was deleted or overwritten when, and until when it is kept
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
        /// The backing
        dir: PathBuf,
    },
    /// Make a copy of the backing as it was
    Restore {
        /// RFC 3339, local time, or @ and seconds since 1970
        #[arg(long, value_name = "TIME", value_parser = moment)]
        as_of: SystemTime,
        /// An empty or new directory
        #[arg(long, value_name = "DEST")]
        to: PathBuf,
        /// The backing
        dir: PathBuf,
    },
}

/// A bare number would be seconds, and someone who meant days would learn that too late.
fn retention(text: &str) -> Result<Duration, String> {
    let is_usable = |time: &Duration| !time.is_zero() && *time <= LONGEST_RETENTION && text.parse::<u64>().is_err();
    units::duration(text).ok().filter(is_usable).ok_or("give a time with its unit, such as 14d or 8weeks".into())
}

fn moment(text: &str) -> Result<SystemTime, String> {
    calendar::parse_time(&clock::local_zone(), text)
        .ok_or("give a time such as '2027-01-03 22:00', 2027-01-03T21:00:00Z or @1799010000".into())
}
