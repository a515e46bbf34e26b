//! The commands and their flags. Help, the manual and completions are all made from these.

use std::ffi::OsString;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Parser, Subcommand};

pub use super::far_end_args::{RetainedCommand, Serve};
pub use super::shared_args::{AnyKey, Code, Key, Pool, PoolToMaintain};
use regenfs_engine::crypto::KeyMemory;
use regenfs_engine::pool::Compression;
use regenfs_engine::store::Schedule;

use super::shared_args::key_memory;
use super::units::{address, duration, rate, size};

const EXAMPLES: &str = "Examples:
  regenfs init /mnt/a /mnt/b /mnt/c /mnt/d /mnt/e /mnt/f
  regenfs mount /mnt/[a-f] /srv/pool
  regenfs status /srv/pool

Exit codes: 0 done or healthy, 1 failure, 2 wrong usage, 3 redundancy reduced,
4 too few backings or data lost, 5 wrong or missing passphrase.";

/// A filesystem that spreads encrypted shards over n drives, of which any k hold everything
#[derive(Parser)]
#[command(name = "regenfs", version, after_help = EXAMPLES, args_override_self = true)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Make a pool on 2 to 32 empty directories
    #[command(
        after_help = "Examples:\n  regenfs init /mnt/a /mnt/b /mnt/c /mnt/d\n  regenfs init --tolerate 2 --spare /mnt/g /mnt/[a-f]"
    )]
    Init(Init),
    /// Mount a pool; returns once it serves
    #[command(
        after_help = "Examples:\n  regenfs mount /mnt/[a-g] /srv/pool\n  regenfs mount --passfile key -o allow_other /mnt/a:/mnt/b:/mnt/c /srv/pool"
    )]
    Mount(Box<Mount>),
    /// Unmount a pool; returns once all is durable
    #[command(alias = "umount", after_help = "Example:\n  regenfs unmount /srv/pool")]
    Unmount {
        /// End the mount even if it is in use, and give up what cannot be made durable
        #[arg(long)]
        force: bool,
        mountpoint: PathBuf,
    },
    /// Say whether the data is safe, and how each backing is
    #[command(
        after_help = "Examples:\n  regenfs status\n  regenfs status --watch /srv/pool\n  regenfs status --json /mnt/[a-f]"
    )]
    Status(Status),
    /// Serve a page that shows a mounted pool, and print its address
    #[command(
        after_help = "Examples:\n  regenfs web /srv/pool\n  regenfs web --listen 127.0.0.1:9000 --token-file token /srv/pool"
    )]
    Web(Web),
    /// List what has happened to a pool, and what its owner has done
    #[command(after_help = "Example:\n  regenfs history /srv/pool")]
    History {
        /// Print JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        pool: Pool,
    },
    /// Try the command that a mount runs for --on-event
    #[command(subcommand, after_help = "Example:\n  regenfs event test /srv/pool")]
    Event(EventCommand),
    /// Verify everything, and mend what can be mended
    #[command(
        after_help = "Examples:\n  regenfs scrub /srv/pool\n  regenfs scrub --proof /srv/pool\n  regenfs scrub --stop /srv/pool"
    )]
    Scrub {
        /// End the scrub that is under way on a mount
        #[arg(long, conflicts_with_all = ["json", "maintenance_key", "proof", "full", "liars"])]
        stop: bool,
        /// Have ssh backings prove that they hold their shards, and not send them, as a scheduled scrub does
        #[arg(long, conflicts_with = "full")]
        proof: bool,
        /// Read every shard [default]
        #[arg(long)]
        full: bool,
        /// Print the report as JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        pool: PoolToMaintain,
    },
    /// Audit the pool's own records; it reads no file's data, and changes nothing
    #[command(after_help = "Example:\n  regenfs check /srv/pool")]
    Check {
        /// Print the report as JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        pool: Pool,
    },
    /// Repair now, onto spares too
    #[command(after_help = "Example:\n  regenfs repair /srv/pool")]
    Repair {
        /// Make lost records of the pool anew from what is left; give its backings
        #[arg(long, conflicts_with_all = ["maintenance_key", "liars"])]
        salvage: bool,
        /// After you have read a salvage's report: delete what it has left behind
        #[arg(long, conflicts_with_all = ["maintenance_key", "salvage", "liars"])]
        accept_salvage: bool,
        #[command(flatten)]
        pool: PoolToMaintain,
    },
    /// Put a new backing in the place of a dead or living one
    #[command(after_help = "Example:\n  regenfs replace /srv/pool /mnt/b /mnt/new")]
    Replace { mountpoint: PathBuf, old: PathBuf, new: PathBuf },
    /// Add a backing to a mounted pool, take in one that was not listed, or call off its removal
    #[command(after_help = "Examples:\n  regenfs add /srv/pool /mnt/g\n  regenfs add --spare /srv/pool /mnt/h")]
    Add {
        /// Keep it empty until another backing fails
        #[arg(long)]
        spare: bool,
        /// Put it on that site [default: its host, its bucket's endpoint, or `local`]
        #[arg(long, value_name = "NAME")]
        site: Option<String>,
        mountpoint: PathBuf,
        dir: PathBuf,
    },
    /// Say which backings share a fate, so that shards spread over such sites
    #[command(after_help = "Example:\n  regenfs site /srv/pool cellar /mnt/a /mnt/b ssh://nas/srv/shards")]
    Site {
        mountpoint: PathBuf,
        /// Such as a house, a controller or a provider; '' takes the name away
        name: String,
        #[arg(required = true, value_name = "DIR")]
        dirs: Vec<PathBuf>,
    },
    /// Move a backing's shards away, and take it out of the pool
    #[command(after_help = "Example:\n  regenfs remove /srv/pool /mnt/g")]
    Remove { mountpoint: PathBuf, dir: PathBuf },
    /// Stop warning of the errors that backings have had so far; the totals stay
    #[command(after_help = "Example:\n  regenfs clear /srv/pool /mnt/c")]
    Clear {
        mountpoint: PathBuf,
        /// [default: all backings]
        #[arg(value_name = "DIR")]
        dirs: Vec<PathBuf>,
    },
    /// Re-encode a mounted pool in another code
    #[command(
        after_help = "Examples:\n  regenfs reshape --tolerate 2 /srv/pool\n  regenfs reshape --code mbr --secrecy 1 --width 5 /srv/pool"
    )]
    Reshape {
        #[command(flatten)]
        code: Code,
        /// Only say what space it needs
        #[arg(long)]
        dry_run: bool,
        /// Do not ask, even if the pool gives something up
        #[arg(long)]
        yes: bool,
        mountpoint: PathBuf,
    },
    /// Turn compression on or off for new data
    #[command(
        after_help = "Examples:\n  regenfs compress /srv/pool zstd:9\n  regenfs compress --existing /srv/pool zstd"
    )]
    Compress {
        /// Also rewrite what is stored, and wait for that
        #[arg(long)]
        existing: bool,
        mountpoint: PathBuf,
        #[arg(value_name = "zstd[:LEVEL]|off")]
        compression: Compression,
    },
    /// Keep the files as they are now, and get earlier versions back
    #[command(
        subcommand,
        after_help = "Examples:\n  regenfs snapshot create /srv/pool monday\n  ls /srv/pool/.snapshots/monday\n  regenfs snapshot restore /srv/pool monday photos"
    )]
    Snapshot(SnapshotCommand),
    /// List the different versions of a file in all snapshots, also of one that is deleted
    #[command(after_help = "Example:\n  regenfs versions /srv/pool/notes.txt")]
    Versions {
        /// Print JSON
        #[arg(long)]
        json: bool,
        /// It lies in a mounted pool, and need not exist any more
        path: PathBuf,
    },
    /// List, add and remove passphrases, replace the master key, or make a key for maintenance
    #[command(
        subcommand,
        after_help = "Examples:\n  regenfs key add --name paper --recovery /srv/pool\n  regenfs key remove --name bob /srv/pool\n  regenfs key rotate /srv/pool"
    )]
    Key(KeyCommand),
    /// Copy files out of any k backings, without FUSE and without writing to them
    #[command(after_help = "Example:\n  regenfs export --to /tmp/rescued --path photos /mnt/a /mnt/d /mnt/f")]
    Export(Export),
    /// Set, change or remove a passphrase
    #[command(
        after_help = "Examples:\n  regenfs passwd /srv/pool\n  regenfs passwd --passfile old --new-passfile new /mnt/[a-f]"
    )]
    Passwd(Passwd),
    /// Show what N backings would give
    #[command(
        after_help = "Examples:\n  regenfs plan 6\n  regenfs plan --width 4 --tolerate 1 --sizes 4TB,4TB,8TB,8TB,12TB\n  regenfs plan --sites 2,2,2"
    )]
    Plan(Plan),
    /// Measure the codes on one core
    Bench,
    /// Be the far end of an ssh:// backing
    #[command(
        after_help = "Example, in ~/.ssh/authorized_keys:\n  command=\"regenfs serve --stdio --root /srv/shards --retain 14d\",restrict ssh-ed25519 AAAA..."
    )]
    Serve(Serve),
    /// At a far end, see what `serve --retain` has kept, and get a backing back as it was; it takes no key
    #[command(
        subcommand,
        after_help = "Examples:\n  regenfs retained list /srv/shards\n  regenfs retained restore --as-of '2027-01-03 22:00' --to /srv/restored /srv/shards"
    )]
    Retained(RetainedCommand),
    /// As root, install this program so that fstab, umount and systemd find it; the package does that too
    #[command(after_help = "Example:\n  sudo ~/.cargo/bin/regenfs setup")]
    Setup,
    /// Print a completion script
    Completions {
        #[arg(ignore_case = true)]
        shell: clap_complete::Shell,
    },
    /// Write the manual pages into a directory
    #[command(hide = true)]
    Manual { dir: PathBuf },
}

