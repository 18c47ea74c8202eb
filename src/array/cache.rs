//! The writes that are not yet durable, and the map that they are changes to.
//!
//! A block is looked for in the open batch, then the sealed one, then the stripes being written
//! straight, and only then on the disks.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use rangemap::RangeSet;

use super::geometry::Geometry;
use super::stripe_map::StripeMap;
use super::{BLOCK_BYTES, Class, Options};
use crate::disk::journal::{ENTRY_BYTES, runs};
use crate::disk::label::MAX_SUSPECT_RUNS;
use crate::disk::{Block, CommitNo, Stripe};

/// How `Options::cache_bytes` is shared out, in blocks.
pub struct Limits {
    /// Accepted and not yet on the disks. Writers help to write beyond this.
    pub dirty: usize,
    /// Changes to live stripes in one commit. Each costs a read and a journal block on r+1 disks.
    pub updates: usize,
    /// In the journals and not yet in place.
    pub staged: usize,
    pub read_ahead: usize,
}

impl Limits {
    pub fn new(options: &Options, geometry: &Geometry) -> Self {
        let cache = (options.cache_bytes / BLOCK_BYTES as u64) as usize;
        let stripe = geometry.data_blocks() as usize;
        Self {
            dirty: (cache / 6).max(2 * stripe),
            updates: (cache / 8 / geometry.update_cost as usize).max(2),
            staged: cache / 2,
            read_ahead: (cache / 4).max(2 * stripe),
        }
    }
}

/// New blocks for one stripe, by position.
pub struct Dirty {
    pub blocks: BTreeMap<u32, Block>,
    pub class: Class,
}

/// What one commit does to stripes that are live, or on their way to be.
#[derive(Default)]
pub struct Batch {
    pub born: BTreeSet<Stripe>,
    pub updates: BTreeMap<Stripe, Dirty>,
    pub update_blocks: usize,
    pub freed: BTreeSet<Stripe>,
}

impl Batch {
    /// The most that this batch, with more changed blocks, can take in one disk's journal.
    pub fn journal_bytes(&self, more_blocks: usize, geometry: &Geometry) -> u64 {
        let per_block =
            geometry.update_cost_per_disk * BLOCK_BYTES as u64 + geometry.update_cost * ENTRY_BYTES;
        let stripes = (self.born.len() + self.freed.len()) as u64;
        (self.update_blocks + more_blocks) as u64 * per_block
            + stripes * ENTRY_BYTES
            + 2 * BLOCK_BYTES as u64
    }
}

#[derive(Clone, Copy, Eq, PartialEq)]
pub enum Stage {
    Queued,
    Running,
    /// It failed, and waits for a commit to try again.
    Stalled,
}

/// A stripe on its way straight to its place. Blocks that it lacks are zeros.
pub struct Straight {
    pub birth: CommitNo,
    pub dirty: Arc<Dirty>,
    pub stage: Stage,
}

#[derive(Default)]
pub struct Cache {
    pub map: StripeMap,
    /// The last durable commit. The sealed batch, or else the open one, has the next number.
    pub committed: CommitNo,
    pub open: Batch,
    /// Stripes that are not live and still filling. They belong to the open batch.
    pub filling: BTreeMap<Stripe, Dirty>,
    /// When the open batch got its first change.
    pub opened_at: Option<Instant>,
    pub sealed: Option<Arc<Batch>>,
    pub straight: BTreeMap<Stripe, Straight>,
    /// No straight write may start while this is set.
    pub is_straight_paused: bool,
    /// Blocks in `filling`, `straight` and both batches.
    pub dirty_blocks: usize,
    /// Unused stripes whose host space has been set aside.
    pub reserved: BTreeSet<Stripe>,
    /// Stripes that count as used and have their host space, but have not been written.
    pub pinned: BTreeSet<Stripe>,
    /// Stripes that the hosts have room for, as last measured.
    pub host_stripes: u64,
    /// Some host cannot set space aside, so its free space does not yet show what is promised.
    pub is_unbacked: bool,
    /// What every disk's journal is known to have room for.
    pub journal_room: u64,
    /// Addresses that are beyond repair.
    pub damaged: RangeSet<u64>,
    /// Stripes known to need mending.
    pub suspects: BTreeSet<Stripe>,
    /// Stripes whose mending could not be written. They wait for a scrub, or for a user to ask.
    pub unmended: BTreeSet<Stripe>,
}

impl Cache {
    pub fn open_number(&self) -> CommitNo {
        CommitNo(self.committed.0 + 1 + u64::from(self.sealed.is_some()))
    }

    /// The commit that will hold all that has been accepted so far.
    pub fn covering_number(&self) -> CommitNo {
        CommitNo(self.open_number().0 - u64::from(self.opened_at.is_none()))
    }

