//! The commands on a pool's keys. All but the list take one of its passphrases, also on a mount.

use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::refusal::check_quorum_for_keys;
use super::rotation::start_rotation;
use crate::base::error::{Error, Result};
use crate::base::names::{is_printable, quoted};
use crate::base::wire::MALFORMED;
use crate::crypto::{KeyMemory, MAX_KEYS, NewKey, Passphrase, Recipient, Unlocker};
use crate::service::context::Context;
use crate::service::history::note;
use crate::service::status::{command, reshape_command};

const MAX_NAME: usize = 64;

#[derive(Clone, Serialize, Deserialize)]
pub enum KeyAction {
    List,
    /// Only says whether the passphrase is right.
    Check,
    Add {
        name: String,
        passphrase: Passphrase,
        is_recovery: bool,
        /// The usual, if none is given.
        memory: Option<KeyMemory>,
    },
    Remove {
        name: String,
    },
    /// Of the key that was given. Without a new passphrase, the pool has none.
    Change {
        passphrase: Option<Passphrase>,
        /// That of the former passphrase, if none is given.
        memory: Option<KeyMemory>,
    },
    /// Starts it.
    Rotate,
    Maintenance,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct KeyRequest {
    pub passphrase: Option<Passphrase>,
    pub action: KeyAction,
}

/// What `key list --json` prints.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListedKey {
    pub name: String,
    /// Seconds since 1970. 0 for the passphrase of format 1.
    pub created: u64,
    pub recovery: bool,
    pub fingerprint: Option<String>,
    /// What each try of its passphrase takes. `None` for a recovery key.
    pub memory_bytes: Option<u64>,
}

#[derive(Default, Serialize, Deserialize)]
pub struct KeyReply {
    /// As they are now.
    pub keys: Vec<ListedKey>,
    /// The backings that have missed the change.
    pub absent: Vec<String>,
    pub maintenance_key: Option<Zeroizing<String>>,
    /// Since the master key was made.
    pub has_dropped_a_key: bool,
}

/// A pool's recipients, and the one that a passphrase has opened.
struct Authorized {
    recipients: Vec<Recipient>,
    own: usize,
}

fn check_name(name: &str) -> Result<()> {
    if name.is_empty() || name.len() > MAX_NAME || name.trim() != name || !is_printable(name) {
        return Err(Error::Usage(format!(
            "a key's name is printable text of 1 to {MAX_NAME} bytes, with no space at its ends\nGive another --name. Nothing was changed."
        )));
    }
    Ok(())
}

fn list_keys(cx: &Context) -> Vec<ListedKey> {
    let sharing = cx.pool().members.roster().sharing;
    let listed = |recipient: Recipient| ListedKey {
        fingerprint: Some(recipient.fingerprint()),
        memory_bytes: recipient.memory().map(KeyMemory::bytes),
        name: recipient.name,
        created: recipient.created,
        recovery: recipient.is_recovery,
    };
    match sharing.vault() {
        _ if !sharing.is_locked() => Vec::new(),
        Some(vault) => vault.recipients().into_iter().map(listed).collect(),
        None => vec![ListedKey {
            name: NewKey::FIRST_NAME.into(),
            created: 0,
            recovery: false,
            fingerprint: None,
            memory_bytes: Some(KeyMemory::USUAL.bytes()),
        }],
    }
}

fn recipient(cx: &Context, new: &NewKey) -> Result<Recipient> {
    Recipient::new(cx.pool().id(), new, cx.pool().entropy()).ok_or(MALFORMED)
}

