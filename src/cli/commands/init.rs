//! `init`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use regenfs_engine::backing::is_url;
use regenfs_engine::base::error::{Error, Result};
use regenfs_engine::base::names::shown;
use regenfs_engine::base::text::counted;
use regenfs_engine::code::Params;
use regenfs_engine::crypto::{Entropy, KeyMemory, NewKey, has_aes_instructions, new_recovery_key};
use regenfs_engine::pool::{self, Compression, Given};
use regenfs_engine::service::when_read_only;

use super::key::KEEP_IT;
use super::{bench, snapshot};
use crate::cli::access::target::SIZES_TELL;
use crate::cli::access::{drives, passphrase};
use crate::cli::arguments::args::Init;
use crate::cli::rendering::confirm;
use crate::cli::rendering::output::say;
use crate::cli::system::known_paths::KnownPaths;
use crate::cli::system::paths;

pub fn init(args: &Init) -> Result<u8> {
    let (members, spares) = (paths::backings(&args.dirs)?, paths::backings(&args.spare)?);
    let params =
        args.code.request().resolve(members.len()).map_err(|impossible| Error::Usage(impossible.to_string()))?;
    let all = [&members[..], &spares].concat();
    if let Some(pattern) = all.iter().find(|path| paths::is_pattern(path, b"*?")) {
        return Err(Error::Usage(format!(
            "nothing matches {}\nName each directory, or make them first. Nothing was changed.",
            shown(pattern)
        )));
    }
    let real = paths::real(&all);
    (0..all.len()).try_for_each(|i| paths::check_apart(("directory", &real[i]), &real[..i]))?;

    let given: Vec<Given> = all.iter().map(|path| paths::given(path)).collect::<Result<_>>()?;
    drives::check_places(&[&args.dirs[..], &args.spare].concat(), &all, &[])?;
    let local = || real.iter().filter(|path| !is_url(path));
    let mut new: Vec<&Path> = local().flat_map(|path| path.ancestors().take_while(|path| !path.exists())).collect();
    let mut recovery_key = None;
    let first_key = |first| {
        passphrase::warn_if_odd(&first);
        passphrase::warn_if_cheap(args.key_memory);
        NewKey::first(first, args.key_memory.unwrap_or(KeyMemory::USUAL))
    };
    let key = || match args.key.given()? {
        None if !args.no_passphrase => {
            let first = first_key(passphrase::ask_new("--passfile, --passcommand or --no-passphrase")?);
            if confirm::ask("Nothing opens the pool if you forget it. Also make a recovery key, to write on paper?")? {
                recovery_key = Some(new_recovery_key(&Entropy::System));
            }
            let second = recovery_key.as_ref().map(|key| NewKey::recovery("recovery", key.as_bytes()));
            Ok([first].into_iter().chain(second).collect())
        }
        given => Ok(given.map(first_key).into_iter().collect()),
    };
    let compression = args.compress.unwrap_or(if params.is_secret() { Compression::Off } else { Compression::USUAL });
    if params.is_secret() && compression != Compression::Off {
        log::warn!("{SIZES_TELL}");
    }
    let (id, devices) =
        pool::create(&given, spares.len(), params, compression, key, &Entropy::System).inspect_err(|_| {
            new.sort();
            // Only empty directories that we made can go, and the first error is the one to report.
            new.iter().rev().for_each(|path| _ = std::fs::remove_dir(path));
        })?;
    warn_of_shared_devices(&all, &devices);
    // Otherwise a mount would take it for a stranger's, where another pool was. That mount reports a failure here.
    let _ = KnownPaths::open().and_then(|known| known.record(id, &all));
    say(format_args!(
        "Made a pool of {}{} ({params}).\nAny {} may be lost, and data takes {:.2} times its size.",
        counted(members.len(), "backing"),
        if spares.is_empty() { String::new() } else { format!(" and {}", counted(spares.len(), "spare")) },
        params.can_lose(),
        params.overhead(),
    ))?;
    when_read_only(params, members.len()).map_or(Ok(()), say)?;
    if !has_aes_instructions() {
        log::warn!("{}", without_aes(params));
    }
    if params == Params::MIRROR {
        say(
            "In a mirror each backing alone holds everything. With a third backing, `regenfs add` and `regenfs reshape`\nmake a real code of it.",
        )?;
    }
    if let Some(key) = recovery_key {
        say(format_args!("\n    {}\n\n{KEEP_IT}\n", *key))?;
    }
    say(format_args!(
        "Against slips and ransomware, have it take snapshots once it is mounted: {}",
        snapshot::usual_schedule("MOUNTPOINT")
    ))?;
    Ok(0)
}

fn without_aes(params: Params) -> String {
    format!(
        "This processor has no AES instructions that regenfs can use. Expect writes of at most {:.0} MB/s for each core.\n\
        Reads are faster. The same pool is not slowed on another machine.",
        1000.0 * bench::speed_of_sealing(params)
    )
}

/// `devices` tells far backings apart.
fn warn_of_shared_devices(paths: &[PathBuf], devices: &[u64]) {
    let mut far: BTreeMap<u64, Vec<&PathBuf>> = BTreeMap::new();
    for (path, &device) in paths.iter().zip(devices).filter(|(path, _)| is_url(path)) {
        far.entry(device).or_default().push(path);
    }
    let groups = drives::sharing_a_drive(paths).into_iter().chain(far.into_values().filter(|group| group.len() > 1));
    groups.for_each(|group| drives::warn_of_sharing(&group));
}

#[test]
fn the_warning_of_a_slow_cipher_has_a_measured_speed() {
    let warning = without_aes(regenfs_engine::code::Request::default().resolve(6).unwrap());
    let speed: u32 = warning.split(' ').find_map(|word| word.parse().ok()).unwrap();
    assert!(speed > 0, "{warning}");
}
