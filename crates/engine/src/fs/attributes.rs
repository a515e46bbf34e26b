//! `chmod`, `chown`, `utimens` and `truncate`.

use rustix::io::Errno;

use super::inode::MAX_SIZE;
use super::{Fs, Ino, Inode, Time, acl, orphans};
use crate::base::error::Result;
use crate::store::{Need, Step, Txn};

#[derive(Clone, Copy, Default, PartialEq)]
pub struct Update {
    pub mode: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub atime: Option<Time>,
    pub mtime: Option<Time>,
    /// Clear setuid, and setgid where it grants anything.
    pub drop_privileges: bool,
    /// Clear setgid in any case, as a change by someone outside the file's group does.
    pub drop_setgid: bool,
}

impl Update {
    fn apply(&self, txn: &mut Txn, ino: Ino, inode: &mut Inode) -> Step<()> {
        if self.drop_privileges {
            inode.drop_privileges();
        }
        if self.drop_setgid && !inode.is_directory() {
            inode.mode &= !libc::S_ISGID;
        }
        if let Some(mode) = self.mode {
            inode.mode = inode.mode & libc::S_IFMT | mode & 0o7777;
            acl::follow_mode(txn, ino, inode)?;
        }
        inode.uid = self.uid.unwrap_or(inode.uid);
        inode.gid = self.gid.unwrap_or(inode.gid);
        inode.atime = self.atime.unwrap_or(inode.atime);
        inode.mtime = self.mtime.unwrap_or(inode.mtime);
        inode.ctime = Time::now();
        Ok(())
    }
}

impl Fs {
    /// A truncation takes effect at once. The extents beyond the new size go in steps, which the
    /// list of orphans finishes after a crash.
    pub fn update(&self, ino: Ino, update: Update) -> Result<Inode> {
        let Some(size) = update.size else {
            return self.change(Need::Rewrite, |txn| {
                let mut inode = Inode::load(txn, ino)?;
                update.apply(txn, ino, &mut inode)?;
                inode.save(txn, ino).map(|()| inode)
            });
        };
        if size > MAX_SIZE {
            return Err(Errno::FBIG.into());
        }
        let inode = self.shrink(
            || Ok(self.inode(ino)?.allocated.saturating_sub(size)),
            |need| {
                self.change_file(ino, need, size, |txn, inode| {
                    if std::mem::replace(&mut inode.size, size) > size {
                        orphans::trim(txn, ino, inode)?;
                    }
                    inode.mark_modified();
                    update.apply(txn, ino, inode).map(|()| inode.clone())
                })
            },
        )?;
        if inode.trimming {
            self.reaper().note_orphans();
        }
        Ok(inode)
    }
}
