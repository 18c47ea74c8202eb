//! Moving, replacing and exchanging names, each in one step.
//!
//! A name that exists before and after keeps its position, so a listing under way cannot miss it.

use rustix::io::Errno;

use super::batch::Batch;
use super::error::require;
use super::names::check_removable;
use super::{Entry, Fs, Ino, Inode, Result};

/// What happens to a file that has the new name already.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Rename {
    Replace,
    NoReplace,
    /// It takes the old name, and so must exist.
    Exchange,
}

/// The one or two directories of a rename.
struct Parents {
    from: Inode,
    other: Option<Inode>,
}

impl Parents {
    fn to(&mut self) -> &mut Inode {
        self.other.as_mut().unwrap_or(&mut self.from)
    }
}

impl Fs {
    /// `from` and `to` are each a directory and a name in it.
    pub fn rename(&self, from: (Ino, &[u8]), to: (Ino, &[u8]), how: Rename) -> Result<()> {
        self.admit()?;
        if let Some(replaced) = self.rename_locked(from, to, how)? {
            self.after_unlink(&replaced);
        }
        Ok(())
    }

    /// Returns the file that lost its name, if one did.
    fn rename_locked(
        &self,
        from: (Ino, &[u8]),
        to: (Ino, &[u8]),
        how: Rename,
    ) -> Result<Option<Inode>> {
        let crosses = from.0 != to.0;
        let _moving = crosses.then(|| self.moving.lock());
        let (_locks, [source, target]) = self.lock_entries([from, to])?;
        let mut parents = Parents {
            from: self.directory(from.0)?,
            other: crosses.then(|| self.directory(to.0)).transpose()?,
        };
        let source = source.ok_or(Errno::NOENT)?;
        require(how != Rename::NoReplace || target.is_none(), Errno::EXIST)?;
        require(how != Rename::Exchange || target.is_some(), Errno::NOENT)?;
        if target
            .as_ref()
            .is_some_and(|target| target.ino == source.ino)
        {
            return Ok(None);
        }
        let mut batch = Batch::default();
        let moved = self.move_inode(&mut batch, &source, to.0)?;
        batch.remove_entry(&mut parents.from, &source);
        let mut arrival = Entry::next_in(parents.to(), to.1, &moved);
        let mut replaced = None;
        if let Some(target) = target {
            arrival.position = target.position;
            batch.remove_entry(parents.to(), &target);
            if how == Rename::Exchange {
                self.move_inode(&mut batch, &target, from.0)?;
                let back = Entry {
                    ino: target.ino,
                    kind: target.kind,
                    ..source
                };
                batch.add_entry(&mut parents.from, &back);
            } else {
                let inode = replaced.insert(self.store.inode(target.ino)?);
                check_removable(inode, moved.is_directory())?;
                Self::drop_link(&mut batch, inode);
            }
        } else if !crosses {
            arrival.position = source.position;
        }
        batch.add_entry(parents.to(), &arrival);
        batch.update_inode(&parents.from);
        parents.other.inspect(|other| batch.update_inode(other));
        self.store.apply(batch);
        Ok(replaced)
    }

    /// Saves the file of `entry` as it is once it lies in `directory`.
    fn move_inode(&self, batch: &mut Batch, entry: &Entry, directory: Ino) -> Result<Inode> {
        let mut inode = self.store.inode(entry.ino)?;
        if inode.is_directory() && inode.parent != directory {
            let mut ancestor = directory;
            while ancestor != Ino::ROOT {
                require(ancestor != inode.ino, Errno::INVAL)?;
                ancestor = self.directory(ancestor)?.parent;
            }
            inode.parent = directory;
        }
        inode.mark_changed();
        batch.update_inode(&inode);
        Ok(inode)
    }
}
