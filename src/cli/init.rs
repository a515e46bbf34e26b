//! `init` and `passwd`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use super::args::{Init, Passwd};
use super::open::{Exclusive, How, distinct, open};
use super::target::SIZES_TELL;
use super::{drives, passphrase, paths, say, snapshot};
use crate::backing::is_url;
use crate::base::error::{Error, Result};
use crate::base::text::{counted, shown};
use crate::crypto::Entropy;
use crate::pool::{self, Compression, Given};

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
    let local = || real.iter().filter(|path| !is_url(path));
    let mut new: Vec<&Path> = local().flat_map(|path| path.ancestors().take_while(|path| !path.exists())).collect();
    let key = || match args.key.given()? {
        None if !args.no_passphrase => passphrase::ask_new("--passfile, --passcommand or --no-passphrase").map(Some),
        given => Ok(given),
    };
    let compression = args.compress.unwrap_or(if params.is_secret() { Compression::Off } else { Compression::USUAL });
    if params.is_secret() && compression != Compression::Off {
        log::warn!("{SIZES_TELL}");
    }
    let devices = pool::create(&given, spares.len(), params, compression, key, &Entropy::System).inspect_err(|_| {
        new.sort();
        // Only empty directories that we made can go, and the first error is the one to report.
        new.iter().rev().for_each(|path| _ = std::fs::remove_dir(path));
    })?;
    warn_of_shared_devices(&all, &devices);
    say(format_args!(
        "Made a pool of {}{} ({params}).\nAny {} may be lost, and data takes {:.2} times its size.",
        counted(members.len(), "backing"),
        if spares.is_empty() { String::new() } else { format!(" and {}", counted(spares.len(), "spare")) },
        params.can_lose(),
        params.overhead(),
    ))?;
    say(format_args!(
        "Against slips and ransomware, have it take snapshots once it is mounted: {}",
        snapshot::usual_schedule("MOUNTPOINT")
    ))?;
    Ok(0)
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

pub fn passwd(args: &Passwd) -> Result<u8> {
    let Exclusive { fs, locks: _locks } =
        open(&distinct(&args.dirs)?.paths, &args.key, How { takes_over: false, ..How::offline(false) })?.unmounted()?;
    if !fs.pool().members.has_quorum() {
        return Err(Error::TooFew("too few backings take writes to change the passphrase\nAttach the others and try again. Nothing was changed.".into()));
    }
    let new = match &args.new_passfile {
        _ if args.remove => None,
        Some(file) => Some(passphrase::from_file(file)?),
        None => Some(passphrase::ask_new("--new-passfile or --remove")?),
    };
    let absent = fs.store().after_commit(|| fs.pool().set_passphrase(new.as_deref().map(Vec::as_slice)))?;
    say(if args.remove {
        "The passphrase is removed: any k backings now open the pool."
    } else {
        "The passphrase is changed."
    })?;
    if !absent.is_empty() {
        log::warn!(
            "these backings are absent, and still hold their share of the key under the old passphrase until they are next mounted: {}\nUntil then they do not count towards the {k} that open the pool with the new one.\nAny {k} such shares, from old copies too, give the key to whoever knows the old passphrase.",
            absent.join(" "),
            k = fs.pool().members.params().k()
        );
    }
    Ok(0)
}
