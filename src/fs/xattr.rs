//! Extended attributes. Each is one record; those that hold ACLs also bear on the mode.

use rustix::io::Errno;

use super::acl::{ACCESS_ACL, Acl, DEFAULT_ACL};
use super::batch::Batch;
use super::error::require;
use super::record::Key;
use super::{Error, Fs, Ino, Inode, NAME_MAX, Result};

/// For all names and values of one file, so that the kernel can always take their list.
const XATTR_BYTES_MAX: usize = 64 << 10;

const NAMESPACES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum SetXattr {
    Either,
    Create,
    Replace,
}

fn check_xattr_name(name: &[u8]) -> Result<()> {
    require(name.len() <= NAME_MAX, Errno::RANGE)?;
    if is_acl(name) {
        return Ok(());
    }
    let suffix = NAMESPACES
        .iter()
        .find_map(|prefix| name.strip_prefix(*prefix));
    let suffix = suffix.ok_or(Errno::OPNOTSUPP)?;
    require(!suffix.is_empty() && !suffix.contains(&0), Errno::INVAL)
}

fn is_acl(name: &[u8]) -> bool {
    name == ACCESS_ACL || name == DEFAULT_ACL
}

/// Adds to `batch` the change of one attribute from `old` to `new`. The caller saves `inode`.
pub fn change_xattr(
    batch: &mut Batch,
    inode: &mut Inode,
    name: &[u8],
    old: Option<&[u8]>,
    new: Option<&[u8]>,
) -> Result<()> {
    let cost = |value: Option<&[u8]>| value.map_or(0, |value| name.len() + 1 + value.len());
    let bytes = (inode.xattr_bytes as usize + cost(new)).saturating_sub(cost(old));
    require(bytes <= XATTR_BYTES_MAX, Errno::NOSPC)?;
    inode.xattr_bytes = bytes as u32;
    let key = Key::Xattr(inode.ino, name);
    match (old, new) {
        (None, None) => {}
        (None, Some(value)) => batch.add(key, value.to_vec()),
        (Some(_), Some(value)) => batch.replace(key, value.to_vec()),
        (Some(_), None) => batch.remove(key),
    }
    Ok(())
}

impl Fs {
    pub fn get_xattr(&self, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        check_xattr_name(name)?;
        self.xattr(&self.store.inode(ino)?, name)?
            .ok_or(Errno::NODATA.into())
    }

    pub fn list_xattrs(&self, ino: Ino) -> Result<Vec<Vec<u8>>> {
        let _lock = self.locks.shared(ino);
        self.xattr_names(&self.store.inode(ino)?)
    }

    pub fn set_xattr(&self, ino: Ino, name: &[u8], value: &[u8], how: SetXattr) -> Result<()> {
        require(value.len() <= XATTR_BYTES_MAX, Errno::TOOBIG)?;
        self.admit_growth((name.len() + value.len()) as u64)?;
        self.put_xattr(ino, name, Some(value), how)
    }

    pub fn remove_xattr(&self, ino: Ino, name: &[u8]) -> Result<()> {
        self.admit()?;
        // To remove an ACL that is not there is no error.
        let how = if is_acl(name) {
            SetXattr::Either
        } else {
            SetXattr::Replace
        };
        self.put_xattr(ino, name, None, how)
    }

    fn put_xattr(
        &self,
        ino: Ino,
        name: &[u8],
        mut new: Option<&[u8]>,
        how: SetXattr,
    ) -> Result<()> {
        check_xattr_name(name)?;
        let _lock = self.locks.exclusive(ino);
        let mut inode = self.store.inode(ino)?;
        let old = self.xattr(&inode, name)?;
        require(how != SetXattr::Create || old.is_none(), Errno::EXIST)?;
        require(how != SetXattr::Replace || old.is_some(), Errno::NODATA)?;
        if let Some(value) = new.filter(|_| is_acl(name)) {
            let acl = Acl::parse(value)?;
            if name == DEFAULT_ACL {
                require(inode.is_directory(), Errno::ACCESS)?;
            } else {
                inode.permissions = inode.permissions & !0o777 | acl.permissions();
                new = new.filter(|_| acl.is_extended());
            }
        }
        let mut batch = Batch::default();
        change_xattr(&mut batch, &mut inode, name, old.as_deref(), new)?;
        inode.mark_changed();
        batch.update_inode(&inode);
        self.store.apply(batch);
        Ok(())
    }

    pub(super) fn xattr(&self, inode: &Inode, name: &[u8]) -> Result<Option<Vec<u8>>> {
        match inode.xattr_bytes {
            0 => Ok(None),
            _ => self.store.get(Key::Xattr(inode.ino, name)),
        }
    }

    pub(super) fn xattr_names(&self, inode: &Inode) -> Result<Vec<Vec<u8>>> {
        let mut names = Vec::new();
        if inode.xattr_bytes > 0 {
            self.store
                .walk(Key::Xattr(inode.ino, b"").onwards(), |key, _| {
                    let Key::Xattr(_, name) = Key::decode(key)? else {
                        return Err(Error::Malformed);
                    };
                    names.push(name.to_vec());
                    Ok(true)
                })?;
        }
        Ok(names)
    }
}
