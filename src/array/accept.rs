//! Taking writes and discards into the cache. Whatever is accepted has its space reserved.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use super::cache::{Cache, Dirty};
use super::{Array, BLOCK_BYTES, BlockAddr, Class, Error, Result};
use crate::disk::{Block, Stripe};

/// A stripe is written whole however little of it was filled, so scattered writes to pinned stripes
/// must not pile up for one commit.
const MAX_FILLING_STRIPES: usize = 64;

/// What must happen before more can be accepted.
enum Obstacle {
    /// The stripe has no host space yet.
    Unreserved,
    /// The journals are too small for one more change.
    JournalFull,
    CacheFull,
    /// The open batch is as large as it may be, or frees the stripe.
    NeedsCommit,
}

/// The addresses that a buffer covers.
pub fn extent(at: BlockAddr, bytes: usize) -> Result<Range<BlockAddr>> {
    let end = BlockAddr(at.0.saturating_add((bytes / BLOCK_BYTES) as u64));
    if !bytes.is_multiple_of(BLOCK_BYTES) || end > BlockAddr::LIMIT {
        return Err(Error::Invalid(format!(
            "{bytes} bytes at block {} are not whole blocks of the array",
            at.0
        )));
    }
    Ok(at..end)
}

impl Array {
    pub(super) fn accept_write(&self, at: BlockAddr, mut data: &[u8], class: Class) -> Result<()> {
        self.activity.fetch_add(1, Relaxed);
        for (stripe, positions) in self.geometry.split(extent(at, data.len())?) {
            let (part, rest) = data.split_at(positions.len() * BLOCK_BYTES);
            let mut blocks = positions.zip(Block::copy_of(part)).peekable();
            while blocks.peek().is_some() {
                self.check_writable(&self.roster())?;
                match self.try_accept(stripe, &mut blocks, class) {
                    None => {}
                    Some(Obstacle::Unreserved) => self.find_space(stripe, class)?,
                    Some(Obstacle::JournalFull) if self.grow_journal_room() => {}
                    Some(Obstacle::CacheFull) => self.relieve_pressure()?,
                    Some(Obstacle::JournalFull | Obstacle::NeedsCommit) => self.commit()?,
                }
            }
            if class == Class::Data {
                self.writes.lock().user_bytes += part.len() as u64;
            }
            data = rest;
        }
        Ok(())
    }

    /// Takes as many of the blocks as there is room for.
    fn try_accept(
        &self,
        stripe: Stripe,
        blocks: &mut impl Iterator<Item = (u32, Block)>,
        class: Class,
    ) -> Option<Obstacle> {
        let cache = &mut *self.cache.lock();
        if cache.is_being_freed(stripe) {
            return Some(Obstacle::NeedsCommit);
        }
        if cache.dirty_blocks >= self.limits.dirty + 2 * self.limits.updates {
            return Some(Obstacle::CacheFull);
        }
        if cache.is_live(stripe) {
            return self.accept_update(cache, stripe, blocks, class);
        }
        if !cache.filling.contains_key(&stripe) {
            if cache.filling.len() >= MAX_FILLING_STRIPES {
                return Some(Obstacle::NeedsCommit);
            }
            if !cache.reserved.remove(&stripe) && !cache.pinned.remove(&stripe) {
                return Some(Obstacle::Unreserved);
            }
        }
        let mut dirty = cache.filling.remove(&stripe).unwrap_or(Dirty {
            blocks: BTreeMap::new(),
            class,
        });
        let before = dirty.blocks.len();
        dirty.blocks.extend(blocks);
        cache.dirty_blocks += dirty.blocks.len() - before;
        cache.opened_at.get_or_insert_with(|| self.host.now());
        if dirty.blocks.len() == self.geometry.data_blocks() as usize {
            cache.launch(stripe, dirty);
            self.service.has_transfers.ring();
        } else {
            cache.filling.insert(stripe, dirty);
        }
        None
    }

    fn accept_update(
        &self,
        cache: &mut Cache,
        stripe: Stripe,
        blocks: &mut impl Iterator<Item = (u32, Block)>,
        class: Class,
    ) -> Option<Obstacle> {
        while blocks.size_hint().0 > 0 {
            if cache.open.update_blocks >= self.limits.updates {
                return Some(Obstacle::NeedsCommit);
            }
            // A first block is always taken, so that there is something to commit.
            if cache.opened_at.is_some()
                && cache.open.journal_bytes(1, &self.geometry) > cache.journal_room
            {
                return Some(Obstacle::JournalFull);
            }
            let (position, block) = blocks.next()?;
            let dirty = cache.open.updates.entry(stripe).or_insert(Dirty {
                blocks: BTreeMap::new(),
                class,
            });
            if dirty.blocks.insert(position, block).is_none() {
                cache.open.update_blocks += 1;
                cache.dirty_blocks += 1;
                if cache.open.update_blocks == self.limits.updates / 2 {
                    self.service.has_commit.ring();
                }
            }
            cache.opened_at.get_or_insert_with(|| self.host.now());
            cache.overwritten(
                stripe,
                self.geometry.addresses(stripe, position..position + 1),
            );
        }
        None
    }

    /// Makes room in the cache by doing some of the writing, or waiting for those who are.
    fn relieve_pressure(&self) -> Result<()> {
        match self.write_one_straight()? || self.await_straight() {
            true => Ok(()),
            false => self.commit(),
        }
    }

    pub(super) fn accept_discard(&self, blocks: Range<BlockAddr>) -> Result<()> {
        self.check_writable(&self.roster())?;
        let size = u64::from(self.geometry.data_blocks());
        let (first, end) = (
            Stripe(blocks.start.0.div_ceil(size)),
            Stripe(blocks.end.0 / size),
        );
        if first >= end {
            return Ok(());
        }
        let mut cache = self.cache.lock();
        let live = cache
            .map
            .from(first)
            .map(|(stripe, _)| stripe)
            .take_while(|&stripe| stripe < end);
        let straight = cache.straight.range(first..end).map(|(stripe, _)| *stripe);
        let filling = cache.filling.range(first..end).map(|(stripe, _)| *stripe);
        let mut stripes: Vec<Stripe> = live.chain(straight).chain(filling).collect();
        let pinned: Vec<Stripe> = cache.pinned.range(first..end).copied().collect();
        for stripe in &pinned {
            cache.pinned.remove(stripe);
        }
        drop(cache);
        if !pinned.is_empty() {
            self.release(pinned.into_iter());
        }
        stripes.sort_unstable();
        for stripe in stripes {
            if !self.free(stripe) && !self.grow_journal_room() {
                self.commit()?;
            }
        }
        Ok(())
    }

    /// Says whether the journals have room for more.
    fn free(&self, stripe: Stripe) -> bool {
        let cache = &mut *self.cache.lock();
        if let Some(dirty) = cache.filling.remove(&stripe) {
            cache.dirty_blocks -= dirty.blocks.len();
            cache.reserved.insert(stripe);
        } else if cache.is_live(stripe) && !cache.is_being_freed(stripe) {
            let dropped = cache
                .open
                .updates
                .remove(&stripe)
                .map_or(0, |dirty| dirty.blocks.len());
            cache.open.update_blocks -= dropped;
            cache.dirty_blocks -= dropped;
            cache.open.freed.insert(stripe);
            cache.opened_at.get_or_insert_with(|| self.host.now());
            cache.damaged.remove(
                self.geometry
                    .addresses(stripe, 0..self.geometry.data_blocks()),
            );
        }
        cache.open.journal_bytes(0, &self.geometry) <= cache.journal_room
    }
}
