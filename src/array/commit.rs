//! Making a batch durable, whole or not at all.
//!
//! 1. Stripes born in the batch are written and synced.
//! 2. Each disk taking part appends the manifest and its own new blocks to its journal, and syncs.
//!    It is then checked by its path. The commit is now durable.
//! 3. The new blocks are staged, for a checkpoint to write in place.
//!
//! Commits run one at a time, so the existence of one proves that all before it were durable. If
//! a disk fails on the way, a checkpoint records that and voids the attempt, and it is made again.

use std::time::{Duration, Instant};

use super::cache::Batch;
use super::marks::mark;
use super::roster::Roster;
use super::update::Change;
use super::{Access, Array, BLOCK_BYTES, Class, Error, Result};
use crate::disk::journal::Manifest;
use crate::disk::label::PoolState;
use crate::disk::map::Life;
use crate::disk::{Block, CommitNo, JournalHead, Staged, Stripe, is_full, sync_all};

/// Small commits reuse the start of the journal, which is faster to sync than fresh space.
const MAX_COMMITS_PER_CHECKPOINT: u32 = 512;

/// A disk that takes no part in a commit holds none of it, so in a quick run of commits it is
/// checked by its path only this often.
const BYSTANDER_CHECK_INTERVAL: Duration = Duration::from_millis(10);

pub struct Ledger {
    /// What the labels say.
    pub recorded: PoolState,
    /// The highest generation that a label may have.
    pub generation: u64,
    /// Set while the journals or labels are in a state that no commit may build on.
    pub needs_checkpoint: bool,
    /// Set from the return of a disk to a failed pool until its contents have been checked.
    pub needs_resume: bool,
    pub commits_since_checkpoint: u32,
    pub checkpointed_at: Instant,
    pub committed_at: Instant,
    /// When a commit last checked every disk by its path.
    pub checked_at: Instant,
}

impl Array {
    pub(super) fn check_readable(&self, roster: &Roster) -> Result<()> {
        if roster.active() < self.geometry.data() {
            return Err(Error::Failed(self.describe_losses(roster)));
        }
        Ok(())
    }

    pub(super) fn check_writable(&self, roster: &Roster) -> Result<()> {
        if self.options.access == Access::ReadOnly {
            return Err(Error::ReadOnly);
        }
        self.check_readable(roster)?;
        if self.options.access != Access::Force && !roster.has_quorum(self.geometry.data()) {
            return Err(Error::Failed(super::status::NO_QUORUM.into()));
        }
        Ok(())
    }

    /// Makes all that has been accepted durable.
    pub(super) fn commit(&self) -> Result<()> {
        let cache = self.cache.lock();
        let (target, committed) = (cache.covering_number(), cache.committed);
        drop(cache);
        if committed >= target {
            return self.check_readable(&self.roster());
        }
        self.commit_through(&mut self.ledger.lock(), target)
    }

    pub(super) fn commit_through(&self, ledger: &mut Ledger, target: CommitNo) -> Result<()> {
        loop {
            let mut cache = self.cache.lock();
            if cache.committed >= target {
                return Ok(());
            }
            let number = CommitNo(cache.committed.0 + 1);
            let batch = cache.sealed.clone().unwrap_or_else(|| cache.seal());
            drop(cache);
            match self.commit_batch(ledger, number, &batch) {
                Err(Error::NoSpace) => {
                    mark("a commit ran out of space");
                    self.give_up_reserve();
                    self.commit_batch(ledger, number, &batch)?;
                }
                other => other?,
            }
        }
    }

    fn commit_batch(&self, ledger: &mut Ledger, number: CommitNo, batch: &Batch) -> Result<()> {
        // Each turn but the last has lost a disk.
        loop {
            self.check_writable(&self.roster())?;
            self.finish_straight(number)?;
            if self.is_checkpoint_due(ledger, batch) {
                self.write_checkpoint(ledger)?;
            }
            let roster = self.roster();
            if !batch.born.is_empty() {
                sync_all(&roster.up()).map_err(|_| Error::NoSpace)?;
            }
            let changes = self.changes(batch, &roster);
            let manifest = Manifest {
                number,
                born: batch.born.iter().copied().collect(),
                entries: changes.iter().map(|change| change.entry).collect(),
                freed: batch.freed.iter().copied().collect(),
            };
            if !roster.has_unrecorded_loss() {
                ledger.needs_checkpoint = true;
                self.write_journals(ledger, &roster, &manifest, &changes)?;
            }
            if roster.has_unrecorded_loss() {
                mark("a disk was lost during a commit");
                continue;
            }
            ledger.needs_checkpoint = false;
            ledger.commits_since_checkpoint += 1;
            ledger.committed_at = self.host.now();
            self.publish(&roster, number, batch, changes);
            return Ok(());
        }
    }

