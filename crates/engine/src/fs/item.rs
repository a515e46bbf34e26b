//! All that there is to a file besides its names and its bytes, for copying it elsewhere.

use super::filesystem::Fs;
use super::inode::{Inode, Kind};
use super::keys::Ino;
use crate::base::error::Result;

#[derive(Clone)]
pub struct Item {
    pub ino: Ino,
    pub inode: Inode,
    /// Names and values.
    pub xattrs: Vec<(Vec<u8>, Vec<u8>)>,
    /// Of a symbolic link.
    pub target: Vec<u8>,
}

impl Item {
    pub fn bare(ino: Ino, inode: Inode) -> Item {
        Item { ino, inode, xattrs: Vec::new(), target: Vec::new() }
    }

    /// A new one that only this user may read.
    pub fn private(ino: Ino, kind: Kind) -> Item {
        let (uid, gid) = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
        Item::bare(ino, Inode::new(kind.as_raw_mode() | if kind == Kind::Directory { 0o700 } else { 0o600 }, uid, gid))
    }
}

impl Fs {
    /// Adds its target and attributes, as far as they can be read.
    pub fn complete(&self, item: &mut Item) -> Result<()> {
        if item.inode.kind() == Kind::Symlink {
            item.target = self.read_link(item.ino)?;
        }
        for name in if item.inode.has_xattrs { self.xattr_names(item.ino)? } else { Vec::new() } {
            let value = self.xattr(item.ino, &name)?.unwrap_or_default();
            item.xattrs.push((name, value));
        }
        Ok(())
    }
}
