//! Inodes, directories, extents and extended attributes on a [`Volume`].
//!
//! The namespace is a set of records in a database at the start of the volume; file data lies
//! above it. An operation locks the inodes it needs, reads their records, writes any data, and
//! then applies all its changes as one [`batch::Batch`]. The volume keeps writes in order, so no
//! committed record ever points at data that a crash has lost.
//!
//! Permissions are the caller's business. Nothing here starts a thread.

mod acl;
mod allocator;
mod attributes;
mod batch;
#[cfg(test)]
mod check;
mod commit;
mod damage;
mod database;
mod error;
mod extents;
mod inode;
mod locks;
mod names;
mod orphans;
mod read;
mod readahead;
mod record;
mod region;
mod rename;
mod resize;
mod runs;
mod space;
mod store;
#[cfg(test)]
mod tests;
mod wire;
mod write;
mod xattr;

use std::sync::Arc;

use parking_lot::Mutex;

use crate::array::{BLOCK_BYTES, Volume};
use allocator::Allocator;
use batch::Batch;
use locks::InodeLocks;
use orphans::Holds;
use readahead::Readahead;
use store::Store;

pub use acl::ACCESS_ACL;
pub use attributes::Changes;
pub use error::{Error, Result};
pub use inode::{Ino, Inode, Kind, Timestamp};
pub use names::{Entry, NAME_MAX, NewNode};
pub use rename::Rename;
pub use resize::Fallocate;
pub use space::StatFs;
pub use xattr::SetXattr;

/// The block size, for arithmetic on file offsets.
const BLOCK: u64 = BLOCK_BYTES as u64;

/// When reading a file changes its access time.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub enum Atime {
    /// If the file has changed since the last access, or that was a day ago.
    #[default]
    Relative,
    Never,
    Strict,
}

#[derive(Clone, Debug)]
pub struct Options {
    /// Bounds the namespace held in memory: database pages and uncommitted records.
    pub cache_bytes: u64,
    pub atime: Atime,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            cache_bytes: 192 << 20,
            atime: Atime::default(),
        }
    }
}

pub struct Fs {
    volume: Arc<dyn Volume>,
    options: Options,
    read_only: bool,
    store: Store,
    locks: InodeLocks,
    /// Held while an entry moves between directories, so that ancestry stands still.
    moving: Mutex<()>,
    /// Never held across I/O.
    allocator: Mutex<Allocator>,
    /// Held while freed blocks are on their way back to the allocator and the volume.
    releasing: Mutex<()>,
    overdraft: Mutex<Option<space::Overdraft>>,
    holds: Mutex<Holds>,
    readahead: Mutex<Readahead>,
    namespace_damage: Mutex<damage::Confirmed>,
}

impl Fs {
    /// Makes an empty filesystem on an unused volume, durably.
    pub fn format(volume: Arc<dyn Volume>, uid: u32, gid: u32) -> Result<()> {
        let store = Store::create(volume.clone())?;
        let mut root = Inode::new(store.next_ino(), Kind::Directory, 0o755, uid, gid);
        root.parent = root.ino;
        let mut batch = Batch::default();
        batch.add_inode(&root);
        store.apply(batch);
        store.commit()?;
        Ok(volume.flush()?)
    }

    /// Opens the filesystem, and frees what a crash left behind. It is read-only if the volume is.
    pub fn open(volume: Arc<dyn Volume>, options: Options) -> Result<Arc<Self>> {
        let read_only = volume.is_read_only();
        let store = Store::open(volume.clone(), options.cache_bytes / 4 * 3, read_only)?;
        let (used, owned) = (volume.used(), store.owned()?);
        let allocator = Allocator::new(volume.stripe_blocks(), &used, &owned);
        let fs = Self {
            holds: Mutex::new(Holds::after_restart(&store)?),
            allocator: Mutex::new(allocator),
            volume,
            options,
            read_only,
            store,
            locks: InodeLocks::default(),
            moving: Mutex::default(),
            releasing: Mutex::default(),
            overdraft: Mutex::default(),
            readahead: Mutex::default(),
            namespace_damage: Mutex::default(),
        };
        if !read_only {
            fs.reserve_again(owned, used);
            fs.reap();
            fs.discard_empty_stripes()?;
        }
        Ok(Arc::new(fs))
    }

    /// Frees the files that were unlinked while in use, and makes everything durable.
    pub fn close(&self) -> Result<()> {
        self.holds.lock().release_all();
        self.sync()
    }
}
