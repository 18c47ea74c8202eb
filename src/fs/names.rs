//! Directories: finding, listing, adding and removing names.
//!
//! Each entry has a position, which it keeps for life and which no later entry gets. A listing runs
//! from the newest entry to the oldest, so it ends however many are added meanwhile.

use rustix::io::Errno;

use super::batch::Batch;
use super::error::require;
use super::inode::FIRST_POSITION;
use super::locks::Guards;
use super::record::Key;
use super::space::FILE_RECORD_BYTES;
use super::{Error, Fs, Ino, Inode, Kind, Result};

pub const NAME_MAX: usize = 255;
const TARGET_MAX: usize = 4095;
const LINKS_MAX: u32 = i32::MAX as u32;

#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Entry {
    pub name: Vec<u8>,
    pub ino: Ino,
    pub kind: Kind,
    /// Where a listing goes on after this entry.
    pub position: u64,
}

impl Entry {
    /// An entry for `inode` at the next position of `directory`.
    pub(super) fn next_in(directory: &mut Inode, name: &[u8], inode: &Inode) -> Self {
        let position = directory.next_position;
        directory.next_position += 1;
        Self {
            name: name.to_vec(),
            ino: inode.ino,
            kind: inode.kind,
            position,
        }
    }

    pub(super) fn is_directory(&self) -> bool {
        self.kind == Kind::Directory
    }
}

/// What to create.
#[derive(Clone, Copy, Debug)]
pub struct NewNode<'a> {
    pub kind: Kind,
    pub permissions: u32,
    /// Applies unless the directory has a default ACL.
    pub umask: u32,
    pub uid: u32,
    pub gid: u32,
    /// For a device.
    pub rdev: u32,
    /// For a symbolic link.
    pub target: &'a [u8],
}

impl NewNode<'_> {
    /// Owned by root, with no umask.
    pub fn new(kind: Kind, permissions: u32) -> Self {
        Self {
            kind,
            permissions,
            umask: 0,
            uid: 0,
            gid: 0,
            rdev: 0,
            target: &[],
        }
    }
}

pub fn check_name(name: &[u8]) -> Result<()> {
    require(name.len() <= NAME_MAX, Errno::NAMETOOLONG)?;
    let reserved = matches!(name, b"" | b"." | b"..");
    require(
        !reserved && !name.contains(&b'/') && !name.contains(&0),
        Errno::INVAL,
    )
}

impl Fs {
    pub fn lookup(&self, directory: Ino, name: &[u8]) -> Result<Inode> {
        let mut entry = self.entry(directory, name)?;
        loop {
            match self.store.inode(entry.as_ref().ok_or(Errno::NOENT)?.ino) {
                // The name may have gone to another file between the two reads.
                Err(Error::Refused(Errno::NOENT)) => {
                    let before = std::mem::replace(&mut entry, self.entry(directory, name)?);
                    super::wire::well_formed(entry != before)?;
                }
                found => return found,
            }
        }
    }

    /// Up to `limit` entries that follow position `after`, which is 0 at first. "." and ".." lead.
    pub fn list(&self, directory: Ino, after: u64, limit: usize) -> Result<Vec<Entry>> {
        let lock = self.locks.shared(directory);
        let inode = self.directory(directory)?;
        let dots = [(&b"."[..], directory), (b"..", inode.parent)];
        let mut entries: Vec<_> = (1..)
            .zip(dots)
            .filter(|(position, _)| *position > after)
            .map(|(position, (name, ino))| Entry {
                name: name.to_vec(),
                ino,
                kind: Kind::Directory,
                position,
            })
            .take(limit)
            .collect();
        let first = if after < FIRST_POSITION {
            u64::MAX
        } else {
            after - 1
        };
        let keys = Key::Position(directory, first).onwards();
        for (key, value) in self.store.scan(&keys, limit - entries.len())? {
            entries.push(Entry::decode(Key::decode(&key)?, &value)?);
        }
        drop(lock);
        self.note_access(&inode);
        Ok(entries)
    }

    pub fn read_link(&self, ino: Ino) -> Result<Vec<u8>> {
        let inode = self.store.inode(ino)?;
        require(inode.kind == Kind::Symlink, Errno::INVAL)?;
        self.note_access(&inode);
        self.store.get(Key::Target(ino))?.ok_or(Errno::NOENT.into())
    }

    pub fn create(&self, directory: Ino, name: &[u8], node: &NewNode) -> Result<Inode> {
        check_name(name)?;
        self.admit_growth(FILE_RECORD_BYTES + node.target.len() as u64)?;
        let _lock = self.locks.exclusive(directory);
        let mut parent = self.directory(directory)?;
        require(self.entry(directory, name)?.is_none(), Errno::EXIST)?;
        require(
            node.kind != Kind::Directory || parent.links < LINKS_MAX,
            Errno::MLINK,
        )?;
        let mut batch = Batch::default();
        let inode = self.new_inode(&mut batch, &parent, node)?;
        let entry = Entry::next_in(&mut parent, name, &inode);
        batch.add_inode(&inode);
        batch.add_entry(&mut parent, &entry);
        batch.update_inode(&parent);
        self.store.apply(batch);
        Ok(inode)
    }

