//! Files that have lost their last name. Each lives on while someone holds it.
//!
//! The commit that removes the name also lists the file as an orphan, and the one that removes the
//! inode takes it off the list. So whatever a crash interrupts is finished at the next start.

use std::collections::hash_map::Entry;
use std::collections::{BTreeSet, HashMap};

use super::batch::Batch;
use super::record::Key;
use super::space::FILE_RECORD_BYTES;
use super::store::Store;
use super::{Error, Fs, Ino, Inode, Kind, Result};

#[derive(Default)]
pub struct Holds {
    counts: HashMap<Ino, u64>,
    /// Orphans that are held.
    lingering: BTreeSet<Ino>,
    /// Orphans that are not, until they have been freed.
    doomed: BTreeSet<Ino>,
}

impl Holds {
    pub fn after_restart(store: &Store) -> Result<Self> {
        let mut holds = Self::default();
        store.walk(Key::Orphan(Ino(0)).onwards(), |key, _| {
            match Key::decode(key)? {
                Key::Orphan(ino) => Ok(holds.doomed.insert(ino)),
                _ => Err(Error::Malformed),
            }
        })?;
        Ok(holds)
    }

    pub fn release_all(&mut self) {
        self.counts.clear();
        self.doomed.append(&mut self.lingering);
    }

    pub fn orphaned(&mut self, ino: Ino) {
        if self.counts.contains_key(&ino) {
            self.lingering.insert(ino);
        } else {
            self.doomed.insert(ino);
        }
    }

    pub fn adopted(&mut self, ino: Ino) {
        self.lingering.remove(&ino);
    }

    #[cfg(test)]
    pub fn orphans(&self) -> BTreeSet<Ino> {
        &self.lingering | &self.doomed
    }
}

impl Fs {
    /// Keeps the file alive, with or without a name, until a matching [`Self::forget`].
    pub fn hold(&self, ino: Ino) {
        *self.holds.lock().counts.entry(ino).or_default() += 1;
    }

    /// Undoes `count` holds.
    pub fn forget(&self, ino: Ino, count: u64) {
        let mut holds = self.holds.lock();
        let Entry::Occupied(mut held) = holds.counts.entry(ino) else {
            return;
        };
        if *held.get() > count {
            *held.get_mut() -= count;
            return;
        }
        held.remove();
        if holds.lingering.remove(&ino) {
            holds.doomed.insert(ino);
            drop(holds);
            self.reap_one(ino);
        }
    }

    /// Whether some file without a name still has its space.
    pub fn has_orphans(&self) -> bool {
        let holds = self.holds.lock();
        !holds.lingering.is_empty() || !holds.doomed.is_empty()
    }

    /// Takes one name from `inode`, and saves it. Once the batch is applied and the locks are
    /// dropped, the caller passes the inode to [`Self::after_unlink`].
    pub(super) fn drop_link(batch: &mut Batch, inode: &mut Inode) {
        inode.links = if inode.is_directory() {
            0
        } else {
            inode.links.saturating_sub(1)
        };
        inode.mark_changed();
        batch.update_inode(inode);
        if inode.links == 0 {
            batch.add(Key::Orphan(inode.ino), Vec::new());
        }
    }

    pub(super) fn after_unlink(&self, inode: &Inode) {
        self.note_shrinkage(FILE_RECORD_BYTES);
        if inode.links == 0 {
            self.holds.lock().orphaned(inode.ino);
            self.reap_one(inode.ino);
        }
    }

    /// Frees all orphans that nobody holds, and waits for those that other threads are freeing.
    pub(super) fn reap(&self) {
        let doomed = self.holds.lock().doomed.clone();
        doomed.into_iter().for_each(|ino| self.reap_one(ino));
    }

    /// An orphan that cannot be freed now is tried again at the next tick.
    fn reap_one(&self, ino: Ino) {
        if !self.holds.lock().doomed.contains(&ino) {
            return;
        }
        let _lock = self.locks.exclusive(ino);
        if !self.holds.lock().doomed.contains(&ino) {
            return;
        }
        match self.free_orphan(ino) {
            Ok(()) => drop(self.holds.lock().doomed.remove(&ino)),
            Err(error) => tracing::debug!(ino = ino.0, %error, "cannot free a deleted file yet"),
        }
    }

    fn free_orphan(&self, ino: Ino) -> Result<()> {
        self.admit()?;
        let mut inode = self.store.inode(ino)?;
        if inode.links > 0 {
            return Ok(());
        }
        let mut batch = self.shrink(&mut inode, 0)?;
        for name in self.xattr_names(&inode)? {
            batch.remove(Key::Xattr(ino, &name));
        }
        if inode.kind == Kind::Symlink {
            batch.remove(Key::Target(ino));
        }
        batch.remove(Key::Orphan(ino));
        batch.remove_inode(ino);
        self.store.apply(batch);
        Ok(())
    }
}
