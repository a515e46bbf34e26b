//! How the caller of an audit keeps control of it.

use crate::base::error::Result;

/// Is called before each page is read. It may take its time, and an error ends the audit.
pub type GoOn<'a> = &'a dyn Fn() -> Result<()>;