    /// Makes a regular file with no name, held once.
    pub fn create_unnamed(&self, directory: Ino, node: &NewNode) -> Result<Inode> {
        require(node.kind == Kind::File, Errno::INVAL)?;
        self.admit_growth(0)?;
        let _lock = self.locks.shared(directory);
        let mut batch = Batch::default();
        let mut inode = self.new_inode(&mut batch, &self.directory(directory)?, node)?;
        inode.links = 0;
        batch.add_inode(&inode);
        batch.add(Key::Orphan(inode.ino), Vec::new());
        self.store.apply(batch);
        self.hold(inode.ino);
        self.holds.lock().orphaned(inode.ino);
        Ok(inode)
    }

    /// Adds to `batch` all that the new file has, apart from its inode and its name.
    fn new_inode(&self, batch: &mut Batch, parent: &Inode, node: &NewNode) -> Result<Inode> {
        let permissions = node.permissions & 0o7777;
        let mut inode = Inode::new(
            self.store.next_ino(),
            node.kind,
            permissions,
            node.uid,
            node.gid,
        );
        if parent.permissions & libc::S_ISGID != 0 {
            inode.gid = parent.gid;
            inode.permissions |= if inode.is_directory() {
                libc::S_ISGID
            } else {
                0
            };
        }
        match node.kind {
            Kind::Symlink => {
                require(!node.target.is_empty(), Errno::NOENT)?;
                require(node.target.len() <= TARGET_MAX, Errno::NAMETOOLONG)?;
                batch.add(Key::Target(inode.ino), node.target.to_vec());
                inode.size = node.target.len() as u64;
                inode.permissions = 0o777;
                return Ok(inode);
            }
            Kind::Directory => inode.parent = parent.ino,
            Kind::CharDevice | Kind::BlockDevice => inode.rdev = node.rdev,
            Kind::File | Kind::Fifo | Kind::Socket => {}
        }
        self.inherit_acl(batch, parent, &mut inode, node.umask)?;
        Ok(inode)
    }

    pub fn link(&self, ino: Ino, directory: Ino, name: &[u8]) -> Result<Inode> {
        check_name(name)?;
        self.admit_growth(FILE_RECORD_BYTES)?;
        let _locks = self.locks.all([ino, directory]);
        let (mut parent, mut inode) = (self.directory(directory)?, self.store.inode(ino)?);
        require(self.entry(directory, name)?.is_none(), Errno::EXIST)?;
        require(!inode.is_directory(), Errno::PERM)?;
        require(inode.links < LINKS_MAX, Errno::MLINK)?;
        let mut batch = Batch::default();
        if inode.links == 0 {
            batch.remove(Key::Orphan(ino));
            self.holds.lock().adopted(ino);
        }
        inode.links += 1;
        inode.mark_changed();
        let entry = Entry::next_in(&mut parent, name, &inode);
        batch.add_entry(&mut parent, &entry);
        batch.update_inode(&parent);
        batch.update_inode(&inode);
        self.store.apply(batch);
        Ok(inode)
    }

    pub fn unlink(&self, directory: Ino, name: &[u8]) -> Result<()> {
        self.remove(directory, name, false)
    }

    pub fn rmdir(&self, directory: Ino, name: &[u8]) -> Result<()> {
        self.remove(directory, name, true)
    }

    fn remove(&self, directory: Ino, name: &[u8], as_directory: bool) -> Result<()> {
        self.admit()?;
        let (locks, [entry]) = self.lock_entries([(directory, name)])?;
        let mut parent = self.directory(directory)?;
        let entry = entry.ok_or(Errno::NOENT)?;
        let mut inode = self.store.inode(entry.ino)?;
        check_removable(&inode, as_directory)?;
        let mut batch = Batch::default();
        batch.remove_entry(&mut parent, &entry);
        batch.update_inode(&parent);
        Self::drop_link(&mut batch, &mut inode);
        self.store.apply(batch);
        drop(locks);
        self.after_unlink(&inode);
        Ok(())
    }

    /// A directory that has not been removed.
    pub(super) fn directory(&self, ino: Ino) -> Result<Inode> {
        let inode = self.store.inode(ino)?;
        require(inode.is_directory(), Errno::NOTDIR)?;
        require(inode.links > 0, Errno::NOENT)?;
        Ok(inode)
    }

    fn entry(&self, directory: Ino, name: &[u8]) -> Result<Option<Entry>> {
        check_name(name)?;
        let key = Key::Name(directory, name);
        self.store
            .get(key)?
            .map(|value| Entry::decode(key, &value))
            .transpose()
    }

    /// Looks up names, and locks their directories and the files that they stand for.
    pub(super) fn lock_entries<const N: usize>(
        &self,
        places: [(Ino, &[u8]); N],
    ) -> Result<(Guards<'_>, [Option<Entry>; N])> {
        let look = || {
            let mut entries = [const { None }; N];
            for (entry, (directory, name)) in entries.iter_mut().zip(places) {
                *entry = self.entry(directory, name)?;
            }
            Ok::<_, Error>(entries)
        };
        loop {
            let entries = look()?;
            let files = entries.iter().flatten().map(|entry| entry.ino);
            let locks = self
                .locks
                .all(files.chain(places.map(|(directory, _)| directory)));
            if look()? == entries {
                return Ok((locks, entries));
            }
        }
    }
}

/// Whether `inode` may lose a name to an operation meant for a directory, or for anything else.
pub fn check_removable(inode: &Inode, as_directory: bool) -> Result<()> {
    require(as_directory || !inode.is_directory(), Errno::ISDIR)?;
    require(!as_directory || inode.is_directory(), Errno::NOTDIR)?;
    require(inode.entries == 0, Errno::NOTEMPTY)
}
