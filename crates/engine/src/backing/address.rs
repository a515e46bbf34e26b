//! From what a user typed to the backing that it names.

use std::path::Path;
use std::sync::Arc;

use super::ssh::{Ssh, host_of};
use super::{Backing, Local};
use crate::base::error::{Error, Result};

fn scheme(path: &Path) -> Option<&str> {
    let (scheme, _) = path.to_str()?.split_once("://")?;
    Some(scheme).filter(|scheme| !scheme.is_empty() && scheme.bytes().all(|byte| byte.is_ascii_alphanumeric()))
}

/// Whether it starts with a scheme, known or not.
pub fn is_url(path: &Path) -> bool {
    scheme(path).is_some()
}

/// The site of a backing that the owner has put on none: this machine, or the host. A bucket that is not open is known only by its kind.
pub fn site_of(path: &Path) -> String {
    match scheme(path) {
        None => "local".into(),
        Some(kind) => host_of(&path.to_string_lossy()).unwrap_or(kind.into()),
    }
}

/// `path` is absolute, or a URL.
pub fn backing_at(path: &Path) -> Result<Arc<dyn Backing>> {
    match scheme(path) {
        None => Ok(Arc::new(Local::new(path))),
        Some("ssh") => Ok(Arc::new(Ssh::new(&path.to_string_lossy())?)),
        #[cfg(feature = "s3")]
        Some("s3") => Ok(Arc::new(super::s3::S3::new(&path.to_string_lossy())?)),
        #[cfg(not(feature = "s3"))]
        Some("s3") => Err(Error::Usage(
            "this regenfs was built without S3\nBuild it with `cargo build --release --features s3`.".into(),
        )),
        Some(other) => Err(Error::Usage(format!(
            "{other}:// is no kind of backing\nGive a directory, or an ssh:// or s3:// address."
        ))),
    }
}