/// The recipients come from the root, and never from a label. The passphrase of format 1 becomes the first.
fn authorize(cx: &Context, passphrase: Option<&Passphrase>) -> Result<Authorized> {
    let (pool, sharing) = (cx.pool(), cx.pool().members.roster().sharing);
    let Some(own) = sharing.slot_of(pool.id(), &mut Unlocker::new(passphrase.map(|bytes| &bytes[..]))) else {
        return Err(Error::Passphrase(match passphrase {
            Some(_) => "wrong passphrase\nCheck it and try again. Nothing was changed.".into(),
            None => {
                "this takes one of the pool's passphrases\nGive --passfile or --passcommand, or run this on a terminal."
                    .into()
            }
        }));
    };
    let recipients = match (sharing.vault(), passphrase.filter(|_| sharing.is_locked())) {
        (Some(vault), _) => vault.recipients(),
        (None, Some(passphrase)) => vec![recipient(cx, &NewKey::first(passphrase.clone(), KeyMemory::USUAL))?],
        (None, None) => vec![Recipient::anybody(pool.id())],
    };
    Ok(Authorized { recipients, own })
}

pub fn execute_on_keys(cx: &Context, request: &KeyRequest) -> Result<KeyReply> {
    let mut reply = KeyReply::default();
    if !matches!(request.action, KeyAction::List) {
        let _one_at_a_time = cx.lock_the_keys();
        let Authorized { recipients, own } = authorize(cx, request.passphrase.as_ref())?;
        match &request.action {
            KeyAction::List | KeyAction::Check => {}
            KeyAction::Add { name, passphrase, is_recovery, memory } => {
                let memory = (!is_recovery).then(|| memory.unwrap_or(KeyMemory::USUAL));
                let new = NewKey { name: name.clone(), passphrase: passphrase.clone(), memory };
                reply.absent = add_key(cx, recipients, &new)?;
            }
            KeyAction::Remove { name } => reply.absent = remove_key(cx, recipients, name)?,
            KeyAction::Change { passphrase, memory } => {
                reply.absent = change_key(cx, recipients, own, passphrase.clone(), *memory)?
            }
            KeyAction::Rotate => start_rotation(cx, recipients)?,
            KeyAction::Maintenance => reply.maintenance_key = Some(maintenance_key(cx, recipients)?),
        }
        for_the_history(&request.action).inspect(|message| note(cx, "command", message));
    }
    let has_dropped_a_key = cx.pool().members.roster().sharing.vault().is_some_and(|vault| vault.has_dropped_a_key);
    Ok(KeyReply { keys: list_keys(cx), has_dropped_a_key, ..reply })
}

fn for_the_history(action: &KeyAction) -> Option<String> {
    Some(match action {
        KeyAction::List | KeyAction::Check => return None,
        KeyAction::Add { name, .. } => format!("The key {} was added.", quoted(name)),
        KeyAction::Remove { name } => format!("The key {} was removed.", quoted(name)),
        KeyAction::Change { passphrase: Some(_), .. } => "A passphrase was set.".into(),
        KeyAction::Change { passphrase: None, .. } => "The passphrase was removed.".into(),
        KeyAction::Rotate => "A rotation of the master key was begun.".into(),
        KeyAction::Maintenance => "A maintenance key was handed out.".into(),
    })
}

fn set_recipients(cx: &Context, recipients: Vec<Recipient>) -> Result<Vec<String>> {
    check_quorum_for_keys(cx)?;
    cx.store().committer.after_commit(|| cx.pool().set_recipients(recipients)).map_err(|error| match error {
        Error::NotDurable => Error::TooFew(
            "too few backings took the change, so it may or may not count\nKeep all passphrases. Attach the backings, and see what `regenfs key list` says.".into(),
        ),
        error => error,
    })
}

/// Removing one of two keys with the same passphrase would shut nobody out.
fn check_unused(cx: &Context, others: &[Recipient], passphrase: &Passphrase) -> Result<()> {
    let mut unlocker = Unlocker::new(Some(passphrase));
    match others.iter().find(|other| other.is_locked() && other.accepts(cx.pool().id(), &mut unlocker)) {
        Some(other) => Err(Error::Failed(format!(
            "the key {} has that passphrase already\nChoose another. Nothing was changed.",
            quoted(&other.name)
        ))),
        None => Ok(()),
    }
}

