//! `setup`: puts this program where fstab, `umount` and systemd look for it, as the package does.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use regenfs_engine::base::error::{Context, Error, Result};
use regenfs_engine::base::names::{quoted, shown};

use crate::cli::rendering::output::say;

/// Run under these names, the program is the helper of umount(8), and the systemd generator.
pub const UMOUNT_HELPER: &str = "umount.fuse.regenfs";
pub const GENERATOR: &str = "regenfs-generator";

const PROGRAM: &str = "/usr/local/bin/regenfs";
const SYSTEMD: &str = "/usr/local/lib/systemd";
const UNIT: &str = include_str!("../../../packaging/regenfs@.service");

const PRUNE_UPDATEDB: &str = include_str!("../../../packaging/prune-updatedb.sh");

/// Makes a file beside `path` and renames it, so that a program which is running can be replaced.
fn install(path: &Path, make: impl FnOnce(&Path) -> std::io::Result<()>) -> Result<()> {
    let unfinished = path.with_file_name(".regenfs-new");
    let _ = std::fs::remove_file(&unfinished);
    std::fs::create_dir_all(path.parent().unwrap_or(path))
        .and_then(|()| make(&unfinished))
        .and_then(|()| std::fs::rename(&unfinished, path))
        .cannot(format_args!("install {}", shown(path)))?;
    say(format_args!("Installed {}", shown(path)))
}

pub fn setup() -> Result<u8> {
    let own = std::env::current_exe().cannot("find this program")?;
    if !rustix::process::geteuid().is_root() {
        return Err(Error::Failed(format!("only root can set regenfs up\nRun `sudo {} setup`.", quoted(&own))));
    }
    rustix::process::umask(rustix::fs::Mode::from_raw_mode(0o022));
    // A copy, since root must not run at boot what a user can change.
    install(PROGRAM.as_ref(), |path| {
        std::fs::copy(&own, path)?;
        std::fs::set_permissions(path, std::fs::Permissions::from_mode(0o755))
    })?;
    let systemd = Path::new(SYSTEMD);
    for link in [Path::new("/sbin").join(UMOUNT_HELPER), systemd.join("system-generators").join(GENERATOR)] {
        install(&link, |path| std::os::unix::fs::symlink(PROGRAM, path))?;
    }
    install(&systemd.join("system/regenfs@.service"), |path| {
        std::fs::write(path, UNIT.replace("/usr/bin/regenfs", PROGRAM))
    })?;
    if !std::process::Command::new("/bin/sh").args(["-c", PRUNE_UPDATEDB]).status().is_ok_and(|status| status.success())
    {
        log::warn!(
            "warning: add fuse.regenfs to PRUNEFS in /etc/updatedb.conf, or updatedb copies your file names out of the pool"
        );
    }
    say("With systemd, run `systemctl daemon-reload` now. Run this command again after each upgrade.")?;
    Ok(0)
}
