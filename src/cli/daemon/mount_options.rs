//! The options of `-o`, as people and mount(8) give them, and `remount`.

use std::path::{Path, PathBuf};

use rustix::mount::MountFlags;

use crate::fuse::KernelOptions;
use regenfs_engine::base::error::{Context, Error, Result};
use regenfs_engine::base::names::{quoted, shown};
use regenfs_engine::service::Request;

use crate::cli::arguments::args;
use crate::cli::system::boot;
use crate::cli::system::control::Connection;
use crate::cli::system::mountpoint::mounted_at;

/// Options that are for mount(8) or systemd, or that change nothing here.
const IGNORED: [&str; 24] = [
    "",
    "defaults",
    "rw",
    "auto",
    "noauto",
    "user",
    "users",
    "nouser",
    "owner",
    "group",
    "nofail",
    "_netdev",
    "atime",
    "noatime",
    "relatime",
    "norelatime",
    "strictatime",
    "diratime",
    "nodiratime",
    "lazytime",
    "nolazytime",
    "silent",
    "default_permissions",
    "remount",
];
const IGNORED_STARTS: [&str; 6] = ["x-", "X-", "comment=", "user=", "user_id=", "group_id="];

/// The arguments of the mount(8) that has started us, through its FUSE helper and perhaps a shell.
fn arguments_of_mount() -> Option<Vec<String>> {
    let parent_of = |pid: &String| {
        let status = std::fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
        status.lines().find_map(|line| line.strip_prefix("PPid:")).map(|parent| parent.trim().to_owned())
    };
    let is_mount = |pid: &String| std::fs::read(format!("/proc/{pid}/comm")).is_ok_and(|name| name == b"mount\n");
    let pid = std::iter::successors(Some("self".to_owned()), parent_of).skip(1).take(3).find(is_mount)?;
    let line = std::fs::read(format!("/proc/{pid}/cmdline")).unwrap_or_default();
    Some(String::from_utf8_lossy(&line).split('\0').map(str::to_owned).collect())
}

/// The options that the owner has written, on the command line of mount(8) or in its fstab.
fn written_options(arguments: &[String], mountpoint: &Path) -> Vec<String> {
    let values_of = |short: &'static str, long: &'static str| {
        let value = move |pair: &[String]| match pair[0].as_str() {
            flag if flag == short || flag == long => Some(pair[1].clone()),
            flag => flag
                .strip_prefix(long)
                .and_then(|rest| rest.strip_prefix('='))
                .or(flag.strip_prefix(short))
                .map(str::to_owned),
        };
        arguments.windows(2).filter_map(value)
    };
    let fstab = values_of("-T", "--fstab").next().map_or(PathBuf::from(boot::FSTAB), PathBuf::from);
    let lines = boot::entries(&fstab).into_iter().filter(|entry| entry.is_pool() && entry.point == mountpoint);
    let mut options: Vec<String> = lines.flat_map(|entry| entry.options).collect();
    for list in values_of("-o", "--options") {
        options.extend(list.split(',').map(str::to_owned));
    }
    options
}

/// The FUSE helper of mount(8) adds `dev` and `suid` by itself, so those count only if they were asked for.
pub fn intended(args: &args::Mount, mountpoint: &Path) -> Vec<String> {
    let mut options = args.options.clone();
    if let Some(arguments) = arguments_of_mount().filter(|_| args.is_from_fstab) {
        let written = written_options(&arguments, mountpoint);
        options.retain(|option| !["dev", "suid"].contains(&option.as_str()) || written.contains(option));
    }
    options.extend(args.read_only.then(|| "ro".to_owned()));
    options
}

pub fn for_the_kernel(options: &[String]) -> Result<KernelOptions> {
    let mut kernel = KernelOptions::default();
    for option in options {
        let is_ignored =
            IGNORED.contains(&option.as_str()) || IGNORED_STARTS.iter().any(|start| option.starts_with(start));
        if !is_ignored && !kernel.add(option) {
            return Err(Error::Usage(format!(
                "unknown mount option `{}`\n`regenfs mount --help` lists them.",
                shown(option)
            )));
        }
    }
    Ok(kernel)
}

/// Changes what the kernel decides. The daemon goes on as it was started.
pub fn remount(mountpoint: &Path, options: &[String]) -> Result<u8> {
    let (mount, flags) = (mounted_at(mountpoint)?, for_the_kernel(options)?.flags());
    let call = |request| Connection::to(&mount, None).map(|mut connection| connection.call(&request)).transpose();
    if !flags.contains(MountFlags::RDONLY) && call(Request::CheckWritable).is_err() {
        return Err(Error::Failed(format!(
            "the pool on {} was opened read-only\nRun `regenfs unmount {}`, and mount it for writing.",
            shown(&mount.point),
            quoted(&mount.point)
        )));
    }
    rustix::mount::mount_remount(&mount.point, flags, "").cannot(format_args!("remount {}", shown(&mount.point)))?;
    if flags.contains(MountFlags::RDONLY) {
        call(Request::Flush)?;
    }
    Ok(0)
}
