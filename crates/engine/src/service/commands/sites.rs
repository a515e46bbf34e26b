//! `site`: says which backings share a fate.

use std::ffi::OsString;

use super::refusal::check_writable;
use crate::base::error::{Error, Result};
use crate::base::names::is_printable;
use crate::pool::Members;
use crate::service::context::Context;

/// Each root has every member's.
const LONGEST_NAME: usize = 64;

pub fn check_name(name: &str) -> Result<()> {
    if name.len() > LONGEST_NAME || !is_printable(name) || name.contains('/') || name.trim() != name {
        return Err(Error::Usage(format!(
            "a site's name has up to {LONGEST_NAME} bytes, no slash, no control character, and no space at either end\nThe name comes before the backings. Nothing was changed."
        )));
    }
    Ok(())
}

/// For the next commit. The first release of format 2 would forget a name, and so is shut out first.
pub fn name_the_site(cx: &Context, name: &str, members: Members) -> Result<()> {
    let (pool, before) = (cx.pool(), cx.pool().members.roster().members);
    members.iter().for_each(|member| pool.members.set_site(member, name));
    pool.publish_the_features().inspect_err(|_| {
        let named = before.iter().filter(|(member, _)| members.contains(**member));
        named.for_each(|(&member, entry)| pool.members.set_site(member, &entry.site));
    })
}

pub fn put_on_a_site(cx: &Context, name: &str, paths: &[OsString]) -> Result<()> {
    check_name(name)?;
    let members = paths.iter().map(|path| cx.pool().members.member_at(path.as_ref())).collect::<Result<_>>()?;
    check_writable(cx)?;
    name_the_site(cx, name, members)?;
    cx.store().commit()?;
    // With the last name, the labels lose their feature bit.
    cx.pool().recheck();
    Ok(())
}
