//! One disk of a pool: a directory of label, map, journal, segments and checksums.
//!
//! A disk knows nothing of other disks. It stores one column of each stripe, and gives back only
//! blocks that match their checksums. A block that is in the journal and not yet in place is
//! *staged*: it is served from memory until a checkpoint has written and synced it.

mod block;
mod bookkeeping;
mod burst;
mod checksum;
mod directory;
mod drive;
pub mod journal;
pub mod label;
mod local;
pub mod map;
mod pages;
mod port;
mod preload;
mod read;
mod ring;
mod space;
#[cfg(test)]
mod tests;
mod transfer;
mod wire;
mod worker;
mod write;

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, IoSliceMut};
use std::path::PathBuf;

use parking_lot::Mutex;

pub use block::{BLOCK_BYTES, Block};
pub use bookkeeping::JournalHead;
pub use checksum::Sum;
pub use drive::{Drive, FileId, Host, HostSpace, Listing, Presence};
pub use local::LocalHost;
pub use port::{Counters, Fault, Pending, Port, is_full};
pub use preload::load_sums;
pub use read::{Fetched, ReadRequest, read_blocks};
pub use worker::{Ticket, Workers, timed_out, watch_until};
pub use write::{ColumnWrite, sync_all, write_columns, write_staged};

#[derive(Clone, Copy, Debug, Default, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct Stripe(pub u64);

/// Commits are numbered in order, from one.
#[derive(Clone, Copy, Debug, Default, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct CommitNo(pub u64);

/// A block's address on its disk.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct Place {
    pub stripe: Stripe,
    /// Counted from the top of the column.
    pub index: u32,
}

/// Where columns lie in a disk's files.
#[derive(Clone, Copy, Debug)]
pub struct Segments {
    pub column_blocks: u32,
    pub segment_stripes: u64,
}

impl Segments {
    pub fn column_bytes(self) -> u64 {
        u64::from(self.column_blocks) * BLOCK_BYTES as u64
    }

    fn sums_bytes(self) -> u64 {
        u64::from(self.column_blocks) * size_of::<Sum>() as u64
    }

    pub fn block_at(self, place: Place) -> (FileId, u64) {
        let column = place.stripe.0 % self.segment_stripes * self.column_bytes();
        let file = FileId::Segment(place.stripe.0 / self.segment_stripes);
        (file, column + u64::from(place.index) * BLOCK_BYTES as u64)
    }

    pub fn sums_at(self, stripe: Stripe) -> (FileId, u64) {
        let file = FileId::Sums(stripe.0 / self.segment_stripes);
        (file, stripe.0 % self.segment_stripes * self.sums_bytes())
    }
}

#[derive(Clone, PartialEq)]
pub struct Staged {
    pub sum: Sum,
    /// `None` if the journal lost it. What is in place then counts only if it matches `sum`.
    pub block: Option<Block>,
}

/// Who a disk is, and where.
#[derive(Debug)]
pub struct Identity {
    pub pool_id: u128,
    pub disk_id: u64,
    pub slot: usize,
    /// Changes if the disk returns to a failed pool at another of the pool's paths.
    pub path: Mutex<PathBuf>,
}

pub struct Disk {
    pub identity: Identity,
    pub port: Port,
    segments: Segments,
    staged: Mutex<BTreeMap<Place, Staged>>,
    sums: Mutex<checksum::Cache>,
    /// Held across the read, change and store of a column's checksums.
    patching: Mutex<()>,
    /// Segments written since they were last synced.
    unsynced: Mutex<BTreeSet<FileId>>,
    books: Mutex<bookkeeping::Books>,
}

impl Disk {
    /// `label_copy` is the copy that holds the newer label, and so must not be written next.
    pub fn new(identity: Identity, port: Port, segments: Segments, label_copy: usize) -> Self {
        Self {
            identity,
            port,
            segments,
            staged: Mutex::default(),
            sums: Mutex::default(),
            patching: Mutex::default(),
            unsynced: Mutex::default(),
            books: Mutex::new(bookkeeping::Books::new(label_copy)),
        }
    }

    pub fn path(&self) -> PathBuf {
        self.identity.path.lock().clone()
    }

    pub fn sum_of(&self, block: &[u8], birth: CommitNo, place: Place) -> Sum {
        Sum::of(
            block,
            self.identity.pool_id,
            self.identity.slot,
            birth,
            place,
        )
    }

    pub fn stage(&self, place: Place, staged: Staged) {
        self.staged.lock().insert(place, staged);
    }

    /// Swaps all that is staged for `staged`.
    pub fn restage(&self, staged: BTreeMap<Place, Staged>) {
        *self.staged.lock() = staged;
    }

    pub fn staged_blocks(&self) -> usize {
        self.staged.lock().len()
    }

    /// Whether anything written to the disk still needs a checkpoint to be durable in place.
    pub fn has_unsynced(&self) -> bool {
        self.staged_blocks() > 0 || !self.sums.lock().dirty().is_empty()
    }

    /// The stripes that were written in place and not yet synced.
    pub fn unsynced_stripes(&self) -> Vec<Stripe> {
        self.sums.lock().dirty().keys().copied().collect()
    }

    /// Drops what is held in memory for a stripe that was freed, or is about to be written whole.
    pub fn forget(&self, stripe: Stripe) {
        let mut staged = self.staged.lock();
        let column = Place { stripe, index: 0 }..=Place {
            stripe,
            index: u32::MAX,
        };
        let places: Vec<Place> = staged.range(column).map(|(place, _)| *place).collect();
        for place in places {
            staged.remove(&place);
        }
        self.sums.lock().forget(stripe);
    }

    /// Makes the next read of the stripe check the checksums on file, not a copy in memory.
    /// Has the next checkpoint sync its files too: a process that was killed may have left a
    /// mended block that reads back and is not yet durable.
    pub fn distrust_cache(&self, stripe: Stripe) {
        self.sums.lock().forget_clean(stripe);
        let (segment, _) = self.segments.block_at(Place { stripe, index: 0 });
        let (sums, _) = self.segments.sums_at(stripe);
        self.unsynced.lock().extend([segment, sums]);
    }
}

/// No map or journal is this long, so a longer file is not read to its end.
const MAX_FILE_BYTES: usize = 4 << 30;

fn read_file(drive: &dyn Drive, file: FileId) -> io::Result<Vec<u8>> {
    read_file_into(drive, file, Vec::new())
}

fn read_file_into(drive: &dyn Drive, file: FileId, mut contents: Vec<u8>) -> io::Result<Vec<u8>> {
    contents.clear();
    let mut count = 4;
    loop {
        let mut blocks = Block::scratch(count);
        let slices = blocks
            .iter_mut()
            .map(|block| IoSliceMut::new(block.bytes_mut()));
        let start = contents.len();
        let got = drive.read(file, start as u64, &mut slices.collect::<Vec<_>>())?;
        blocks
            .iter()
            .for_each(|block| contents.extend_from_slice(block));
        contents.truncate(start + got);
        if got < count * BLOCK_BYTES || contents.len() >= MAX_FILE_BYTES {
            return Ok(contents);
        }
        count = (count * 4).min(transfer::MAX_BLOCKS);
    }
}
