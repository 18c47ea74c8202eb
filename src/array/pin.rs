//! Holding host space for stripes that will be written later, as `fallocate` asks.
//!
//! A pinned stripe is not live: it reads as zeros, a rebuild skips it, and its first write goes
//! straight to its place. Nothing on the disks records the pin. Its host space outlasts a clean
//! close, and the filesystem pins it again at each opening.

use std::ops::Range;

use super::space::Reach;
use super::{Array, BlockAddr, Error, Result};
use crate::disk::journal::runs;
use crate::disk::{Disk, Stripe};

impl Array {
    /// Goes on after a stripe that lacks space, since later ones may have kept theirs.
    pub(super) fn pin(&self, blocks: Range<BlockAddr>) -> Result<()> {
        let mut outcome = Ok(());
        for (stripe, _) in self.geometry.split(blocks) {
            match self.pin_stripe(stripe) {
                Err(Error::NoSpace) => outcome = Err(Error::NoSpace),
                other => other?,
            }
        }
        outcome
    }

    fn pin_stripe(&self, stripe: Stripe) -> Result<()> {
        loop {
            self.check_writable(&self.roster())?;
            let mut cache = self.cache.lock();
            if cache.is_being_freed(stripe) {
                drop(cache);
                self.commit()?;
                continue;
            }
            if cache.reserved.remove(&stripe) {
                cache.pinned.insert(stripe);
            }
            if cache.holds_host_space(stripe) {
                return Ok(());
            }
            drop(cache);
            // Hosts that look full may be so because of this very stripe's space.
            if !self.try_reserve(stripe, Reach::Segment)
                && !self.try_reserve(stripe, Reach::Regardless)
            {
                return Err(Error::NoSpace);
            }
        }
    }

    /// Sets the pinned stripes aside on disks that are new. The caller holds `allocating`.
    pub(super) fn allocate_pinned(&self, disks: &[&Disk]) {
        let segments = self.geometry.segments;
        let pinned = runs(self.cache.lock().pinned.iter().copied(), u64::MAX);
        for mut run in pinned {
            while !run.is_empty() {
                let part = run.start..run.end.min(segments.segment_of(run.start).end);
                let pending: Vec<_> = disks.iter().map(|disk| disk.allocate(&part)).collect();
                pending.into_iter().for_each(|it| drop(it.wait()));
                run.start = part.end;
            }
        }
    }
}
