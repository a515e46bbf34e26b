//! Who we are to a bucket. A mount outlives session tokens, so the keys are fetched again: shortly
//! before they are said to expire, and whenever the bucket refuses them.

use std::process::{Child, Command};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use object_store::CredentialProvider;
use object_store::aws::AwsCredential;
use parking_lot::Mutex;
use serde::Deserialize;

use super::profile::{Profile, Settings};
use crate::base::error::{Context, Error, Result};
use crate::base::program::output_of;

/// Keys in a file say nothing of their end, so the file is read again this often.
const REREAD: Duration = Duration::from_secs(60);
const RENEW_EARLY: Duration = Duration::from_secs(300);
const PROCESS_TIME_LIMIT: Duration = Duration::from_secs(30);

#[derive(Debug)]
struct Keys {
    credential: Arc<AwsCredential>,
    /// `None` if they last until they are refused.
    renew_at: Option<Instant>,
}

#[derive(Debug)]
pub struct Credentials {
    profile: Profile,
    current: Mutex<Keys>,
}

/// What a `credential_process` prints.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Answer {
    access_key_id: String,
    secret_access_key: String,
    session_token: Option<String>,
    expiration: Option<String>,
}

fn from_process(command: &str) -> Result<Keys> {
    // The parser's own message might quote a secret.
    let unusable = || Error::Failed("the profile's credential_process did not print credentials as JSON".into());
    let reap = |mut child: Child| _ = child.wait();
    let output = output_of(Command::new("/bin/sh").args(["-c", command]), PROCESS_TIME_LIMIT, reap)
        .cannot("run the profile's credential_process")?;
    let answer: Answer = serde_json::from_slice(&output).map_err(|_| unusable())?;
    let mut renew_at = None;
    if let Some(text) = &answer.expiration {
        let end = SystemTime::from(chrono::DateTime::parse_from_rfc3339(text).map_err(|_| unusable())?);
        let left = end.duration_since(SystemTime::now()).unwrap_or_default();
        renew_at = Instant::now().checked_add((left - RENEW_EARLY.min(left / 2)).max(Duration::from_secs(1)));
    }
    let credential = AwsCredential {
        key_id: answer.access_key_id,
        secret_key: answer.secret_access_key,
        token: answer.session_token,
    };
    Ok(Keys { credential: Arc::new(credential), renew_at })
}

fn fetch(settings: &Settings) -> Result<Option<Keys>> {
    let setting = |key: &str| settings.get(key).cloned();
    if let (Some(key_id), Some(secret_key)) = (setting("aws_access_key_id"), setting("aws_secret_access_key")) {
        let credential = Arc::new(AwsCredential { key_id, secret_key, token: setting("aws_session_token") });
        return Ok(Some(Keys { credential, renew_at: Some(Instant::now() + REREAD) }));
    }
    settings.get("credential_process").map(|command| from_process(command)).transpose()
}

impl Credentials {
    /// `None` if the settings hold no keys, and no way to get some.
    pub fn new(profile: Profile, settings: &Settings) -> Result<Option<Arc<Credentials>>> {
        Ok(fetch(settings)?.map(|keys| Arc::new(Credentials { profile, current: Mutex::new(keys) })))
    }

    /// The bucket has refused them.
    pub fn expire(&self) {
        self.current.lock().renew_at = Some(Instant::now());
    }

    /// Fetches new keys if it is time. Where that fails, the old ones may still work.
    pub fn renew_if_due(&self) {
        let mut current = self.current.lock();
        if current.renew_at.is_none_or(|at| at > Instant::now()) {
            return;
        }
        // Other requests go on with the old keys meanwhile.
        current.renew_at = Some(Instant::now() + REREAD);
        drop(current);
        match self.profile.read().and_then(|settings| fetch(&settings)) {
            Ok(Some(keys)) => *self.current.lock() = keys,
            Ok(None) => log::warn!("cannot renew the credentials of a bucket: its profile has none any more"),
            Err(error) => log::warn!("cannot renew the credentials of a bucket: {error}"),
        }
    }
}

#[async_trait::async_trait]
impl CredentialProvider for Credentials {
    type Credential = AwsCredential;

    async fn get_credential(&self) -> object_store::Result<Arc<AwsCredential>> {
        Ok(self.current.lock().credential.clone())
    }
}
