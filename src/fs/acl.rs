//! POSIX ACLs: keeping them in step with the mode, and handing them down to new files.
//!
//! The kernel enforces them. They are stored as it sends them: a version, then for each entry a
//! tag, permissions and an id, all little-endian.

use rustix::io::Errno;

use super::batch::Batch;
use super::error::require;
use super::record::Key;
use super::xattr::change_xattr;
use super::{Fs, Inode, Result};

pub const ACCESS_ACL: &[u8] = b"system.posix_acl_access";
pub const DEFAULT_ACL: &[u8] = b"system.posix_acl_default";

const VERSION: [u8; 4] = 2u32.to_le_bytes();
const ENTRY_BYTES: usize = 8;
/// Where in an entry its permissions are.
const PERMISSIONS_AT: usize = 2;

const OWNER: u16 = 0x01;
const OWNING_GROUP: u16 = 0x04;
const MASK: u16 = 0x10;
const OTHERS: u16 = 0x20;

pub struct Acl {
    entries: Vec<[u8; ENTRY_BYTES]>,
    /// The entries that the mode's three digits mirror, from the owner's down.
    classes: [usize; 3],
}

impl Acl {
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let (entries, rest) = bytes
            .strip_prefix(&VERSION)
            .ok_or(Errno::INVAL)?
            .as_chunks();
        require(rest.is_empty(), Errno::INVAL)?;
        let find = |tag: u16| {
            let has_tag = |entry: &[u8; ENTRY_BYTES]| entry.starts_with(&tag.to_le_bytes());
            entries.iter().position(has_tag).ok_or(Errno::INVAL)
        };
        let group = find(OWNING_GROUP)?;
        let group_class = if entries.len() > 3 {
            find(MASK)?
        } else {
            group
        };
        Ok(Self {
            classes: [find(OWNER)?, group_class, find(OTHERS)?],
            entries: entries.to_vec(),
        })
    }

    /// Whether it says more than a mode can.
    pub fn is_extended(&self) -> bool {
        self.entries.len() > self.classes.len()
    }

    pub fn permissions(&self) -> u32 {
        let digit = |index: &usize| u32::from(self.entries[*index][PERMISSIONS_AT] & 7);
        self.classes
            .iter()
            .map(digit)
            .fold(0, |mode, digit| mode << 3 | digit)
    }

    fn encode_with(mut self, permissions: u32) -> Vec<u8> {
        for (index, shift) in self.classes.into_iter().zip([6, 3, 0]) {
            self.entries[index][PERMISSIONS_AT] = (permissions >> shift & 7) as u8;
        }
        [&VERSION, self.entries.as_flattened()].concat()
    }
}

impl Fs {
    /// Narrows a new file's mode by its directory's default ACL, or failing that by `umask`.
    pub(super) fn inherit_acl(
        &self,
        batch: &mut Batch,
        parent: &Inode,
        inode: &mut Inode,
        umask: u32,
    ) -> Result<()> {
        let Some(default) = self.xattr(parent, DEFAULT_ACL)? else {
            inode.permissions &= !(umask & 0o777);
            return Ok(());
        };
        let acl = Acl::parse(&default)?;
        inode.permissions &= acl.permissions() | !0o777;
        if acl.is_extended() {
            let access = acl.encode_with(inode.permissions);
            change_xattr(batch, inode, ACCESS_ACL, None, Some(&access))?;
        }
        if inode.is_directory() {
            change_xattr(batch, inode, DEFAULT_ACL, None, Some(&default))?;
        }
        Ok(())
    }

    pub(super) fn fit_acl_to_mode(&self, batch: &mut Batch, inode: &Inode) -> Result<()> {
        if let Some(access) = self.xattr(inode, ACCESS_ACL)? {
            let fitted = Acl::parse(&access)?.encode_with(inode.permissions);
            batch.replace(Key::Xattr(inode.ino, ACCESS_ACL), fitted);
        }
        Ok(())
    }
}
