//! Where an S3 backing is, and who we are to it. Credentials come from the environment or from a
//! profile in AWS's files, never from the URL.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use object_store::aws::{AmazonS3, AmazonS3Builder};
use object_store::{ClientOptions, RetryConfig};

use super::credentials::Credentials;
use super::profile::Profile;
use crate::base::error::{Error, Result};

const FORM: &str = "Write s3://bucket/prefix, and optionally ?profile=NAME&endpoint=URL&region=REGION&metadata=true.";

pub struct Bucket {
    pub store: AmazonS3,
    /// For the probe, whose requests are meant to be refused.
    pub without_retries: AmazonS3,
    /// `None` if the metadata service gives them.
    pub credentials: Option<Arc<Credentials>>,
    pub prefix: String,
    /// The endpoint and the bucket's name.
    pub identity: (String, String),
}

/// Errors leave out the URL, in case a secret was put there.
pub fn connect(url: &str) -> Result<Bucket> {
    let wrong = |why: &str| Error::Usage(format!("an S3 address {why}\n{FORM}"));
    let (location, query) =
        url.trim_start_matches("s3://").split_once('?').unwrap_or((url.trim_start_matches("s3://"), ""));
    let (bucket, prefix) = location.split_once('/').unwrap_or((location, ""));
    let options: BTreeMap<&str, &str> = query
        .split('&')
        .filter(|pair| !pair.is_empty())
        .map(|pair| pair.split_once('=').unwrap_or((pair, "")))
        .collect();
    if bucket.is_empty()
        || !bucket.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c))
        || query.contains('@')
    {
        return Err(wrong("needs a plain bucket name, and holds no credentials"));
    } else if options.keys().any(|key| !["profile", "endpoint", "region", "metadata"].contains(key)) {
        return Err(wrong("has an unknown option; credentials go into the environment or a profile"));
    }
    let prefix = object_store::path::Path::parse(prefix.trim_matches('/'))
        .map_err(|_| wrong("has an empty part, `..` or a control character in its prefix"))?;
    let profile = Profile::new(options.get("profile").copied());
    let settings = profile.read()?;
    let setting = |option: &str, key: &str| {
        options.get(option).map(|&value| value.to_owned()).or_else(|| settings.get(key).cloned())
    };

    let endpoint = setting("endpoint", "endpoint_url");
    let is_http = |endpoint: &String| {
        endpoint.parse::<http::Uri>().is_ok_and(|uri| matches!(uri.scheme_str(), Some("http" | "https")))
    };
    if !endpoint.as_ref().is_none_or(is_http) {
        return Err(wrong("needs an endpoint that starts with https:// or http://"));
    }
    // Plain HTTP shows an eavesdropper what the bucket holds, and is used only where the endpoint asks for it.
    let client = ClientOptions::new().with_allow_http(true).with_connect_timeout(Duration::from_secs(10));
    // How long a request may take depends on what else is under way.
    let client = client.with_timeout_disabled();
    let retry = RetryConfig { max_retries: 4, retry_timeout: Duration::from_secs(30), ..RetryConfig::default() };
    let mut builder = AmazonS3Builder::new()
        .with_bucket_name(bucket)
        .with_client_options(client)
        .with_retry(retry)
        .with_disable_bulk_delete(true);
    builder = endpoint.iter().fold(builder, |builder, endpoint| builder.with_endpoint(endpoint));
    builder = setting("region", "region").into_iter().fold(builder, AmazonS3Builder::with_region);
    let credentials = Credentials::new(profile, &settings)?;
    builder = match &credentials {
        Some(credentials) => builder.with_credentials(credentials.clone()),
        // Without keys, the client asks the cloud's metadata service.
        _ if options.get("metadata") == Some(&"true") => builder,
        _ => {
            return Err(Error::Failed(format!(
                "there are no credentials for s3://{bucket}\nSet AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or add ?profile=NAME."
            )));
        }
    };
    let build = |builder: AmazonS3Builder| {
        builder.build().map_err(|error| Error::Failed(format!("cannot use s3://{bucket}: {error}")))
    };
    let without_retries = build(builder.clone().with_retry(RetryConfig { max_retries: 0, ..RetryConfig::default() }))?;
    let store = build(builder)?;
    Ok(Bucket {
        store,
        without_retries,
        credentials,
        prefix: prefix.to_string(),
        identity: (endpoint.unwrap_or_default(), bucket.to_owned()),
    })
}
