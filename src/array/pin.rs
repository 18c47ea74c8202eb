//! Holding host space for stripes that will be written later, as `fallocate` asks.
//!
//! A pinned stripe is not live: it reads as zeros, a rebuild skips it, and its first write goes
//! straight to its place. Nothing on the disks records the pin. Its host space outlasts a clean
//! close, and the filesystem pins it again at each opening.

use std::ops::Range;

use super::space::Reach;
use super::{Array, BlockAddr, Class, Error, Result};
use crate::disk::journal::runs;
use crate::disk::{Disk, Stripe};

impl Array {
    /// Goes on after a run that lacks space, since later ones may have kept theirs.
    pub(super) fn pin(&self, blocks: Range<BlockAddr>) -> Result<()> {
        let size = u64::from(self.geometry.data_blocks());
        let stripes = blocks.start.0 / size..blocks.end.0.div_ceil(size);
        let mut outcome = Ok(());
        for run in self.geometry.segments.split(stripes) {
            match self.pin_run(run) {
                Err(Error::NoSpace) => outcome = Err(Error::NoSpace),
                other => other?,
            }
        }
        outcome
    }

    fn pin_run(&self, mut run: Range<u64>) -> Result<()> {
        while !run.is_empty() {
            let stripe = Stripe(run.start);
            self.check_writable(&self.roster())?;
            let mut cache = self.cache.lock();
            if cache.reserved.remove(&stripe) {
                cache.pinned.insert(stripe);
            }
            let (is_being_freed, is_held) =
                (cache.is_being_freed(stripe), cache.holds_host_space(stripe));
            drop(cache);
            if is_being_freed {
                self.commit()?;
            } else if is_held {
                run.start += 1;
            } else if !self.try_reserve(stripe, Reach::Segment)
                && !self.find_kept_space(run.clone())
            {
                self.find_space(stripe, Class::Data)?;
            }
        }
        Ok(())
    }

    /// Hosts may look full because they still hold these very stripes. Then allocating them costs
    /// nothing, and they are reserved. Otherwise whatever the hosts hold for them is given back.
    fn find_kept_space(&self, run: Range<u64>) -> bool {
        let _allocating = self.allocating.lock();
        let run = self.cache.lock().unheld_start_of(run);
        if run.is_empty() {
            return true;
        }
        let available = || {
            self.hosts()
                .map(|(space, _)| space.available_bytes)
                .sum::<u64>()
        };
        let (roster, before) = (self.roster(), available());
        let is_kept = self.allocate_on(&roster.up(), &run) == Some(true)
            && before.saturating_sub(available()) < self.geometry.segments.column_bytes();
        if is_kept {
            self.cache.lock().reserved.extend(run.map(Stripe));
        } else {
            self.release_on(&roster.up(), run.map(Stripe));
        }
        is_kept
    }

    /// Has disks that are new hold the space that is pinned. If one cannot, the pins are given up,
    /// so that `write` finds out and not a commit. The caller holds `allocating`.
    pub(super) fn allocate_pinned(&self, disks: &[&Disk]) {
        let mut cache = self.cache.lock();
        let in_readiness = std::mem::take(&mut cache.reserved);
        let pinned = runs(cache.pinned.iter().copied(), u64::MAX);
        drop(cache);
        let roster = self.roster();
        let all = [&roster.up(), disks].concat();
        self.release_on(&all, in_readiness.into_iter());
        let mut parts = pinned
            .into_iter()
            .flat_map(|run| self.geometry.segments.split(run));
        if !parts.all(|part| self.allocate_on(disks, &part).is_some()) {
            self.give_up_pins(&all);
        }
    }

    /// What has been written comes before what is only reserved. A disk that is not yet in its slot
    /// holds no pins, so it has nothing to gain.
    pub(super) fn make_room_on(&self, full: &[&Disk]) {
        let _allocating = self.allocating.lock();
        let roster = self.roster();
        let seated = roster.up();
        if seated
            .iter()
            .any(|disk| full.iter().any(|it| std::ptr::eq(*it, *disk)))
        {
            self.give_up_pins(&seated);
        }
    }

    /// The caller holds `allocating`.
    fn give_up_pins(&self, disks: &[&Disk]) {
        let pinned = std::mem::take(&mut self.cache.lock().pinned);
        if !pinned.is_empty() {
            tracing::warn!("a disk has no room for what fallocate reserved, so that is given up");
        }
        self.release_on(disks, pinned.into_iter());
    }
}