    fn is_checkpoint_due(&self, ledger: &Ledger, batch: &Batch) -> bool {
        let roster = self.roster();
        let disks = roster.up();
        let staged: usize = disks.iter().map(|disk| disk.staged_blocks()).sum();
        let staging = batch.update_blocks * self.geometry.update_cost as usize;
        let journal_end = disks
            .iter()
            .map(|disk| disk.journal_end())
            .max()
            .unwrap_or(0);
        // Recovery holds every record in memory, also those whose blocks were written again.
        let journalled: u64 = disks.iter().map(|disk| disk.journal_end()).sum();
        ledger.needs_checkpoint
            || roster.has_unrecorded_loss()
            || journalled > self.options.cache_bytes
            || ledger.commits_since_checkpoint >= MAX_COMMITS_PER_CHECKPOINT
            || (staged > 0 && staged + staging > self.limits.staged)
            || (journal_end > 0
                && !self.grow_journals(journal_end + batch.journal_bytes(0, &self.geometry)))
    }

    fn write_journals(
        &self,
        ledger: &mut Ledger,
        roster: &Roster,
        manifest: &Manifest,
        changes: &[Change],
    ) -> Result<()> {
        let head = JournalHead::new(manifest, ledger.recorded.journal_key);
        let now = self.host.now();
        let checks_all = now - ledger.checked_at >= BYSTANDER_CHECK_INTERVAL;
        if checks_all {
            ledger.checked_at = now;
        }
        let (mut waits, mut bytes) = (Vec::new(), 0);
        for disk in roster.up() {
            let slot = disk.identity.slot;
            if manifest.concerns(slot) {
                let own = changes.iter().filter(|change| change.entry.slot == slot);
                let payload: Vec<Block> = own.filter_map(|change| change.block.clone()).collect();
                bytes += head.record_bytes(payload.len());
                waits.push(disk.commit(Some((head.clone(), payload))));
            } else if checks_all {
                waits.push(disk.commit(None));
            }
        }
        let results: Vec<_> = waits.into_iter().map(|wait| wait()).collect();
        if results
            .iter()
            .any(|result| result.as_ref().is_err_and(is_full))
        {
            return Err(Error::NoSpace);
        }
        self.writes.lock().journal_bytes += bytes;
        Ok(())
    }

    /// Moves a durable batch from the cache to the disks' staged blocks, one stripe at a time.
    fn publish(&self, roster: &Roster, number: CommitNo, batch: &Batch, changes: Vec<Change>) {
        let geometry = &self.geometry;
        let data_blocks = changes
            .iter()
            .filter(|change| change.class == Class::Data)
            .count();
        let mut writes = self.writes.lock();
        writes.in_place_bytes += (data_blocks * BLOCK_BYTES) as u64;
        writes.metadata_bytes += ((changes.len() - data_blocks) * BLOCK_BYTES) as u64;
        drop(writes);
        self.cache.lock().map.unlogged.extend(&batch.born);
        let mut changes = changes.into_iter().peekable();
        for (&stripe, dirty) in &batch.updates {
            let _publishing = self.stripe_lock(stripe).write();
            while let Some(Change { entry, block, .. }) =
                changes.next_if(|it| it.entry.place.stripe == stripe)
            {
                let disk = roster.seats[entry.slot]
                    .disk
                    .as_ref()
                    .expect("a change is for a seated disk");
                if block.is_none() {
                    self.cache.lock().suspects.insert(stripe);
                }
                disk.stage(
                    entry.place,
                    Staged {
                        sum: entry.sum,
                        block,
                    },
                );
            }
            self.read_ahead.forget(stripe);
            let mut cache = self.cache.lock();
            cache.map.touch(stripe, number);
            for &position in dirty.blocks.keys() {
                cache.overwritten(stripe, geometry.addresses(stripe, position..position + 1));
            }
        }
        for &stripe in &batch.freed {
            self.publish_free(roster, stripe);
        }
        if !batch.freed.is_empty() {
            self.release(batch.freed.iter().copied());
        }
        let mut cache = self.cache.lock();
        cache.dirty_blocks -= batch.update_blocks;
        (cache.committed, cache.sealed) = (number, None);
    }

    fn publish_free(&self, roster: &Roster, stripe: Stripe) {
        let _publishing = self.stripe_lock(stripe).write();
        roster
            .seats
            .iter()
            .flat_map(|seat| &seat.disk)
            .for_each(|disk| disk.forget(stripe));
        self.read_ahead.forget(stripe);
        let mut cache = self.cache.lock();
        cache.map.commit(stripe, Life::default());
        cache.damaged.remove(
            self.geometry
                .addresses(stripe, 0..self.geometry.data_blocks()),
        );
        cache.suspects.remove(&stripe);
        cache.unmended.remove(&stripe);
    }
}
