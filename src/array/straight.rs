//! Writing a stripe that was not live: encoded from the cache, with no reads and no journal.
//!
//! Such a stripe counts for nothing until the commit that lists it as born, and that commit syncs
//! it first. So a crash half way leaves no hole.

use std::sync::Arc;

use super::cache::{Cache, Dirty, Stage};
use super::roster::Roster;
use super::work::run_plan_on;
use super::{Array, Class, Error, Result};
use crate::disk::map::Life;
use crate::disk::{Block, ColumnWrite, CommitNo, Stripe, write_columns};

struct Job {
    stripe: Stripe,
    birth: CommitNo,
    dirty: Arc<Dirty>,
}

fn claim(cache: &mut Cache, is_wanted: impl Fn(CommitNo, Stage) -> bool) -> Option<Job> {
    let (&stripe, straight) = cache
        .straight
        .iter_mut()
        .find(|(_, it)| is_wanted(it.birth, it.stage))?;
    straight.stage = Stage::Running;
    let (birth, dirty) = (straight.birth, straight.dirty.clone());
    Some(Job {
        stripe,
        birth,
        dirty,
    })
}

impl Array {
    /// Writes a stripe that is waiting, and says whether there was one.
    pub(super) fn write_one_straight(&self) -> Result<bool> {
        let mut cache = self.cache.lock();
        let is_open = !cache.is_straight_paused;
        let job = claim(&mut cache, |_, stage| is_open && stage == Stage::Queued);
        drop(cache);
        job.map_or(Ok(false), |job| self.run_straight(job).map(|()| true))
    }

    /// Waits for a straight write in progress, and says whether there was one.
    pub(super) fn await_straight(&self) -> bool {
        let mut cache = self.cache.lock();
        let any = cache.straight.values().any(|it| it.stage == Stage::Running);
        if any {
            self.written.wait(&mut cache);
        }
        any
    }

    /// Sees to it that every stripe born in this commit has been written.
    pub(super) fn finish_straight(&self, number: CommitNo) -> Result<()> {
        loop {
            let mut cache = self.cache.lock();
            if let Some(job) = claim(&mut cache, |birth, stage| {
                birth <= number && stage != Stage::Running
            }) {
                drop(cache);
                self.run_straight(job)?;
            } else if cache.straight.values().any(|it| it.birth <= number) {
                self.written.wait(&mut cache);
            } else {
                return Ok(());
            }
        }
    }

    fn run_straight(&self, job: Job) -> Result<()> {
        let roster = self.roster();
        let result = self.write_stripe(&roster, &job);
        let mut cache = self.cache.lock();
        if result.is_ok() && self.roster().reconnections == roster.reconnections {
            cache.straight.remove(&job.stripe);
            cache.dirty_blocks -= job.dirty.blocks.len();
            cache.map.set(
                job.stripe,
                Life {
                    birth: job.birth,
                    changed: job.birth,
                },
            );
        } else if let Some(straight) = cache.straight.get_mut(&job.stripe) {
            straight.stage = Stage::Stalled;
        }
        drop(cache);
        self.written.notify_all();
        result
    }

    fn write_stripe(
        &self,
        roster: &Roster,
        Job {
            stripe,
            birth,
            dirty,
        }: &Job,
    ) -> Result<()> {
        let geometry = &self.geometry;
        self.check_writable(roster)?;
        let mut blocks = vec![None; geometry.all_blocks() as usize];
        for (position, block) in &dirty.blocks {
            blocks[*position as usize] = Some(block.clone());
        }
        let plan = geometry.code.encode_plan();
        let input = |at: u32| Some(blocks[at as usize].as_ref().unwrap_or(Block::zeros()));
        for (position, block) in run_plan_on(geometry, &plan, geometry.lanes(), input) {
            blocks[position as usize] = Some(block);
        }
        let mut blocks = blocks
            .into_iter()
            .map(|block| block.or_else(|| Some(Block::zeros().clone())));
        let mut columns = Vec::new();
        for column in 0..geometry.disks() {
            let blocks = blocks
                .by_ref()
                .take(geometry.column_blocks() as usize)
                .collect();
            if let Some(disk) = roster.seats[geometry.slot_of(*stripe, column)].up() {
                columns.push(ColumnWrite {
                    disk,
                    stripe: *stripe,
                    birth: *birth,
                    blocks,
                });
            }
        }
        let bytes = columns.len() as u64 * geometry.segments.column_bytes();
        if !write_columns(columns).is_empty() {
            return Err(Error::NoSpace);
        }
        let mut writes = self.writes.lock();
        match dirty.class {
            Class::Data => writes.full_stripe_bytes += bytes,
            Class::Metadata => writes.metadata_bytes += bytes,
        }
        drop(writes);
        self.check_writable(roster)
    }
}
