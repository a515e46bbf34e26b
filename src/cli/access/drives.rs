//! Warnings about where new backings lie: on one drive, on the system's drive, or not where they were meant to.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use regenfs_engine::backing::is_url;
use regenfs_engine::base::disks::{self, Disks};
use regenfs_engine::base::error::Result;
use regenfs_engine::base::names::shown;

use crate::cli::rendering::confirm;
use crate::cli::system::paths;

/// A far backing has none.
fn disks_of(backings: &[PathBuf]) -> Vec<Disks> {
    paths::real(backings).iter().map(|real| if is_url(real) { Disks::new() } else { disks::under(real) }).collect()
}

/// The local `backings` in groups that share a drive.
pub fn sharing_a_drive(backings: &[PathBuf]) -> Vec<Vec<&PathBuf>> {
    disks::groups(&disks_of(backings)).iter().map(|group| group.iter().map(|&i| &backings[i]).collect()).collect()
}

fn listed<'a>(paths: impl IntoIterator<Item = &'a PathBuf>) -> String {
    paths.into_iter().map(shown).collect::<Vec<_>>().join(" ")
}

pub fn warn_of_sharing(group: &[&PathBuf]) {
    log::warn!(
        "warning: these backings share one device, and would be lost together: {}",
        listed(group.iter().copied())
    );
}

/// A warning for each `HOST:PATH` in an argument, which is how scp names a far directory.
fn about_hosts(argument: &OsString, is_alone: bool) -> Vec<String> {
    let items = if Path::new(argument).exists() { Vec::new() } else { paths::split_list(argument) };
    let about = |pair: &[PathBuf]| {
        let (host, path) = (pair[0].as_os_str().as_bytes(), pair[1].as_os_str().as_bytes());
        // Alone, an argument with colons is a list, unless it changes from names to absolute paths.
        let is_far =
            !host.contains(&b'/') && !pair[0].exists() && !is_url(&pair[1]) && (!is_alone || path.starts_with(b"/"));
        let (host, path) = (shown(&pair[0]), shown(&pair[1]));
        let far = if path.starts_with('/') { &path } else { "/ABSOLUTE/PATH" };
        is_far.then(|| {
            format!(
                "{host}:{path} is taken for a directory on this machine; for one on {host}, write ssh://{host}{far}"
            )
        })
    };
    items.windows(2).filter_map(about).collect()
}

/// Before the `new` backings, which were typed as `arguments`, join the `old` ones. A slip would put one on the system's
/// drive, where it soon fills that. On a terminal this asks, unless all of the pool lies there.
pub fn check_places(arguments: &[OsString], new: &[PathBuf], old: &[PathBuf]) -> Result<()> {
    let (system, all) = (disks::under("/".as_ref()), [new, old].concat());
    let on_the_system: Vec<bool> = disks_of(&all).iter().map(|disks| !disks.is_disjoint(&system)).collect();
    let is_empty = |path: &PathBuf| path.read_dir().is_ok_and(|mut entries| entries.next().is_none());
    let astray = || new.iter().zip(&on_the_system).filter(|(_, is_there)| **is_there).map(|(path, _)| path);
    let (absent, empty) =
        (listed(astray().filter(|path| !path.exists())), listed(astray().filter(|path| is_empty(path))));
    let mut warnings: Vec<String> =
        arguments.iter().flat_map(|argument| about_hosts(argument, arguments.len() == 1 && old.is_empty())).collect();
    let are_others_elsewhere = on_the_system.contains(&false);
    let is_probably_a_slip = are_others_elsewhere || !warnings.is_empty();
    if !absent.is_empty() {
        warnings.push(format!("not there, and so to be made on the system's own drive: {absent}\nCheck the spelling, and that the drives are mounted."));
    }
    if !empty.is_empty() && are_others_elsewhere {
        warnings.push(format!(
            "on the system's own drive, unlike the other backings: {empty}\nCheck that the drives are mounted."
        ));
    }
    if is_probably_a_slip {
        return confirm::warn_and_ask(&warnings);
    }
    confirm::warn(&warnings);
    Ok(())
}
