//! `key` and `passwd`.

use std::ffi::OsString;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use regenfs_engine::base::error::{Context, Error, Result};
use regenfs_engine::base::names::{printable, quoted, quoted_list, shown};
use regenfs_engine::base::text::size;
use regenfs_engine::crypto::MaintenanceKey;
use regenfs_engine::crypto::{Entropy, KeyMemory, Passphrase, new_recovery_key};
use regenfs_engine::pool::BackingState;
use regenfs_engine::service::{KeyAction, KeyReply, KeyRequest, ListedKey, Reply, Request};

use crate::cli::access::open::How;
use crate::cli::access::passphrase;
use crate::cli::access::target::Target;
use crate::cli::arguments::args::{Key, KeyCommand, Passwd};
use crate::cli::rendering::output::{say, say_json};
use crate::cli::rendering::table::columns;
use crate::cli::system::control::unexpected;

pub const KEEP_IT: &str = "Write the recovery key down, and keep it away from the drives. It is not shown again.\nType it wherever a passphrase is asked for; case, spaces and hyphens do not matter.";

/// A pool, and the passphrase that has been found to open it.
struct Unlocked {
    target: Target,
    passphrase: Option<Passphrase>,
    /// As they were then.
    keys: Vec<ListedKey>,
}

fn call(target: &Target, passphrase: Option<Passphrase>, action: KeyAction) -> Result<KeyReply> {
    let mut sets_a_size = false;
    if let KeyAction::Add { passphrase: new, memory, .. } | KeyAction::Change { passphrase: Some(new), memory } =
        &action
    {
        passphrase::warn_if_odd(new);
        passphrase::warn_if_cheap(*memory);
        sets_a_size = memory.is_some();
    }
    let reply = target.call(&Request::Keys(KeyRequest { passphrase: passphrase.clone(), action }));
    match reply.map_err(|error| passphrase::explain(error, passphrase.as_deref().map(Vec::as_slice)))? {
        Reply::Keys(reply) => {
            if sets_a_size && reply.keys.iter().all(|key| key.memory_bytes.is_none()) {
                log::warn!(
                    "warning: the daemon is of an earlier release, so the new passphrase takes 64M, and not --key-memory\nMount the pool again, and set the size with `regenfs passwd`."
                );
            }
            Ok(reply)
        }
        _ => Err(unexpected()),
    }
}

fn at_rest(paths: &[OsString], key: &Key, read_only: bool) -> Result<Target> {
    Target::at_rest(paths, key.into(), How { takes_over: false, ..How::offline(read_only) })
}

impl Unlocked {
    fn new(target: Target, key: &Key) -> Result<Unlocked> {
        let keys = call(&target, None, KeyAction::List)?.keys;
        let passphrase = match &target {
            Target::Here { passphrase, .. } => passphrase.clone(),
            Target::Mounted(_) if keys.is_empty() => None,
            Target::Mounted(_) => {
                let passphrase = key.existing()?;
                call(&target, passphrase.clone(), KeyAction::Check)?;
                passphrase
            }
        };
        Ok(Unlocked { target, passphrase, keys })
    }

    fn call(&self, action: KeyAction) -> Result<KeyReply> {
        let reply = call(&self.target, self.passphrase.clone(), action)?;
        if let Target::Here { service, .. } = &self.target {
            service.flush()?;
        }
        Ok(reply)
    }
}

fn table(keys: &[ListedKey]) -> String {
    if keys.is_empty() {
        return "This pool has no passphrase: any k of its backings open it.".into();
    }
    let row = |key: &ListedKey| {
        let time = UNIX_EPOCH + Duration::from_secs(key.created.min(u32::MAX.into()));
        vec![
            printable(&key.name),
            if key.recovery { "recovery key" } else { "passphrase" }.to_owned(),
            if key.created == 0 { "-".to_owned() } else { humantime::format_rfc3339_seconds(time).to_string() },
            key.fingerprint.clone().unwrap_or("-".into()),
            key.memory_bytes.map_or("-".into(), size),
        ]
    };
    let heading = ["NAME", "KIND", "CREATED", "FINGERPRINT", "MEMORY"].map(str::to_owned).to_vec();
    columns(&[heading].into_iter().chain(keys.iter().map(row)).collect::<Vec<_>>(), 4).join("\n")
}

