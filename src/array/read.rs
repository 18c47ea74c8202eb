//! Serving reads: from the cache, from what was read ahead, or from the disks.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use super::accept::extent;
use super::work::Work;
use super::{Array, BLOCK_BYTES, BlockAddr, Error, Result};
use crate::disk::{Block, Stripe};

impl Array {
    pub(super) fn read_blocks(&self, at: BlockAddr, out: &mut [u8]) -> Result<()> {
        self.activity.fetch_add(1, Relaxed);
        let extent = extent(at, out.len())?;
        let mut out = out.chunks_exact_mut(BLOCK_BYTES);
        for (stripe, positions) in self.geometry.split(extent) {
            for (block, out) in self
                .read_stripe(stripe, positions)?
                .into_iter()
                .flatten()
                .zip(&mut out)
            {
                out.copy_from_slice(&block);
            }
        }
        Ok(())
    }

    /// Gives every block, or fails.
    fn read_stripe(&self, stripe: Stripe, positions: Range<u32>) -> Result<Vec<Option<Block>>> {
        let _reading = self.stripe_lock(stripe).read();
        let roster = self.roster();
        self.check_readable(&roster)?;
        let cache = self.cache.lock();
        let (mut blocks, life) = (
            cache.lookup(stripe, positions.clone()),
            cache.map.get(stripe),
        );
        drop(cache);
        let Some(life) = life.filter(|_| blocks.iter().any(Option::is_none)) else {
            return Ok(blocks);
        };
        let mut work = Work::new(&self.geometry, &roster, stripe, life);
        self.take_read_ahead(&mut work, positions.clone(), &mut blocks);
        let missing = positions
            .clone()
            .zip(&blocks)
            .filter(|(_, block)| block.is_none());
        work.fetch(missing.map(|(position, _)| position));
        self.mend(&work);
        let mut damaged = Vec::new();
        for (position, block) in positions
            .zip(&mut blocks)
            .filter(|(_, block)| block.is_none())
        {
            *block = work.good.remove(&position);
            damaged.extend(block.is_none().then_some(position));
        }
        let Some(&first) = damaged.first() else {
            return Ok(blocks);
        };
        self.check_readable(&roster)?;
        self.note_damage(stripe, damaged);
        Err(Error::Damaged(self.geometry.address(stripe, first)))
    }
}
