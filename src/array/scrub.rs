//! Verifying whole stripes, checksums first and then parity, and mending what is wrong.

use std::sync::atomic::Ordering::SeqCst;

use super::task::{Pace, unix_now};
use super::work::Work;
use super::{Access, Array, BLOCK_BYTES, Event, Result, ScrubReport, Task};
use crate::disk::Stripe;

/// How often a scrub saves its place.
const SAVE_INTERVAL: std::time::Duration = std::time::Duration::from_secs(5);

#[derive(Default)]
pub struct Verified {
    blocks_read: u64,
    mended: u64,
    pub is_whole: bool,
}

impl Array {
    pub(super) fn verify_stripe(&self, stripe: Stripe) -> Result<Verified> {
        let geometry = &self.geometry;
        let _reading = self.stripe_lock(stripe).read();
        let roster = self.roster();
        let life = self.cache.lock().map.get(stripe);
        let Some(life) = life else {
            self.cache.lock().suspects.remove(&stripe);
            return Ok(Verified {
                is_whole: true,
                ..Verified::default()
            });
        };
        roster
            .up()
            .iter()
            .for_each(|disk| disk.distrust_cache(stripe));
        let mut work = Work::new(geometry, &roster, stripe, life);
        work.load(0..geometry.all_blocks());
        let mut damaged: Vec<u32> = geometry.lanes().flat_map(|lane| work.audit(lane)).collect();
        // A lane that cannot be solved whole may still give up some of its blocks.
        work.fetch((0..geometry.data_blocks()).chain(work.bad.keys().copied().collect::<Vec<_>>()));
        damaged.extend(
            (0..geometry.data_blocks()).filter(|position| !work.good.contains_key(position)),
        );
        self.check_readable(&roster)?;
        let mended = self.mend(&work);
        self.note_damage(stripe, damaged.iter().copied());
        let mendable = work.bad.keys().filter(|it| work.good.contains_key(it));
        let mut cache = self.cache.lock();
        cache.suspects.remove(&stripe);
        match mended < mendable.count() as u64 {
            true => cache.unmended.insert(stripe),
            false => cache.unmended.remove(&stripe),
        };
        cache
            .damaged
            .remove(geometry.addresses(stripe, 0..geometry.data_blocks()));
        cache.damaged.extend(
            damaged
                .iter()
                .map(|&it| geometry.addresses(stripe, it..it + 1)),
        );
        Ok(Verified {
            blocks_read: work.blocks_read,
            mended,
            is_whole: damaged.is_empty(),
        })
    }

    /// Mends the stripes that are known to need it.
    pub(super) fn mend_suspects(&self) -> Result<()> {
        let _turn = self.tasks.of(Task::Rebuild).turn.lock();
        let suspects = self.cache.lock().suspects.len() as u64;
        if suspects == 0 {
            return Ok(());
        }
        let (mut pace, column_bytes) = (
            Pace::new(self, Task::Rebuild),
            self.geometry.segments.column_bytes(),
        );
        pace.set_extent(0, suspects * column_bytes);
        self.commit()?;
        loop {
            let limit = pace.next_step(column_bytes, || true)?;
            let step: Vec<Stripe> = self
                .cache
                .lock()
                .suspects
                .iter()
                .copied()
                .take(limit)
                .collect();
            if step.is_empty() {
                return self.checkpoint();
            }
            self.in_parallel(&step, |&stripe| self.verify_stripe(stripe))?;
            pace.step_done(step.len() as u64 * column_bytes);
        }
    }

    /// Verifies and mends everything, and waits. It takes over from a scheduled scrub.
    pub fn scrub(&self) -> Result<ScrubReport> {
        if self.options.access != Access::ReadOnly && self.options.auto_rebuild {
            self.rebuild_disks()?;
        }
        self.service.scrubs_asked.fetch_add(1, SeqCst);
        let turn = self.tasks.of(Task::Scrub).turn.lock();
        self.service.scrubs_asked.fetch_sub(1, SeqCst);
        let report = self.scrub_from(Stripe(0), || true);
        drop(turn);
        report
    }

    /// Goes on with a scrub that was interrupted, or starts one that is due.
    pub(super) fn scrub_if_due(&self) -> Result<()> {
        let Some((_turn, interval)) = self
            .tasks
            .of(Task::Scrub)
            .turn
            .try_lock()
            .zip(self.options.scrub_interval)
        else {
            return Ok(());
        };
        let upkeep = self.upkeep.lock().clone();
        let age = unix_now().saturating_sub(upkeep.scrubbed_unix.max(upkeep.created_unix));
        if upkeep.scrub_cursor > Stripe(0) || age >= interval.as_secs().max(1) {
            self.scrub_from(upkeep.scrub_cursor, || {
                self.service.scrubs_asked.load(SeqCst) == 0
            })?;
        }
        Ok(())
    }

    fn scrub_from(&self, mut cursor: Stripe, is_wanted: impl Fn() -> bool) -> Result<ScrubReport> {
        let stripe_bytes = u64::from(self.geometry.all_blocks()) * BLOCK_BYTES as u64;
        let (mut pace, mut report) = (Pace::new(self, Task::Scrub), ScrubReport::default());
        // Only what is in place can be checked. The maps and labels are written afresh on the way.
        self.roster()
            .up()
            .iter()
            .for_each(|disk| disk.set_map_end(0));
        self.checkpoint()?;
        let cache = self.cache.lock();
        let (total, left) = (cache.map.len(), cache.map.from(cursor).count() as u64);
        drop(cache);
        pace.set_extent((total - left) * stripe_bytes, total * stripe_bytes);
        let mut saved_at = self.host.now();
        loop {
            let limit = pace.next_step(stripe_bytes, &is_wanted)?;
            let step: Vec<Stripe> = self
                .cache
                .lock()
                .map
                .from(cursor)
                .map(|(stripe, _)| stripe)
                .take(limit)
                .collect();
            let Some(last) = step.last() else {
                break;
            };
            for verified in self.in_parallel(&step, |&stripe| self.verify_stripe(stripe))? {
                report.checked_bytes += verified.blocks_read * BLOCK_BYTES as u64;
                report.repaired_blocks += verified.mended;
            }
            cursor = Stripe(last.0 + 1);
            self.upkeep.lock().scrub_cursor = cursor;
            if self.host.now() - saved_at >= SAVE_INTERVAL {
                self.checkpoint()?;
                saved_at = self.host.now();
            }
            pace.step_done(step.len() as u64 * stripe_bytes);
        }
        let mut upkeep = self.upkeep.lock();
        (upkeep.scrub_cursor, upkeep.scrubbed_unix) = (Stripe(0), unix_now());
        drop(upkeep);
        self.checkpoint()?;
        self.emit(Event::ScrubFinished(report));
        Ok(report)
    }
}