#[derive(Subcommand)]
pub enum SnapshotCommand {
    /// Take a snapshot, and print its name
    #[command(after_help = "Example:\n  regenfs snapshot create /srv/pool before-upgrade")]
    Create {
        mountpoint: PathBuf,
        /// [default: the time in UTC]
        name: Option<OsString>,
    },
    /// List the snapshots, and what deleting each would free
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        pool: Pool,
    },
    /// Delete snapshots; their space comes back in the background
    Delete {
        /// Only say what deleting all of them would free
        #[arg(long)]
        dry_run: bool,
        /// Print that as JSON
        #[arg(long, requires = "dry_run")]
        json: bool,
        #[command(flatten)]
        named: NamedSnapshots,
    },
    /// Keep snapshots from being deleted, by the schedule and by `delete`
    Hold(NamedSnapshots),
    /// Let held snapshots be deleted again
    Release(NamedSnapshots),
    /// List what was added, removed, modified and renamed since a snapshot
    Diff {
        /// Print JSON
        #[arg(long)]
        json: bool,
        mountpoint: PathBuf,
        old: OsString,
        /// Another snapshot [default: the present]
        new: Option<OsString>,
    },
    /// Make files what they were in a snapshot; the present becomes a snapshot first
    #[command(after_help = "Example:\n  regenfs snapshot restore /srv/pool before-upgrade photos/2024")]
    Restore {
        mountpoint: PathBuf,
        name: OsString,
        /// A file or a directory, from the pool's top [default: all]
        #[arg(value_name = "PATH")]
        paths: Vec<OsString>,
    },
    /// Show or set when the pool takes and deletes snapshots by itself
    #[command(
        after_help = "Example:\n  regenfs snapshot schedule /srv/pool --keep hourly=24,daily=30,weekly=8,monthly=12"
    )]
    Schedule {
        mountpoint: PathBuf,
        /// Keep one for each of so many periods: frequent (15 minutes), hourly, daily, weekly, monthly, yearly
        #[arg(long, value_name = "RULE=COUNT,...")]
        keep: Option<Schedule>,
        /// Take and delete no more; those that are there stay
        #[arg(long, conflicts_with = "keep")]
        off: bool,
    },
}