fn warn_of_absent(absent: &[String]) {
    if !absent.is_empty() {
        log::warn!(
            "these backings are absent, and keep their share of the earlier keys until they are next mounted: {}\nUntil then they do not count towards the k that open the pool with the present keys.\nAny k such shares, from old copies too, give the master key to whoever knows an old passphrase.",
            absent.join(" ")
        );
    }
}

pub fn key(command: KeyCommand) -> Result<u8> {
    match command {
        KeyCommand::List { json, pool } => {
            let keys = call(&at_rest(&pool.paths, &pool.key, true)?, None, KeyAction::List)?.keys;
            if json { say_json(&keys) } else { say(table(&keys)) }
        }
        KeyCommand::Add { name, new_passfile, recovery, key_memory, pool } => {
            let unlocked = Unlocked::new(at_rest(&pool.paths, &pool.key, false)?, &pool.key)?;
            add(&unlocked, name, new_passfile.as_deref(), recovery, key_memory)
        }
        KeyCommand::Remove { name, pool } => {
            let unlocked = Unlocked::new(at_rest(&pool.paths, &pool.key, false)?, &pool.key)?;
            warn_of_absent(&unlocked.call(KeyAction::Remove { name: name.clone() })?.absent);
            say(format_args!(
                "The key {} is removed. Whoever had it may have kept the master key; `regenfs key rotate MOUNTPOINT` replaces that.",
                quoted(&name)
            ))
        }
        KeyCommand::Rotate { mountpoint, key } => rotate(&Unlocked::new(Target::mounted(&mountpoint)?, &key)?),
        KeyCommand::Maintenance { to, pool } => {
            let unlocked = Unlocked::new(at_rest(&pool.paths, &pool.key, false)?, &pool.key)?;
            write_maintenance_key(&unlocked, &to)
        }
    }
    .map(|()| 0)
}

fn add(
    unlocked: &Unlocked,
    name: String,
    file: Option<&Path>,
    is_recovery: bool,
    memory: Option<KeyMemory>,
) -> Result<()> {
    let recovery_key = is_recovery.then(|| new_recovery_key(&Entropy::System));
    let passphrase = match (&recovery_key, file) {
        (Some(key), _) => key.as_bytes().to_vec().into(),
        (None, Some(file)) => passphrase::from_file(file)?,
        (None, None) => passphrase::ask_new("--new-passfile or --recovery")?,
    };
    // Alone on standard output, so that it can be sent to a file or a printer.
    let show = |key: &str| say(key).map(|()| log::warn!("{KEEP_IT}"));
    // A pool's only key must be known before it counts.
    let recovery_key = match recovery_key {
        Some(key) if unlocked.keys.is_empty() => show(&key).map(|()| None)?,
        key => key,
    };
    let reply = unlocked.call(KeyAction::Add { name: name.clone(), passphrase, is_recovery, memory })?;
    match recovery_key {
        Some(key) => show(&key)?,
        None if is_recovery => {}
        None => say(format_args!("The key {} is added.", quoted(&name)))?,
    }
    if unlocked.keys.is_empty() {
        log::warn!("the pool had no passphrase, and from now on opens only with this key");
    }
    warn_of_absent(&reply.absent);
    Ok(())
}

fn rotate(unlocked: &Unlocked) -> Result<()> {
    let keys = unlocked.call(KeyAction::Rotate)?.keys;
    if !keys.is_empty() {
        say(format_args!("New writes are under the new master key, which these keys open:\n{}", table(&keys)))?;
        say(
            "Their passphrases are as they were. If one has leaked, change it with `regenfs passwd`, and then rotate again.",
        )?;
    }
    let Reply::Status(status) = unlocked.target.wait(Request::AwaitRotation, |_| ())? else { return Err(unexpected()) };
    say(
        "All is encrypted anew, and the old master key no longer counts. Nor does a maintenance key that was made before.",
    )?;
    let is_away = |backing: &&regenfs_engine::service::Backing| {
        matches!(backing.state, BackingState::Missing | BackingState::Failing) || backing.kept_copy
    };
    let absent: Vec<String> = status.backings.iter().filter(is_away).map(|backing| shown(&backing.path)).collect();
    if !absent.is_empty() {
        log::warn!(
            "these backings keep their shards under the old key until they are back at work: {}",
            absent.join(" ")
        );
    }
    Ok(())
}