    pub fn is_being_freed(&self, stripe: Stripe) -> bool {
        self.open.freed.contains(&stripe)
            || self
                .sealed
                .as_ref()
                .is_some_and(|it| it.freed.contains(&stripe))
    }

    /// Whether a write to the stripe is an update in place.
    pub fn is_live(&self, stripe: Stripe) -> bool {
        self.map.get(stripe).is_some() || self.straight.contains_key(&stripe)
    }

    pub fn holds_host_space(&self, stripe: Stripe) -> bool {
        self.is_live(stripe)
            || self.filling.contains_key(&stripe)
            || self.reserved.contains(&stripe)
            || self.pinned.contains(&stripe)
    }

    /// The leading stripes of the run that hold no host space.
    pub fn unheld_start_of(&self, run: Range<u64>) -> Range<u64> {
        let held = run.clone().find(|&it| self.holds_host_space(Stripe(it)));
        run.start..held.unwrap_or(run.end)
    }

    pub fn used_before(&self, end: Stripe) -> BTreeSet<Stripe> {
        let live = self.map.from(Stripe(0)).map(|(stripe, _)| stripe);
        let unborn = self.straight.keys().chain(self.filling.keys());
        let all = live
            .take_while(|&stripe| stripe < end)
            .chain(unborn.copied().filter(|&stripe| stripe < end))
            .chain(self.pinned.range(..end).copied());
        all.filter(|&stripe| !self.is_being_freed(stripe)).collect()
    }

    pub fn used_count(&self) -> u64 {
        let sealed = self.sealed.iter().flat_map(|batch| &batch.freed);
        let freed = self.open.freed.len() + sealed.filter(|&&stripe| self.is_live(stripe)).count();
        self.map.len() + self.unborn_count() - freed as u64
    }

    /// Stripes that are in use and not yet on the disks.
    pub fn unborn_count(&self) -> u64 {
        (self.straight.len() + self.filling.len() + self.pinned.len()) as u64
    }

    /// Hands a filling stripe over to be written straight.
    pub fn launch(&mut self, stripe: Stripe, dirty: Dirty) {
        let straight = Straight {
            birth: self.open_number(),
            dirty: Arc::new(dirty),
            stage: Stage::Queued,
        };
        self.straight.insert(stripe, straight);
        self.open.born.insert(stripe);
    }

    /// Closes the open batch: from here on, writes belong to the next commit.
    pub fn seal(&mut self) -> Arc<Batch> {
        for (stripe, dirty) in std::mem::take(&mut self.filling) {
            self.launch(stripe, dirty);
        }
        self.opened_at = None;
        self.sealed
            .insert(Arc::new(std::mem::take(&mut self.open)))
            .clone()
    }

    /// The blocks at these positions, with `None` for those that only the disks have.
    pub fn lookup(&self, stripe: Stripe, positions: Range<u32>) -> Vec<Option<Block>> {
        let zeros = || Some(Block::zeros().clone());
        if self.is_being_freed(stripe) {
            return vec![zeros(); positions.len()];
        }
        let mut blocks = vec![None; positions.len()];
        let oldest_first = [
            self.straight.get(&stripe).map(|straight| &*straight.dirty),
            self.sealed
                .as_ref()
                .and_then(|batch| batch.updates.get(&stripe)),
            self.open.updates.get(&stripe),
            self.filling.get(&stripe),
        ];
        for dirty in oldest_first.into_iter().flatten() {
            for (position, block) in dirty.blocks.range(positions.clone()) {
                blocks[(position - positions.start) as usize] = Some(block.clone());
            }
        }
        if self.map.get(stripe).is_none() {
            blocks
                .iter_mut()
                .filter(|block| block.is_none())
                .for_each(|block| *block = zeros());
        }
        blocks
    }

    /// The stripes that need mending, in few enough runs for a label.
    pub fn suspect_runs(&self) -> Vec<Range<u64>> {
        let mut runs = runs(self.suspects.union(&self.unmended).copied(), u64::MAX);
        if runs.len() > MAX_SUSPECT_RUNS {
            runs[MAX_SUSPECT_RUNS - 1].end = runs[runs.len() - 1].end;
            runs.truncate(MAX_SUSPECT_RUNS);
        }
        runs
    }

    /// Lists the live stripes of these runs for mending.
    pub fn suspect(&mut self, runs: &[Range<u64>]) {
        for run in runs {
            let live = self.map.from(Stripe(run.start)).map(|(stripe, _)| stripe);
            self.suspects
                .extend(live.take_while(|stripe| stripe.0 < run.end));
        }
    }

    /// Takes addresses off the damage list because they were overwritten. Parity that was given up
    /// on with them may be computable again, so their stripe is looked at once more.
    pub fn overwritten(&mut self, stripe: Stripe, addresses: Range<u64>) {
        if self.damaged.overlaps(&addresses) {
            self.damaged.remove(addresses);
            self.suspects.insert(stripe);
        }
    }
}
