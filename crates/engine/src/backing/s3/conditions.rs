//! Finds out how a bucket takes a write on condition. Providers differ, and none says how.

use std::time::Duration;

use object_store::path::Path;
use object_store::{Error, ObjectStore, PutMode, UpdateVersion};

use crate::backing::{ConditionalWrites, progress};

/// R2 takes one write of a key in a second.
const BETWEEN_WRITES: Duration = Duration::from_millis(1100);
const THROTTLED_TRIES: usize = 5;

/// What was read, and so what a write may demand.
#[derive(Clone, Default)]
pub enum Version {
    #[default]
    Anything,
    Absent,
    ETag(String),
}

impl Version {
    pub fn from_e_tag(e_tag: Option<String>) -> Version {
        e_tag.map_or(Version::Anything, Version::ETag)
    }
}

#[derive(Clone, Copy)]
pub struct Conditions {
    pub if_match: ConditionalWrites,
    if_absent: bool,
}

fn if_match(e_tag: &str) -> PutMode {
    PutMode::Update(UpdateVersion { e_tag: Some(e_tag.to_owned()), version: None })
}

fn is_throttled(error: &Error) -> bool {
    let text = error.to_string();
    ["429 Too Many", "SlowDown"].iter().any(|word| text.contains(word))
}

/// Whether a write was taken. A failure that says nothing about its condition is an error.
fn was_taken<T>(outcome: object_store::Result<T>) -> object_store::Result<bool> {
    let is_rejection = |error: &Error| {
        let text = error.to_string();
        ["NotImplemented", "501 Not Implemented", "400 Bad Request"].iter().any(|word| text.contains(word))
    };
    match outcome {
        Ok(_) => Ok(true),
        Err(Error::Precondition { .. } | Error::AlreadyExists { .. }) => Ok(false),
        Err(error) if is_rejection(&error) => Ok(false),
        Err(error) => Err(error),
    }
}

impl Conditions {
    /// Writes `bytes` to `path` several times.
    pub async fn probe(
        store: &impl ObjectStore,
        path: &Path,
        bytes: &'static [u8],
    ) -> object_store::Result<Conditions> {
        let put = async |mode: PutMode| {
            let put_once = || store.put_opts(path, bytes.into(), mode.clone().into());
            for _ in 1..THROTTLED_TRIES {
                match put_once().await {
                    Err(error) if is_throttled(&error) => tokio::time::sleep(BETWEEN_WRITES).await,
                    outcome => return outcome,
                }
                progress::note();
            }
            put_once().await
        };
        let e_tag = put(PutMode::Overwrite).await?.e_tag.unwrap_or_default();
        let wrong = format!("\"{}\"", "0".repeat(32));
        let if_match = if e_tag.is_empty() || was_taken(put(if_match(&wrong)).await)? {
            ConditionalWrites::No
        } else if was_taken(put(if_match(&e_tag)).await)? {
            ConditionalWrites::Yes
        } else if was_taken(put(if_match(e_tag.trim_matches('"'))).await)? {
            ConditionalWrites::Unquoted
        } else {
            ConditionalWrites::No
        };
        let if_absent = match put(PutMode::Create).await {
            Err(Error::AlreadyExists { .. }) => true,
            outcome => was_taken(outcome).map(|_| false)?,
        };
        Ok(Conditions { if_match, if_absent })
    }

    /// As much of the demand as the bucket can check.
    pub fn mode(self, version: &Version) -> PutMode {
        match (version, self.if_match) {
            (Version::Absent, _) if self.if_absent => PutMode::Create,
            (Version::ETag(e_tag), ConditionalWrites::Yes) => if_match(e_tag),
            (Version::ETag(e_tag), ConditionalWrites::Unquoted) => if_match(e_tag.trim_matches('"')),
            _ => PutMode::Overwrite,
        }
    }
}
