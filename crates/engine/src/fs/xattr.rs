//! The calls on extended attributes, and their rules.

use rustix::io::Errno;

use super::xattr_values::{MAX_BYTES, exists, get, names, set};
use super::{Fs, Ino, Inode, MAX_NAME, Time, acl};
use crate::base::error::Result;
use crate::store::Need;

#[derive(Clone, Copy, PartialEq)]
pub enum XattrWrite {
    Any,
    Create,
    Replace,
}

impl Fs {
    pub fn xattr(&self, ino: Ino, name: &[u8]) -> Result<Option<Vec<u8>>> {
        self.look(ino, |txn, ino| get(txn, ino, name))
    }

    pub fn xattr_names(&self, ino: Ino) -> Result<Vec<Vec<u8>>> {
        self.look(ino, names)
    }

    /// `None` removes it. Setting an ACL costs the setgid bit unless the caller `is_in_group`.
    pub fn set_xattr(
        &self,
        ino: Ino,
        name: &[u8],
        value: Option<&[u8]>,
        how: XattrWrite,
        is_in_group: impl Fn(u32) -> bool,
    ) -> Result<()> {
        let is_acl = [acl::ACCESS, acl::DEFAULT].contains(&name);
        if name.len() > MAX_NAME || value.is_some_and(|value| value.len() > MAX_BYTES) {
            return Err(if name.len() > MAX_NAME { Errno::RANGE } else { Errno::TOOBIG }.into());
        }
        if !is_acl && !["user.", "trusted.", "security."].iter().any(|space| name.starts_with(space.as_bytes())) {
            return Err(Errno::NOTSUP.into());
        }
        let keeps_setgid = name != acl::ACCESS || value.is_none() || {
            let inode = self.inode(ino)?;
            inode.mode & libc::S_ISGID == 0 || is_in_group(inode.gid)
        };
        self.change(value.map_or(Need::Rewrite, |value| Need::Grow(value.len() as u64)), |txn| {
            let (mut inode, existed) = (Inode::load(txn, ino)?, exists(txn, ino, name)?);
            let listed = self.name_lists().len(txn, ino, &inode)?;
            match (existed, how) {
                (true, XattrWrite::Create) => Err(Errno::EXIST),
                (false, XattrWrite::Replace) if !is_acl => Err(Errno::NODATA),
                (false, _) if listed + name.len() >= MAX_BYTES => Err(Errno::NOSPC),
                _ => Ok(()),
            }?;
            match value {
                Some(value) if is_acl => acl::set(txn, (ino, &mut inode), name, value)?,
                _ => set(txn, (ino, &mut inode), name, value)?,
            }
            inode.mode &= if keeps_setgid { !0 } else { !libc::S_ISGID };
            inode.ctime = Time::now();
            inode.save(txn, ino)?;
            let entry = |is_there: bool| if is_there { name.len() + 1 } else { 0 };
            let listed = (listed + entry(exists(txn, ino, name)?)).saturating_sub(entry(existed));
            self.name_lists().note(ino, &inode, listed);
            Ok(())
        })
    }
}
