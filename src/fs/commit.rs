//! When changes become durable, and when the blocks that they freed come back into use.
//!
//! A durable commit is a database commit and then one flush of the volume, with no lock held
//! during the flush. Only after it may a freed block be written again.

use std::time::Duration;

use super::runs::Runs;
use super::{BLOCK, Fs, Ino, Result};
use crate::array;

const COMMIT_AGE: Duration = Duration::from_secs(5);

/// Freeing this much is worth a commit at the next tick: 64 MiB.
const PROMPT_FREE_BLOCKS: u64 = 1 << 14;

/// A backlog this small is never in the way.
const BACKLOG_MIN_BYTES: u64 = 64 << 10;

impl Fs {
    /// Makes everything durable, and gives the volume back all that is free.
    pub fn sync(&self) -> Result<()> {
        if self.read_only {
            return Ok(());
        }
        self.reap();
        let mut discarded = self.commit_durably()?;
        self.allocator.lock().trim();
        discarded |= self.release(Vec::new)?;
        if discarded {
            self.volume.flush()?;
        }
        Ok(())
    }

    /// Makes all data and the whole namespace durable.
    pub fn fsync(&self) -> Result<()> {
        if self.read_only {
            return Ok(());
        }
        self.commit_durably().map(drop)
    }

    /// Makes all data durable, and the namespace too if this file changed in more than its times.
    pub fn fdatasync(&self, ino: Ino) -> Result<()> {
        if self.read_only || self.store.is_reshaped(ino) {
            return self.fsync();
        }
        Ok(self.volume.flush()?)
    }

    /// Does the work that is due. To be called about once a second.
    pub fn tick(&self) -> Result<()> {
        if self.read_only {
            return Ok(());
        }
        self.reap();
        let backlog = self.store.backlog();
        if backlog.age.is_some_and(|age| age >= COMMIT_AGE)
            || backlog.stalled
            || backlog.unflushed
            || backlog.freeing_blocks >= PROMPT_FREE_BLOCKS
        {
            self.commit_durably()?;
        }
        self.allocator.lock().tick();
        self.release(Vec::new)?;
        self.heal_free_blocks()
    }

    /// Says whether it discarded stripes afterwards.
    fn commit_durably(&self) -> Result<bool> {
        let commit = self.store.commit()?;
        self.volume.flush()?;
        self.release(|| self.store.take_freed(commit))
    }

    /// Gives `freed` to the allocator, and empty stripes to the volume. Says whether there were any.
    fn release(&self, freed: impl FnOnce() -> Vec<Runs>) -> Result<bool> {
        let _releasing = self.releasing.lock();
        for runs in freed() {
            let mut allocator = self.allocator.lock();
            runs.iter().for_each(|run| allocator.give_back(run));
        }
        self.discard_empty_stripes()
    }

    /// Comes before every change. Keeps the backlog within its bound, and refuses to add to one
    /// that cannot be committed.
    pub(super) fn admit(&self) -> Result<()> {
        if self.read_only {
            return Err(array::Error::ReadOnly.into());
        }
        let backlog = self.store.backlog();
        if backlog.stalled || backlog.bytes > BACKLOG_MIN_BYTES && self.is_too_long(backlog.bytes) {
            self.store.commit()?;
        }
        Ok(())
    }

    fn is_too_long(&self, backlog_bytes: u64) -> bool {
        // A commit copies each page that it changes, and must fit in what space is left.
        let free_blocks = self.volume.space().free_stripes * self.volume.stripe_blocks();
        let limit = (self.options.cache_bytes / 16).min(free_blocks.saturating_mul(BLOCK / 16));
        // Work goes on beside a commit under way, up to a point.
        backlog_bytes > limit * (1 + u64::from(self.store.is_committing()))
    }
}
