//! Working out what a commit changes in live stripes: the new data blocks and their parity.
//!
//! Parity is either adjusted by the difference between old and new data, or encoded afresh,
//! whichever reads less. Every old block is verified first, so rot cannot leak into parity.

use std::collections::{BTreeMap, BTreeSet};

use super::cache::{Batch, Dirty};
use super::geometry::Geometry;
use super::marks::mark;
use super::roster::Roster;
use super::work::{Work, load_all};
use super::{Array, Class};
use crate::disk::journal::Entry;
use crate::disk::{Block, Sum};
use crate::gf;

pub struct Change {
    pub entry: Entry,
    /// `None` for parity that cannot be computed, which is then marked as bad.
    pub block: Option<Block>,
    pub class: Class,
}

#[derive(Clone, Copy)]
enum Method {
    Adjust,
    Encode,
}

/// One stripe's part of a commit.
struct Update<'a> {
    work: Work<'a>,
    dirty: &'a Dirty,
    /// The parity positions to change.
    parity: Vec<(u32, Method)>,
}

/// The data positions that make up a parity position, with their coefficients.
fn sources(geometry: &Geometry, parity: u32) -> impl Iterator<Item = (u32, u8)> {
    let terms = geometry.code.sources(geometry.cell_of(parity)).iter();
    terms.map(move |(cell, factor)| (geometry.position(*cell, geometry.lane_of(parity)), *factor))
}

impl<'a> Update<'a> {
    /// Chooses the method for each lane, and gives the positions to read.
    fn plan(
        work: Work<'a>,
        dirty: &'a Dirty,
        is_written: impl Fn(u32) -> bool,
    ) -> (Self, Vec<u32>) {
        let geometry = work.geometry;
        let mut lanes: BTreeMap<u32, BTreeSet<u32>> = BTreeMap::new();
        for &position in dirty.blocks.keys() {
            let lane = geometry.lane_of(position);
            let feeds = geometry.code.feeds(geometry.cell_of(position)).iter();
            let parity = feeds.map(|(cell, _)| geometry.position(*cell, lane));
            lanes
                .entry(lane)
                .or_default()
                .extend(parity.filter(|&it| is_written(it)));
        }
        let (mut update, mut reads) = (
            Self {
                work,
                dirty,
                parity: Vec::new(),
            },
            Vec::new(),
        );
        for parity in lanes.into_values() {
            let option = |method| {
                let mut needs: Vec<u32> = parity
                    .iter()
                    .flat_map(|&it| update.needs(it, method))
                    .collect();
                needs.sort_unstable();
                needs.dedup();
                let is_lost = |it: &&u32| update.work.is_lost(geometry.column_of(**it));
                let cost = needs.len() + needs.iter().filter(is_lost).count() * geometry.data();
                (cost, method, needs)
            };
            let (_, method, needs) =
                std::cmp::min_by_key(option(Method::Adjust), option(Method::Encode), |it| it.0);
            reads.extend(needs);
            update
                .parity
                .extend(parity.into_iter().map(|position| (position, method)));
        }
        (update, reads)
    }

    /// The old blocks that a method needs for one parity block.
    fn needs(&self, parity: u32, method: Method) -> impl Iterator<Item = u32> {
        let adjusts = matches!(method, Method::Adjust);
        let data = sources(self.work.geometry, parity).map(|(position, _)| position);
        let data = data.filter(move |position| self.dirty.blocks.contains_key(position) == adjusts);
        data.chain(adjusts.then_some(parity))
    }

    fn compute(&self, parity: u32, method: Method, out: &mut Block) -> Option<()> {
        let old = |position| self.work.good.get(&position).map(|block| &block[..]);
        let mut terms: Vec<(u8, &[u8])> = Vec::new();
        if let Method::Adjust = method {
            terms.push((1, old(parity)?));
        }
        for (position, factor) in sources(self.work.geometry, parity) {
            match (self.dirty.blocks.get(&position), method) {
                (Some(new), Method::Adjust) => {
                    terms.extend([(factor, &new[..]), (factor, old(position)?)])
                }
                (Some(new), Method::Encode) => terms.push((factor, new)),
                (None, Method::Adjust) => {}
                (None, Method::Encode) => terms.push((factor, old(position)?)),
            }
        }
        gf::dot(out.bytes_mut(), &terms);
        Some(())
    }

    /// The new parity blocks. Where damage rules the chosen method out, the other may still work.
    fn new_parity(&mut self) -> Vec<(u32, Option<Block>)> {
        let mut blocks = Vec::with_capacity(self.parity.len());
        for ((position, method), mut block) in self
            .parity
            .clone()
            .into_iter()
            .zip(Block::scratch(self.parity.len()))
        {
            let computed = self.compute(position, method, &mut block).or_else(|| {
                mark("an update met damage");
                [Method::Encode, Method::Adjust]
                    .into_iter()
                    .find_map(|method| {
                        self.work
                            .fetch(self.needs(position, method).collect::<Vec<_>>().into_iter());
                        self.compute(position, method, &mut block)
                    })
            });
            blocks.push((position, computed.map(|()| block)));
        }
        blocks
    }
}

impl Array {
    /// The blocks that a batch changes on the disks that follow its stripes, stripe by stripe.
    pub(super) fn changes(&self, batch: &Batch, roster: &Roster) -> Vec<Change> {
        let geometry = &self.geometry;
        let holder = |work: &Work, position: u32| {
            let seat = &roster.seats[geometry.slot_of(work.stripe, geometry.column_of(position))];
            seat.up().filter(|_| seat.follows(work.stripe, work.life))
        };
        let mut planned = Vec::new();
        for (&stripe, dirty) in &batch.updates {
            let life = self
                .cache
                .lock()
                .map
                .get(stripe)
                .expect("only live stripes are updated");
            let new_work = || Work::new(geometry, roster, stripe, life);
            let probe = new_work();
            planned.push(Update::plan(new_work(), dirty, |position| {
                holder(&probe, position).is_some()
            }));
        }
        let jobs = planned
            .iter_mut()
            .map(|(update, reads)| (&mut update.work, reads.clone()));
        load_all(&mut jobs.collect::<Vec<_>>());
        let mut changes = Vec::new();
        for (mut update, reads) in planned {
            #[cfg(test)]
            update.work.sabotage();
            update.work.fetch(reads.into_iter());
            let parity = update.new_parity();
            let (work, class) = (&update.work, update.dirty.class);
            self.mend(work);
            let data = update
                .dirty
                .blocks
                .iter()
                .map(|(position, block)| (*position, Some(block.clone())));
            for (position, block) in data.chain(parity) {
                let Some(disk) = holder(work, position) else {
                    continue;
                };
                let place = geometry.place(work.stripe, position);
                let sum = block
                    .as_ref()
                    .map_or(Sum::NONE, |it| disk.sum_of(it, work.life.birth, place));
                changes.push(Change {
                    entry: Entry {
                        slot: disk.identity.slot,
                        place,
                        sum,
                    },
                    block,
                    class,
                });
            }
        }
        changes
    }
}

#[cfg(test)]
impl Work<'_> {
    fn sabotage(&mut self) {
        if super::marks::TRUST_BAD_BLOCKS.get() {
            let bad = std::mem::take(&mut self.bad).into_iter();
            self.good
                .extend(bad.filter_map(|(position, bad)| Some((position, bad.found?))));
        }
    }
}