#[derive(Args)]
pub struct NamedSnapshots {
    pub mountpoint: PathBuf,
    #[arg(required = true, value_name = "NAME")]
    pub names: Vec<OsString>,
}

#[derive(Subcommand)]
pub enum EventCommand {
    /// Run the hook with the event `test`, and show its output
    Test { mountpoint: PathBuf },
}

#[derive(Subcommand)]
pub enum KeyCommand {
    /// List the keys, any one of which opens the pool
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        pool: Pool,
    },
    /// Add a passphrase, or a recovery key
    #[command(after_help = "Example:\n  regenfs key add --name boot --new-passfile /etc/regenfs/pool.key /srv/pool")]
    Add {
        /// What the new key is called
        #[arg(long)]
        name: String,
        /// Read the new passphrase from FILE
        #[arg(long, value_name = "FILE", conflicts_with = "recovery")]
        new_passfile: Option<PathBuf>,
        /// Make one up that is fit to be written on paper, and print it
        #[arg(long)]
        recovery: bool,
        /// What each try of the new passphrase takes, from 1M to 1G [default: 64M]
        #[arg(long, value_name = "SIZE", value_parser = key_memory, conflicts_with = "recovery")]
        key_memory: Option<KeyMemory>,
        #[command(flatten)]
        pool: Pool,
    },
    /// Remove a key; `key rotate` then shuts out whoever had it
    Remove {
        /// The first passphrase is called `default`
        #[arg(long)]
        name: String,
        #[command(flatten)]
        pool: Pool,
    },
    /// Replace the master key, encrypt everything anew, and wait for that; the passphrases stay
    Rotate {
        mountpoint: PathBuf,
        #[command(flatten)]
        key: Key,
    },
    /// Write a key that lets status, scrub and repair work, and opens no name and no content
    #[command(
        after_help = "Example:\n  regenfs key maintenance --to upkeep.key /srv/pool\n  regenfs scrub --maintenance-key upkeep.key /mnt/[a-f]"
    )]
    Maintenance {
        /// A new file
        #[arg(long, value_name = "FILE")]
        to: PathBuf,
        #[command(flatten)]
        pool: Pool,
    },
}

