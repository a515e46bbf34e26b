//! POSIX ACLs. The kernel enforces them; we keep them in step with the mode, and pass defaults on.
//!
//! They are stored as Linux's attribute: a version, then entries of a tag, permissions and an id.

use rustix::io::Errno;

use super::{Ino, Inode, xattr_values};
use crate::store::{Step, Txn};

pub const ACCESS: &[u8] = b"system.posix_acl_access";
pub const DEFAULT: &[u8] = b"system.posix_acl_default";

const OWNER: u8 = 0x01;
const GROUP: u8 = 0x04;
const MASK: u8 = 0x10;
const OTHER: u8 = 0x20;

struct Acl {
    bytes: Vec<u8>,
    /// Where the permissions lie that the mode shows for owner, group and others.
    classes: [usize; 3],
}

impl Acl {
    fn parse(bytes: Vec<u8>) -> Result<Acl, Errno> {
        let (entries, rest) = bytes.strip_prefix(&[2, 0, 0, 0]).ok_or(Errno::INVAL)?.as_chunks::<8>();
        let find = |tag: u8| {
            entries.iter().position(|entry| entry[..2] == [tag, 0]).map(|i| 4 + 8 * i + 2).filter(|_| rest.is_empty())
        };
        match (find(OWNER), find(MASK).or(find(GROUP)), find(OTHER)) {
            (Some(owner), Some(group), Some(other)) => Ok(Acl { classes: [owner, group, other], bytes }),
            _ => Err(Errno::INVAL),
        }
    }

    fn mode(&self) -> u32 {
        self.classes.iter().fold(0, |mode, &at| mode << 3 | u32::from(self.bytes[at] & 7))
    }

    fn set_mode(&mut self, mode: u32) {
        self.classes.iter().zip([6, 3, 0]).for_each(|(&at, shift)| self.bytes[at] = (mode >> shift & 7) as u8);
    }

    /// Sets the mode, and keeps the ACL if it says more than that.
    fn apply(&self, txn: &mut Txn, (ino, inode): (Ino, &mut Inode)) -> Step<()> {
        inode.mode = inode.mode & !0o777 | self.mode();
        xattr_values::set(txn, (ino, inode), ACCESS, Some(&self.bytes[..]).filter(|bytes| bytes.len() > 4 + 3 * 8))
    }
}

fn load(txn: &Txn, (ino, inode): (Ino, &Inode), name: &[u8]) -> Step<Option<Acl>> {
    let bytes = if inode.has_xattrs { xattr_values::get(txn, ino, name)? } else { None };
    Ok(bytes.map(Acl::parse).transpose()?)
}

pub fn set(txn: &mut Txn, (ino, inode): (Ino, &mut Inode), name: &[u8], value: &[u8]) -> Step<()> {
    let acl = Acl::parse(value.to_vec())?;
    match name {
        ACCESS => acl.apply(txn, (ino, inode)),
        _ if inode.is_directory() => xattr_values::set(txn, (ino, inode), name, Some(value)),
        _ => Err(Errno::ACCESS.into()),
    }
}

/// After `chmod`.
pub fn follow_mode(txn: &mut Txn, ino: Ino, inode: &mut Inode) -> Step<()> {
    let Some(mut acl) = load(txn, (ino, inode), ACCESS)? else { return Ok(()) };
    acl.set_mode(inode.mode);
    acl.apply(txn, (ino, inode))
}

/// Says whether the parent has a default ACL, which takes the place of the umask.
pub fn inherit(txn: &mut Txn, parent: (Ino, &Inode), (ino, inode): (Ino, &mut Inode)) -> Step<bool> {
    let Some(mut acl) = load(txn, parent, DEFAULT)? else { return Ok(false) };
    if inode.is_directory() {
        xattr_values::set(txn, (ino, inode), DEFAULT, Some(&acl.bytes))?;
    }
    acl.set_mode(acl.mode() & inode.mode);
    acl.apply(txn, (ino, inode)).map(|()| true)
}