fn add_key(cx: &Context, mut recipients: Vec<Recipient>, new: &NewKey) -> Result<Vec<String>> {
    check_name(&new.name)?;
    recipients.retain(Recipient::is_locked);
    if recipients.iter().any(|other| other.name == new.name) {
        return Err(Error::Failed(format!(
            "the pool has a key named {} already\nGive another --name, or remove that key first. Nothing was changed.",
            quoted(&new.name)
        )));
    }
    if recipients.len() >= MAX_KEYS {
        return Err(Error::Failed(format!(
            "a pool has at most {MAX_KEYS} keys\nRemove one first. Nothing was changed."
        )));
    }
    check_unused(cx, &recipients, &new.passphrase)?;
    recipients.push(recipient(cx, new)?);
    set_recipients(cx, recipients)
}

fn remove_key(cx: &Context, mut recipients: Vec<Recipient>, name: &str) -> Result<Vec<String>> {
    let Some(slot) = recipients.iter().position(|other| other.is_locked() && other.name == name) else {
        let list = command(cx, "key list", "");
        return Err(Error::Failed(format!(
            "the pool has no key named {}\n{list} shows its keys. Nothing was changed.",
            quoted(name)
        )));
    };
    if recipients.len() == 1 {
        return Err(Error::Failed(format!(
            "that is the pool's last key, and nothing would open it\nAdd another first. To do without a passphrase, run {}. Nothing was changed.",
            command(cx, "passwd --remove", "")
        )));
    }
    recipients.remove(slot);
    set_recipients(cx, recipients)
}

fn change_key(
    cx: &Context,
    mut recipients: Vec<Recipient>,
    own: usize,
    passphrase: Option<Passphrase>,
    memory: Option<KeyMemory>,
) -> Result<Vec<String>> {
    let old = recipients.remove(own);
    let Some(passphrase) = passphrase else {
        if !recipients.is_empty() {
            return Err(Error::Failed(format!(
                "the pool has other keys too\nTo let any k backings open it, first remove those. {} shows them. Nothing was changed.",
                command(cx, "key list", "")
            )));
        }
        return set_recipients(cx, vec![Recipient::anybody(cx.pool().id())]);
    };
    check_unused(cx, &recipients, &passphrase)?;
    let memory = memory.or(old.memory()).unwrap_or(KeyMemory::USUAL);
    let name = if old.is_locked() { old.name } else { NewKey::FIRST_NAME.into() };
    recipients.insert(own, recipient(cx, &NewKey { name, passphrase, memory: Some(memory) })?);
    set_recipients(cx, recipients)
}

fn maintenance_key(cx: &Context, recipients: Vec<Recipient>) -> Result<Zeroizing<String>> {
    let (pool, roster) = (cx.pool(), cx.pool().members.roster());
    let obstacle = if !roster.sharing.is_locked() {
        Some(format!(
            "this pool has no passphrase, so its backings alone can be repaired, and read\n{} sets one.",
            command(cx, "passwd", "")
        ))
    } else if roster.is_rotating() {
        Some("the master key is being replaced\nKeep the pool mounted until `regenfs status` no longer says so.".into())
    } else if pool.members.needs_conversion() || cx.store().commit_view().has_unordered_segments() {
        Some(format!(
            "a maintenance key cannot check what was written in format 1\nWith the pool mounted, {} rewrites that in the same code.",
            reshape_command(cx, roster.params)
        ))
    } else {
        None
    };
    if let Some(obstacle) = obstacle {
        return Err(Error::Failed(format!("{obstacle} Nothing was changed.")));
    }
    if roster.sharing.vault().is_none() {
        set_recipients(cx, recipients)?;
    }
    Ok(pool.keys().maintenance_key(roster.sharing.epoch()).text())
}