/// It replaces only an earlier maintenance key of the same pool.
fn write_maintenance_key(unlocked: &Unlocked, path: &Path) -> Result<()> {
    let is_taken = path.metadata().is_ok_and(|found| found.is_dir() || (found.is_file() && found.len() > 0));
    let earlier = is_taken.then(|| passphrase::maintenance_key(path).ok()).flatten();
    if is_taken && earlier.is_none() {
        return Err(Error::Failed(format!(
            "{} exists, and is no maintenance key\nGive a new file. Nothing was changed.",
            shown(path)
        )));
    }
    let reply = unlocked.call(KeyAction::Maintenance)?;
    let text = reply.maintenance_key.ok_or_else(unexpected)?;
    let pool = MaintenanceKey::parse(text.as_bytes()).ok_or_else(unexpected)?.pool;
    if earlier.is_some_and(|earlier| earlier.pool != pool) {
        return Err(Error::Failed(format!(
            "{} holds the maintenance key of another pool\nGive a new file. This one is as it was.",
            shown(path)
        )));
    }
    let write = || {
        let mut file = std::fs::File::options().write(true).create(true).truncate(true).mode(0o600).open(path)?;
        let is_regular = file.metadata()?.is_file();
        if is_regular {
            // Some filesystems have no permissions.
            let _ = file.set_permissions(std::os::unix::fs::PermissionsExt::from_mode(0o600));
        }
        file.write_all(text.as_bytes())?;
        if is_regular { file.sync_all() } else { Ok(()) }
    };
    write().cannot(format_args!("write {}", shown(path)))?;
    if reply.has_dropped_a_key {
        log::warn!(
            "warning: this master key has had another passphrase, or none. With that and an old copy of one backing, the\nmaintenance key gives the master key. To rule that out, run `regenfs key rotate MOUNTPOINT`, and make a new one."
        );
    }
    log::warn!(
        "wrote {0}; use it as in `regenfs scrub --maintenance-key {0} DIR...`, and keep it off the backings",
        quoted(path)
    );
    Ok(())
}

pub fn passwd(args: &Passwd) -> Result<u8> {
    let target = at_rest(&args.dirs, &args.key, false)?;
    if let Target::Here { service, .. } = &target {
        service.check_quorum_for_keys()?;
    }
    let unlocked = Unlocked::new(target, &args.key)?;
    let passphrase = match &args.new_passfile {
        _ if args.remove => None,
        Some(file) => Some(passphrase::from_file(file)?),
        None => Some(passphrase::ask_new("--new-passfile or --remove")?),
    };
    let reply = unlocked.call(KeyAction::Change { passphrase, memory: args.key_memory })?;
    say(if args.remove {
        "The passphrase is removed: any k backings now open the pool. So would a maintenance key."
    } else {
        "The passphrase is changed."
    })?;
    if !args.remove && !unlocked.keys.is_empty() {
        let mountpoint =
            if let Target::Mounted(mount) = &unlocked.target { quoted(&mount.point) } else { "MOUNTPOINT".into() };
        say(format_args!(
            "If the old one has leaked, now run `regenfs key rotate {mountpoint}`: whoever had it may have kept the master key."
        ))?;
    }
    if unlocked.keys.iter().zip(&reply.keys).any(|(before, after)| before.recovery && !after.recovery) {
        say(format_args!(
            "It has taken the place of the recovery key. `regenfs key add --recovery --name NAME {}` makes a new one.",
            quoted_list(&args.dirs)
        ))?;
    }
    warn_of_absent(&reply.absent);
    Ok(0)
}
