//! Reading and changing an inode's mode, owner, size and times.

use rustix::io::Errno;

use super::batch::Batch;
use super::error::require;
use super::{Atime, Fs, Ino, Inode, Kind, Result, Timestamp};

const DAY_SECONDS: i64 = 24 * 3600;

/// What to change in an inode. Its change time always moves.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub struct Changes {
    pub permissions: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub atime: Option<Timestamp>,
    pub mtime: Option<Timestamp>,
    /// Bits of the mode to clear, such as setuid.
    pub revoked: u32,
}

impl Fs {
    pub fn getattr(&self, ino: Ino) -> Result<Inode> {
        self.store.inode(ino)
    }

    pub fn setattr(&self, ino: Ino, changes: &Changes) -> Result<Inode> {
        self.admit()?;
        let _lock = self.locks.exclusive(ino);
        let mut inode = self.store.inode(ino)?;
        let mut batch = match changes.size {
            Some(size) => self.resize(&mut inode, size)?,
            None => Batch::default(),
        };
        inode.permissions &= !changes.revoked;
        if let Some(permissions) = changes.permissions {
            require(inode.kind != Kind::Symlink, Errno::OPNOTSUPP)?;
            inode.permissions = permissions & 0o7777;
            self.fit_acl_to_mode(&mut batch, &inode)?;
        }
        match changes.size {
            Some(_) => inode.mark_modified(),
            None => inode.mark_changed(),
        }
        inode.uid = changes.uid.unwrap_or(inode.uid);
        inode.gid = changes.gid.unwrap_or(inode.gid);
        inode.atime = changes.atime.unwrap_or(inode.atime);
        inode.mtime = changes.mtime.unwrap_or(inode.mtime);
        batch.update_inode(&inode);
        self.store.apply(batch);
        Ok(inode)
    }

    /// Moves the access time of a file that was just read, if it is due. The caller holds no lock.
    pub(super) fn note_access(&self, seen: &Inode) {
        let now = Timestamp::now();
        let due = match self.options.atime {
            Atime::Never => false,
            Atime::Strict => true,
            Atime::Relative => {
                seen.atime <= seen.mtime.max(seen.ctime)
                    || now.seconds - seen.atime.seconds >= DAY_SECONDS
            }
        };
        // The read has succeeded, and does not fail for want of a timestamp.
        if !due || self.admit().is_err() {
            return;
        }
        let _lock = self.locks.exclusive(seen.ino);
        if let Ok(inode) = self.store.inode(seen.ino) {
            let mut batch = Batch::default();
            batch.update_times(&Inode {
                atime: now,
                ..inode
            });
            self.store.apply(batch);
        }
    }
}
