//! What a filesystem may ask of the array, and what it may assume.

use std::ops::{Add, Range, Sub};

use super::Result;

/// The number of a data block in the array's address space.
#[derive(Clone, Copy, Debug, Default, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct BlockAddr(pub u64);

impl BlockAddr {
    /// One past the last address: 4 PiB.
    pub const LIMIT: Self = Self(1 << 40);
}

impl Add<u64> for BlockAddr {
    type Output = Self;

    fn add(self, blocks: u64) -> Self {
        Self(self.0 + blocks)
    }
}

impl Sub for BlockAddr {
    type Output = u64;

    fn sub(self, earlier: Self) -> u64 {
        self.0 - earlier.0
    }
}

/// Whose bytes a write carries. Only metadata may use the space held in reserve.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Class {
    Data,
    Metadata,
}

/// Space in stripes, which is the unit in which the array takes it from its disks.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub struct Space {
    /// Stripes that have been written or reserved, and not discarded.
    pub used_stripes: u64,
    /// How many more stripes [`Class::Data`] writes can start.
    pub free_stripes: u64,
}

/// A sparse block device whose writes reach the disks in order.
///
/// After a crash it holds the result of some prefix of the writes and discards it accepted, block
/// by block, and that prefix includes all that came before the last successful [`Volume::flush`].
/// So ordering costs nothing; only durability needs a flush.
///
/// Blocks of a stripe that was never written, or was discarded, read as zeros.
pub trait Volume: Send + Sync {
    /// Data blocks in a stripe. Stripe `s` holds the addresses from `s * stripe_blocks()`.
    fn stripe_blocks(&self) -> u64;

    /// Fills `out`, a whole number of blocks, with the right bytes, or fails.
    fn read(&self, at: BlockAddr, out: &mut [u8]) -> Result<()>;

    /// Says that these blocks are about to be read in order. Never blocks on a disk.
    fn prefetch(&self, blocks: Range<BlockAddr>);

    /// Accepts `data`, a whole number of blocks, into the cache.
    ///
    /// The first write to a stripe reserves its space, so only that can fail for lack of it. A
    /// failed write that spans stripes may have been accepted for the leading ones.
    fn write(&self, at: BlockAddr, data: &[u8], class: Class) -> Result<()>;

    /// Sets space aside for the stripes that hold `blocks`, without writing them, so that no write
    /// there fails for lack of it. They count as used until they are discarded, or the volume is
    /// opened anew.
    fn reserve(&self, blocks: Range<BlockAddr>) -> Result<()>;

    /// Gives back the stripes that lie wholly inside `blocks`, and leaves the rest as it is.
    ///
    /// Writing to such a stripe before the next flush forces one.
    fn discard(&self, blocks: Range<BlockAddr>) -> Result<()>;

    /// Makes all earlier writes and discards durable. Concurrent calls share one commit.
    fn flush(&self) -> Result<()>;

    /// Never blocks on a disk.
    fn space(&self) -> Space;

    /// The runs of stripes that `space().used_stripes` counts, as addresses, in order.
    fn used(&self) -> Vec<Range<BlockAddr>>;

    /// How many of those stripes lie before `end`, which is the start of one.
    fn used_before(&self, end: BlockAddr) -> u64;

    /// The blocks known to be beyond repair, in order. Overwriting or discarding one clears it.
    fn damaged(&self) -> Vec<Range<BlockAddr>>;

    /// Whether every write will be refused.
    fn is_read_only(&self) -> bool;
}
