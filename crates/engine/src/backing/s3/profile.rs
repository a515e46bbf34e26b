//! Settings from AWS's two files and from the environment.

use std::collections::BTreeMap;
use std::path::PathBuf;

use crate::base::error::{Error, Result};
use crate::base::names::shown;

pub type Settings = BTreeMap<String, String>;

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

/// Where the settings come from. They can be read again, since keys get renewed.
#[derive(Clone, Debug)]
pub struct Profile {
    /// The one that the URL names, which then stands alone. Otherwise the environment comes first.
    named: Option<String>,
    config: Option<PathBuf>,
    credentials: Option<PathBuf>,
}

/// Absolute, since a daemon leaves its working directory. A service has no `$HOME`, but its user has a home.
fn path_of(file: &str, named_by: &str) -> Option<PathBuf> {
    let path = variable(named_by).map(PathBuf::from).or_else(|| Some(std::env::home_dir()?.join(".aws").join(file)))?;
    std::path::absolute(path).ok()
}

impl Profile {
    pub fn new(named: Option<&str>) -> Profile {
        Profile {
            named: named.map(str::to_owned),
            config: path_of("config", "AWS_CONFIG_FILE"),
            credentials: path_of("credentials", "AWS_SHARED_CREDENTIALS_FILE"),
        }
    }

    /// `None` if neither file has it.
    fn section(&self, name: &str) -> Result<Option<Settings>> {
        let mut found: Option<Settings> = None;
        let in_config = if name == "default" { name.to_owned() } else { format!("profile {name}") };
        for (path, section) in [(&self.config, in_config.as_str()), (&self.credentials, name)] {
            let Some(path) = path.as_ref().filter(|path| path.exists()) else { continue };
            // Quotes stay, since they matter in a command line.
            let verbatim = ini::ParseOption { enabled_quote: false, enabled_escape: false, ..Default::default() };
            let parsed = ini::Ini::load_from_file_opt(path, verbatim)
                .map_err(|error| Error::Failed(format!("cannot read {}: {error}", shown(path))))?;
            let Some(section) = parsed.section(Some(section)) else { continue };
            let settings = found.get_or_insert_default();
            for (key, value) in section {
                let value = if key == "credential_process" { value } else { value.trim_matches(['"', '\'']) };
                settings.insert(key.to_owned(), value.to_owned());
            }
        }
        Ok(found)
    }

    pub fn read(&self) -> Result<Settings> {
        if let Some(name) = &self.named {
            return self.section(name)?.ok_or_else(|| {
                Error::Failed(format!("there is no profile {} in ~/.aws/credentials or ~/.aws/config", shown(name)))
            });
        }
        let mut settings = self.section(&variable("AWS_PROFILE").unwrap_or("default".into()))?.unwrap_or_default();
        if variable("AWS_ACCESS_KEY_ID").is_some() {
            settings.retain(|key, _| !key.starts_with("aws_"));
        }
        for (key, name) in [
            ("aws_access_key_id", "AWS_ACCESS_KEY_ID"),
            ("aws_secret_access_key", "AWS_SECRET_ACCESS_KEY"),
            ("aws_session_token", "AWS_SESSION_TOKEN"),
            ("region", "AWS_DEFAULT_REGION"),
            ("region", "AWS_REGION"),
            ("endpoint_url", "AWS_ENDPOINT_URL"),
            ("endpoint_url", "AWS_ENDPOINT_URL_S3"),
        ] {
            settings.extend(variable(name).map(|value| (key.to_owned(), value)));
        }
        Ok(settings)
    }
}
