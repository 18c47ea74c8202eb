//! Taking away setuid and setgid bits, which the kernel leaves to us.

use fuser::{INodeNo, Request};
use rustix::io::Errno;

use super::{Adapter, convert};
use crate::fs::{self, Changes, Ino, Inode, Kind};

/// The process behind a request, for the decisions that the kernel leaves to us.
#[derive(Clone, Copy)]
pub struct Caller<'a>(pub &'a Request);

impl Caller<'_> {
    pub fn is_root(self) -> bool {
        self.0.uid() == Some(0)
    }

    /// The setuid and setgid bits that go when this caller changes the file's data or owner.
    fn revokes(self, inode: &Inode) -> u32 {
        let bits = inode.permissions & (libc::S_ISUID | libc::S_ISGID);
        if bits == 0 || inode.kind == Kind::Directory {
            return 0;
        }
        let setgid_stays =
            inode.permissions & libc::S_IXGRP == 0 && self.may_keep_setgid(inode.gid);
        if setgid_stays {
            bits & libc::S_ISUID
        } else {
            bits
        }
    }

    fn may_keep_setgid(self, gid: u32) -> bool {
        self.is_root() || self.0.gid() == Some(gid) || self.has_supplementary_group(gid)
    }

    fn has_supplementary_group(self, gid: u32) -> bool {
        let status = std::fs::read(format!("/proc/{}/status", self.0.pid())).unwrap_or_default();
        let status = String::from_utf8_lossy(&status);
        let groups = status.lines().find_map(|line| line.strip_prefix("Groups:"));
        groups.is_some_and(|groups| {
            groups
                .split_whitespace()
                .any(|group| group.parse() == Ok(gid))
        })
    }
}

impl Adapter {
    /// `revoke` is the kernel's wish that the setuid and setgid bits go.
    pub(super) fn change(
        &self,
        caller: Caller,
        ino: Ino,
        mut changes: Changes,
        revoke: bool,
    ) -> fs::Result<Inode> {
        // An empty request is all that is left of that wish for chown(-1, -1), for which the kernel
        // checks no permission. Writers send one too, but their own requests follow.
        if revoke || changes == Changes::default() {
            let inode = self.fs.getattr(ino)?;
            if revoke || caller.is_root() || caller.0.uid() == Some(inode.uid) {
                changes.revoked = caller.revokes(&inode);
            }
        }
        self.fs.setattr(ino, &changes)
    }

    /// Comes before a change to the file's data by someone who may not keep the bits.
    pub(super) fn revoke_for_writer(&self, caller: Caller, ino: Ino) -> fs::Result<()> {
        self.revoke(ino, caller.revokes(&self.fs.getattr(ino)?))
    }

    /// For the changes of data whose requests do not say whether the caller may keep the bits.
    pub(super) fn revoke_unless_root(&self, caller: Caller, ino: Ino) -> fs::Result<()> {
        if caller.is_root() {
            return Ok(());
        }
        self.revoke_for_writer(caller, ino)
    }

    fn revoke(&self, ino: Ino, revoked: u32) -> fs::Result<()> {
        if revoked == 0 {
            return Ok(());
        }
        let changes = Changes {
            revoked,
            ..Changes::default()
        };
        self.fs.setattr(ino, &changes)?;
        // The reply will not carry the mode. A negative offset leaves the cached pages alone.
        let kernel = self.kernel.get().ok_or(Errno::IO)?;
        let forgotten = kernel.inval_inode(INodeNo(ino.0), -1, 0);
        Ok(forgotten.map_err(|_| Errno::IO)?)
    }

    pub(super) fn set_xattr(
        &self,
        caller: Caller,
        ino: Ino,
        name: &[u8],
        value: &[u8],
        flags: i32,
    ) -> fs::Result<()> {
        self.fs
            .set_xattr(ino, name, value, convert::set_xattr(flags)?)?;
        if name != fs::ACCESS_ACL {
            return Ok(());
        }
        // Whoever sets an ACL on a file of another group takes away its setgid bit.
        let inode = self.fs.getattr(ino)?;
        if inode.permissions & libc::S_ISGID != 0 && !caller.may_keep_setgid(inode.gid) {
            self.revoke(ino, libc::S_ISGID)?;
        }
        Ok(())
    }
}