#[derive(Args)]
pub struct Init {
    /// The backings; missing directories are created
    #[arg(required = true, value_name = "DIR")]
    pub dirs: Vec<OsString>,
    /// A backing that stays empty until another fails
    #[arg(long, value_name = "DIR")]
    pub spare: Vec<OsString>,
    /// [default: zstd, but off with a code that is chosen for secrecy]
    #[arg(long, value_name = "zstd[:LEVEL]|off")]
    pub compress: Option<Compression>,
    #[command(flatten)]
    pub code: Code,
    #[command(flatten)]
    pub key: Key,
    /// Let any k backings open the pool
    #[arg(long, conflicts_with_all = ["passfile", "passcommand"])]
    pub no_passphrase: bool,
    /// What each try of the passphrase takes, from 1M to 1G [default: 64M]
    #[arg(long, value_name = "SIZE", value_parser = key_memory, conflicts_with = "no_passphrase")]
    pub key_memory: Option<KeyMemory>,
}

#[derive(Args)]
pub struct Mount {
    /// The backings, spares included, and then the mountpoint
    #[arg(required = true, num_args = 1.., value_name = "DIR... MOUNTPOINT")]
    pub paths: Vec<OsString>,
    /// Stay in the foreground, and log to standard error
    #[arg(long, short)]
    pub foreground: bool,
    /// Write nothing to the backings, not even repairs
    #[arg(long)]
    pub read_only: bool,
    /// Go back to an older commit if the newest is out of reach; what came after it is lost
    #[arg(long)]
    pub rewind: bool,
    /// Refuse a pool that is older than this machine has seen it, or another than it has seen there, or that it cannot
    /// remember; otherwise there is a warning
    #[arg(long)]
    pub refuse_rollback: bool,
    /// Mount although some files are out of reach; they give errors until their backings return
    #[arg(long)]
    pub incomplete: bool,
    /// Correct P backings that forge valid tags
    #[arg(long, value_name = "P", default_value_t = 0)]
    pub liars: usize,
    /// How long a backing may be missing before a spare takes its place
    #[arg(long, value_name = "TIME", default_value = "10m", value_parser = duration)]
    pub spare_after: Duration,
    /// Bytes a second that repair may write, and scrub may read
    #[arg(long, value_name = "RATE", value_parser = rate)]
    pub repair_limit: Option<u64>,
    /// The time between scrubs, or `never`
    #[arg(long, value_name = "TIME", default_value = "30d", value_parser = duration)]
    pub scrub_every: Duration,
    /// Memory for metadata and read-ahead
    #[arg(long, value_name = "SIZE", default_value = "64M", value_parser = size)]
    pub cache: u64,
    /// Keep what is read in DIR, on a fast local drive; it is encrypted there
    #[arg(long, value_name = "DIR")]
    pub cache_dir: Option<PathBuf>,
    /// The most that --cache-dir holds [default: 10G]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    pub cache_dir_size: Option<u64>,
    /// Run CMD when the state changes or something is wrong, with details in REGENFS_* variables
    #[arg(long, value_name = "CMD")]
    pub on_event: Option<String>,
    /// Also run that command so often while all is well
    #[arg(long, value_name = "TIME", value_parser = duration)]
    pub heartbeat: Option<Duration>,
    /// Mount options such as allow_other or ro, and any flag here as name=value
    #[arg(short, value_name = "OPTIONS", value_delimiter = ',')]
    pub options: Vec<String>,
    /// It was called in the way that mount(8) calls it.
    #[arg(skip)]
    pub is_from_fstab: bool,
    #[command(flatten)]
    pub key: Key,
}

