//! Block checksums, and the cache of those that a disk has on file or has yet to write.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use super::{CommitNo, Place, Stripe};

/// Clean columns are dropped once they take this much memory on one disk.
const CACHE_BYTES: usize = 2 << 20;

#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub struct Sum(pub u32);

impl Sum {
    /// Matches no block, so a hole or a zeroed file reads as damage.
    pub const NONE: Self = Self(0);

    /// Covers where the block belongs as well as what it holds.
    pub fn of(block: &[u8], pool_id: u128, slot: usize, birth: CommitNo, place: Place) -> Self {
        let address = [
            pool_id as u64,
            place.stripe.0,
            birth.0,
            (slot as u64) << 32 | u64::from(place.index),
        ];
        let salt = address.into_iter().fold(0, |salt, word| {
            let mixed = (salt ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15);
            mixed ^ mixed >> 32
        });
        Self((crc_fast::crc32_iscsi(block) ^ salt as u32).max(1))
    }
}

/// The checksums of one column of one stripe.
pub type Column = Arc<[Sum]>;

pub fn encode(column: &[Sum]) -> impl Iterator<Item = u8> {
    column.iter().flat_map(|sum| sum.0.to_le_bytes())
}

/// Those past the end of `bytes` are [`Sum::NONE`].
pub fn decode(bytes: &[u8], blocks: usize) -> Column {
    let present = bytes
        .as_chunks()
        .0
        .iter()
        .map(|word| Sum(u32::from_le_bytes(*word)));
    present
        .chain(std::iter::repeat(Sum::NONE))
        .take(blocks)
        .collect()
}

#[derive(Default)]
pub struct Cache {
    clean: HashMap<Stripe, Column>,
    /// Kept until they are synced, so that they outlive a disk's brief absence.
    dirty: BTreeMap<Stripe, Column>,
    /// Counts the times that the files changed, so a read that raced with one is not kept.
    version: u64,
}

impl Cache {
    pub fn get(&self, stripe: Stripe) -> Option<Column> {
        self.dirty
            .get(&stripe)
            .or_else(|| self.clean.get(&stripe))
            .cloned()
    }

    pub fn version(&self) -> u64 {
        self.version
    }

    /// Keeps what a read, begun at `version`, found on file.
    pub fn loaded(&mut self, stripe: Stripe, column: Column, version: u64) {
        if version == self.version && !self.dirty.contains_key(&stripe) {
            self.keep(stripe, column);
        }
    }

    fn keep(&mut self, stripe: Stripe, column: Column) {
        if self.clean.len() * (size_of_val(&*column) + 64) > CACHE_BYTES {
            self.clean.clear();
        }
        self.clean.insert(stripe, column);
    }

    pub fn set(&mut self, stripe: Stripe, column: Column) {
        self.clean.remove(&stripe);
        self.dirty.insert(stripe, column);
    }

    pub fn dirty(&self) -> &BTreeMap<Stripe, Column> {
        &self.dirty
    }

    pub fn synced(&mut self, columns: BTreeMap<Stripe, Column>) {
        self.version += 1;
        for (stripe, column) in columns {
            if self
                .dirty
                .get(&stripe)
                .is_some_and(|now| Arc::ptr_eq(now, &column))
            {
                self.dirty.remove(&stripe);
                self.keep(stripe, column);
            }
        }
    }

    pub fn forget(&mut self, stripe: Stripe) {
        self.dirty.remove(&stripe);
        self.forget_clean(stripe);
    }

    /// Makes the next read go to the file.
    pub fn forget_clean(&mut self, stripe: Stripe) {
        self.clean.remove(&stripe);
    }
}
