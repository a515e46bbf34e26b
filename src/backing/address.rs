//! From what a user typed to the backing that it names.

use std::path::Path;
use std::sync::Arc;

use super::{Backing, Local};
use crate::error::Result;

/// Whether it starts with a scheme, known or not.
pub fn is_url(path: &Path) -> bool {
    let scheme = path.to_str().and_then(|text| text.split_once("://")).map(|(scheme, _)| scheme);
    scheme.is_some_and(|scheme| !scheme.is_empty() && scheme.bytes().all(|byte| byte.is_ascii_alphanumeric()))
}

/// `path` is absolute, or a URL.
pub fn backing_at(path: &Path) -> Result<Arc<dyn Backing>> {
    Ok(Arc::new(Local::new(path)))
}