#[derive(Args)]
pub struct Status {
    /// Print JSON
    #[arg(long, conflicts_with_all = ["prometheus", "watch"])]
    pub json: bool,
    /// Print metrics for Prometheus
    #[arg(long, conflicts_with = "watch")]
    pub prometheus: bool,
    /// Keep the view up to date until Ctrl-C
    #[arg(long)]
    pub watch: bool,
    /// A mountpoint, or the backings of a pool that is not mounted [default: every pool that you have mounted]
    #[arg(value_name = "POOL")]
    pub paths: Vec<OsString>,
    #[command(flatten)]
    pub key: AnyKey,
}

#[derive(Args)]
pub struct Web {
    /// Port 0 picks a free one [default: 127.0.0.1:7343, or a free port there]
    #[arg(long, value_name = "ADDRESS:PORT", value_parser = address)]
    pub listen: Option<SocketAddr>,
    /// Take the token from FILE, so that the address stays the same [default: a random one]
    #[arg(long, value_name = "FILE")]
    pub token_file: Option<PathBuf>,
    pub mountpoint: PathBuf,
}

#[derive(Args)]
pub struct Export {
    /// The backings
    #[arg(required = true, value_name = "DIR")]
    pub dirs: Vec<OsString>,
    /// An empty or new directory
    #[arg(long, value_name = "DEST")]
    pub to: PathBuf,
    /// Only this file or directory, which lands at DEST/PATH
    #[arg(long)]
    pub path: Option<PathBuf>,
    /// The files as that snapshot has them
    #[arg(long, value_name = "NAME")]
    pub snapshot: Option<OsString>,
    /// Take an older commit if the newest is out of reach
    #[arg(long)]
    pub rewind: bool,
    /// Save all that the shards still hold, and write a report of what is whole
    #[arg(long, conflicts_with_all = ["path", "rewind"])]
    pub salvage: bool,
    /// Salvage what the pool held before `repair --salvage`, as long as that has not been accepted
    #[arg(long, requires = "salvage")]
    pub again: bool,
    /// Correct P backings that forge valid tags
    #[arg(long, value_name = "P", default_value_t = 0)]
    pub liars: usize,
    #[command(flatten)]
    pub key: Key,
}

#[derive(Args)]
pub struct Passwd {
    /// A mountpoint, or the backings of a pool that is not mounted, spares included
    #[arg(required = true, value_name = "POOL")]
    pub dirs: Vec<OsString>,
    /// Read the new passphrase from FILE
    #[arg(long, value_name = "FILE", conflicts_with = "remove")]
    pub new_passfile: Option<PathBuf>,
    /// Let any k backings open the pool
    #[arg(long)]
    pub remove: bool,
    /// What each try of the new passphrase takes, from 1M to 1G [default: as before]
    #[arg(long, value_name = "SIZE", value_parser = key_memory, conflicts_with = "remove")]
    pub key_memory: Option<KeyMemory>,
    #[command(flatten)]
    pub key: Key,
}

#[derive(Args)]
pub struct Plan {
    /// How many backings
    #[arg(required_unless_present_any = ["sizes", "sites"])]
    pub n: Option<usize>,
    /// The size of each drive, to show the usable space
    #[arg(long, value_name = "SIZE,...", value_delimiter = ',', value_parser = size)]
    pub sizes: Vec<u64>,
    /// How many of the backings each site has, to show how many whole sites may be lost
    #[arg(long, value_name = "COUNT,...", value_delimiter = ',', value_parser = clap::value_parser!(u8).range(1..))]
    pub sites: Vec<u8>,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
    #[command(flatten)]
    pub code: Code,
}
