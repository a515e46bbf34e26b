//! The commands on a pool's keys. All but the list take one of its passphrases, also on a mount.

use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::state::Service;
use crate::base::error::{Error, Result};
use crate::base::names::{is_printable, quoted};
use crate::base::wire::MALFORMED;
use crate::crypto::{MAX_KEYS, NewKey, Passphrase, Recipient, Unlocker};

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
    },
    Remove {
        name: String,
    },
    /// Of the key that was given. Without a new passphrase, the pool has none.
    Change {
        passphrase: Option<Passphrase>,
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

impl Service {
    fn list_keys(&self) -> Vec<ListedKey> {
        let sharing = self.pool().members.roster().sharing;
        let listed = |recipient: Recipient| ListedKey {
            fingerprint: Some(recipient.fingerprint()),
            name: recipient.name,
            created: recipient.created,
            recovery: recipient.is_recovery,
        };
        match sharing.vault() {
            _ if !sharing.is_locked() => Vec::new(),
            Some(vault) => vault.recipients().into_iter().map(listed).collect(),
            None => vec![ListedKey { name: NewKey::FIRST_NAME.into(), created: 0, recovery: false, fingerprint: None }],
        }
    }

    fn recipient(&self, new: &NewKey) -> Result<Recipient> {
        Recipient::new(self.pool().id(), new, self.pool().entropy()).ok_or(MALFORMED)
    }

    /// The recipients come from the root, and never from a label. The passphrase of format 1 becomes the first.
    fn authorize(&self, passphrase: Option<&Passphrase>) -> Result<Authorized> {
        let (pool, sharing) = (self.pool(), self.pool().members.roster().sharing);
        let Some(own) = sharing.slot_of(pool.id(), &mut Unlocker::new(passphrase.map(|bytes| &bytes[..]))) else {
            return Err(Error::Passphrase(match passphrase {
                Some(_) => "wrong passphrase\nCheck it and try again. Nothing was changed.".into(),
                None => "this takes one of the pool's passphrases\nGive --passfile or --passcommand, or run this on a terminal.".into(),
            }));
        };
        let recipients = match (sharing.vault(), passphrase.filter(|_| sharing.is_locked())) {
            (Some(vault), _) => vault.recipients(),
            (None, Some(passphrase)) => vec![self.recipient(&NewKey::first(passphrase.clone()))?],
            (None, None) => vec![Recipient::anybody(pool.id())],
        };
        Ok(Authorized { recipients, own })
    }

    pub fn execute_on_keys(&self, request: &KeyRequest) -> Result<KeyReply> {
        let mut reply = KeyReply::default();
        if !matches!(request.action, KeyAction::List) {
            let _one_at_a_time = self.changing_keys.lock();
            let Authorized { recipients, own } = self.authorize(request.passphrase.as_ref())?;
            match &request.action {
                KeyAction::List | KeyAction::Check => {}
                KeyAction::Add { name, passphrase, is_recovery } => {
                    let new = NewKey { name: name.clone(), passphrase: passphrase.clone(), is_recovery: *is_recovery };
                    reply.absent = self.add_key(recipients, &new)?;
                }
                KeyAction::Remove { name } => reply.absent = self.remove_key(recipients, name)?,
                KeyAction::Change { passphrase } => {
                    reply.absent = self.change_key(recipients, own, passphrase.clone())?
                }
                KeyAction::Rotate => self.start_rotation(recipients)?,
                KeyAction::Maintenance => reply.maintenance_key = Some(self.maintenance_key(recipients)?),
            }
        }
        let has_dropped_a_key =
            self.pool().members.roster().sharing.vault().is_some_and(|vault| vault.has_dropped_a_key);
        Ok(KeyReply { keys: self.list_keys(), has_dropped_a_key, ..reply })
    }

    pub fn check_quorum_for_keys(&self) -> Result<()> {
        if !self.pool().members.has_quorum() {
            return Err(Error::TooFew("too few backings take writes to change the pool's keys\nAttach the others and try again. Nothing was changed.".into()));
        }
        self.pool().members.check_writable()
    }

    fn set_recipients(&self, recipients: Vec<Recipient>) -> Result<Vec<String>> {
        self.check_quorum_for_keys()?;
        self.fs.store().after_commit(|| self.pool().set_recipients(recipients)).map_err(|error| match error {
            Error::NotDurable => Error::TooFew(
                "too few backings took the change, so it may or may not count\nKeep all passphrases. Attach the backings, and see what `regenfs key list` says.".into(),
            ),
            error => error,
        })
    }

    /// Removing one of two keys with the same passphrase would shut nobody out.
    fn check_unused(&self, others: &[Recipient], passphrase: &Passphrase) -> Result<()> {
        let mut unlocker = Unlocker::new(Some(passphrase));
        match others.iter().find(|other| other.is_locked() && other.accepts(self.pool().id(), &mut unlocker)) {
            Some(other) => Err(Error::Failed(format!(
                "the key {} has that passphrase already\nChoose another. Nothing was changed.",
                quoted(&other.name)
            ))),
            None => Ok(()),
        }
    }

    fn add_key(&self, mut recipients: Vec<Recipient>, new: &NewKey) -> Result<Vec<String>> {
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
        self.check_unused(&recipients, &new.passphrase)?;
        recipients.push(self.recipient(new)?);
        self.set_recipients(recipients)
    }

    fn remove_key(&self, mut recipients: Vec<Recipient>, name: &str) -> Result<Vec<String>> {
        let Some(slot) = recipients.iter().position(|other| other.is_locked() && other.name == name) else {
            let list = self.command("key list", "");
            return Err(Error::Failed(format!(
                "the pool has no key named {}\n{list} shows its keys. Nothing was changed.",
                quoted(name)
            )));
        };
        if recipients.len() == 1 {
            return Err(Error::Failed(format!(
                "that is the pool's last key, and nothing would open it\nAdd another first. To do without a passphrase, run {}. Nothing was changed.",
                self.command("passwd --remove", "")
            )));
        }
        recipients.remove(slot);
        self.set_recipients(recipients)
    }

    fn change_key(
        &self,
        mut recipients: Vec<Recipient>,
        own: usize,
        passphrase: Option<Passphrase>,
    ) -> Result<Vec<String>> {
        let old = recipients.remove(own);
        let Some(passphrase) = passphrase else {
            if !recipients.is_empty() {
                return Err(Error::Failed(format!(
                    "the pool has other keys too\nTo let any k backings open it, first remove those. {} shows them. Nothing was changed.",
                    self.command("key list", "")
                )));
            }
            return self.set_recipients(vec![Recipient::anybody(self.pool().id())]);
        };
        self.check_unused(&recipients, &passphrase)?;
        let name = if old.is_locked() { old.name } else { NewKey::FIRST_NAME.into() };
        recipients.insert(own, self.recipient(&NewKey { name, passphrase, is_recovery: false })?);
        self.set_recipients(recipients)
    }

    fn maintenance_key(&self, recipients: Vec<Recipient>) -> Result<Zeroizing<String>> {
        let (pool, roster) = (self.pool(), self.pool().members.roster());
        let obstacle = if !roster.sharing.is_locked() {
            Some(format!(
                "this pool has no passphrase, so its backings alone can be repaired, and read\n{} sets one.",
                self.command("passwd", "")
            ))
        } else if roster.is_rotating() {
            Some(
                "the master key is being replaced\nKeep the pool mounted until `regenfs status` no longer says so."
                    .into(),
            )
        } else if pool.members.is_format_1() || self.holds_format_1() {
            Some(format!(
                "a maintenance key cannot check what was written in format 1\nWith the pool mounted, {} rewrites that in the same code.",
                self.reshape_command(roster.params)
            ))
        } else {
            None
        };
        if let Some(obstacle) = obstacle {
            return Err(Error::Failed(format!("{obstacle} Nothing was changed.")));
        }
        if roster.sharing.vault().is_none() {
            self.set_recipients(recipients)?;
        }
        Ok(pool.keys().maintenance_key(roster.sharing.epoch()).text())
    }
}
