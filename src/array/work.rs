//! The blocks of one stripe that some job needs: read where they are good, decoded where not.
//!
//! Every reader of the disks goes through here, whether it serves a user, an update, a rebuild or
//! a scrub. The stripe must not change meanwhile: the caller holds its lock, or the ledger.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use super::geometry::Geometry;
use super::marks::mark;
use super::roster::Roster;
use super::{Array, Event};
use crate::code::{Cell, Plan};
use crate::disk::map::Life;
use crate::disk::{Block, Disk, Fetched, ReadRequest, Stripe, Sum, read_blocks};

/// A block that did not match its checksum.
pub struct Bad {
    pub expected: Sum,
    pub found: Option<Block>,
}

pub struct Work<'a> {
    pub geometry: &'a Geometry,
    roster: &'a Roster,
    pub stripe: Stripe,
    pub life: Life,
    /// A bit for each column that cannot be read.
    lost: u64,
    /// By position: the blocks known to be right, whether read or decoded.
    pub good: BTreeMap<u32, Block>,
    /// By position: what is wrong on the disks. One that is also in `good` can be mended.
    pub bad: BTreeMap<u32, Bad>,
    pub blocks_read: u64,
}

/// Runs a plan on one lane, and gives its outputs by position; `None` if an input is missing.
pub fn run_plan<'b>(
    geometry: &Geometry,
    plan: &Plan,
    lane: u32,
    input: impl Fn(u32) -> Option<&'b Block>,
) -> Option<Vec<(u32, Block)>> {
    let outputs = run_plan_on(geometry, plan, lane..lane + 1, input);
    (outputs.len() == plan.outputs().len()).then_some(outputs)
}

/// As `run_plan`, for those of these lanes that have every input.
pub fn run_plan_on<'b>(
    geometry: &Geometry,
    plan: &Plan,
    lanes: Range<u32>,
    input: impl Fn(u32) -> Option<&'b Block>,
) -> Vec<(u32, Block)> {
    let inputs_of = |lane: u32| {
        let input = |cell: &Cell| input(geometry.position(*cell, lane)).map(|block| &block[..]);
        let inputs: Option<Vec<&[u8]>> = plan.reads().iter().map(input).collect();
        Some((lane, inputs?))
    };
    let lanes: Vec<_> = lanes.filter_map(inputs_of).collect();
    // Cell by cell, as they lie on the disks.
    let mut blocks = Block::scratch(plan.outputs().len() * lanes.len());
    for (turn, (_, inputs)) in lanes.iter().enumerate() {
        let outputs = blocks.iter_mut().skip(turn).step_by(lanes.len());
        plan.run(
            inputs,
            &mut outputs.map(Block::bytes_mut).collect::<Vec<_>>(),
        )
        .expect("one block for each of the plan's cells");
    }
    let positions = |cell| {
        lanes
            .iter()
            .map(move |(lane, _)| geometry.position(cell, *lane))
    };
    let positions = plan.outputs().iter().copied().flat_map(positions);
    positions.zip(blocks).collect()
}

/// Reads the positions that each job has not tried yet, all in one batch.
pub fn load_all(jobs: &mut [(&mut Work, Vec<u32>)]) {
    let (mut requests, mut owners) = (Vec::new(), Vec::new());
    for (number, (work, positions)) in jobs.iter_mut().enumerate() {
        let geometry = work.geometry;
        positions.retain(|&position| work.is_untried(position));
        positions.sort_unstable();
        positions.dedup();
        for group in positions.chunk_by(|a, b| geometry.column_of(*a) == geometry.column_of(*b)) {
            let column = geometry.column_of(group[0]);
            let indexes = group
                .iter()
                .map(|&at| geometry.place(work.stripe, at).index)
                .collect();
            let disk = work
                .disk(column)
                .expect("a column that is not lost has a disk");
            requests.push(ReadRequest {
                disk,
                stripe: work.stripe,
                birth: work.life.birth,
                indexes,
            });
            owners.push((number, column));
        }
    }
    for ((request, fetched), (number, column)) in
        requests.iter().zip(read_blocks(&requests)).zip(owners)
    {
        let work = &mut *jobs[number].0;
        let top = work.geometry.positions_of(column).start;
        work.blocks_read += fetched.len() as u64;
        for (index, fetched) in request.indexes.iter().zip(fetched) {
            match fetched {
                Fetched::Good(block) => drop(work.good.insert(top + index, block)),
                Fetched::Bad { expected, found } => {
                    drop(work.bad.insert(top + index, Bad { expected, found }))
                }
                Fetched::Gone => work.lost |= 1 << column,
            }
        }
    }
}

impl<'a> Work<'a> {
    pub fn new(geometry: &'a Geometry, roster: &'a Roster, stripe: Stripe, life: Life) -> Self {
        let is_lost = |column: &usize| {
            let seat = &roster.seats[geometry.slot_of(stripe, *column)];
            seat.up().is_none() || !seat.holds(stripe, life)
        };
        let lost = (0..geometry.disks())
            .filter(is_lost)
            .fold(0, |lost, column| lost | 1 << column);
        Self {
            geometry,
            roster,
            stripe,
            life,
            lost,
            good: BTreeMap::new(),
            bad: BTreeMap::new(),
            blocks_read: 0,
        }
    }

    pub fn disk(&self, column: usize) -> Option<&'a Disk> {
        self.roster.seats[self.geometry.slot_of(self.stripe, column)]
            .disk
            .as_deref()
    }

    pub fn is_lost(&self, column: usize) -> bool {
        self.lost & 1 << column != 0
    }

    pub fn lost_columns(&self) -> Vec<usize> {
        (0..self.geometry.disks())
            .filter(|&column| self.is_lost(column))
            .collect()
    }

    fn is_untried(&self, position: u32) -> bool {
        !self.is_lost(self.geometry.column_of(position))
            && !self.good.contains_key(&position)
            && !self.bad.contains_key(&position)
    }

    pub fn bad_cells(&self, lane: u32) -> Vec<Cell> {
        let in_lane = self
            .bad
            .keys()
            .filter(|&&position| self.geometry.lane_of(position) == lane);
        in_lane
            .map(|&position| self.geometry.cell_of(position))
            .collect()
    }

    pub fn load(&mut self, positions: impl IntoIterator<Item = u32>) {
        load_all(&mut [(self, positions.into_iter().collect())]);
    }

    /// Whether a block has the checksum that is on record for a bad position.
    pub fn is_as_expected(&self, position: u32, block: &Block) -> bool {
        let disk = self.disk(self.geometry.column_of(position));
        let place = self.geometry.place(self.stripe, position);
        disk.zip(self.bad.get(&position))
            .is_some_and(|(disk, bad)| disk.sum_of(block, self.life.birth, place) == bad.expected)
    }

    /// A plan for as many of the cells as can be had.
    fn plan(&self, lane: u32, cells: &[Cell]) -> Option<Arc<Plan>> {
        let (lost, bad) = (self.lost_columns(), self.bad_cells(lane));
        let plan = |cells: &[Cell]| self.geometry.code.recover_plan(&lost, &bad, cells).ok();
        plan(cells).or_else(|| {
            let some: Vec<Cell> = cells
                .iter()
                .copied()
                .filter(|&cell| plan(&[cell]).is_some())
                .collect();
            (!some.is_empty()).then(|| plan(&some))?
        })
    }

    /// Gets these positions into `good`, as far as any way allows.
    pub fn fetch(&mut self, positions: impl Iterator<Item = u32> + Clone) {
        let geometry = self.geometry;
        self.load(positions.clone());
        let mut wanted: BTreeMap<u32, BTreeSet<Cell>> = BTreeMap::new();
        for position in positions.filter(|position| !self.good.contains_key(position)) {
            wanted
                .entry(geometry.lane_of(position))
                .or_default()
                .insert(geometry.cell_of(position));
        }
        // A round that meets a bad helper has learnt something, and the next plans around it.
        while !wanted.is_empty() {
            let plan = |(lane, cells): (&u32, &BTreeSet<Cell>)| {
                Some((
                    *lane,
                    self.plan(*lane, &Vec::from_iter(cells.iter().copied()))?,
                ))
            };
            let plans: Vec<_> = wanted.iter().filter_map(plan).collect();
            let helpers = plans.iter().flat_map(|(lane, plan)| {
                plan.reads()
                    .iter()
                    .map(|cell| geometry.position(*cell, *lane))
            });
            self.load(helpers);
            let mut retry = BTreeMap::new();
            for (lane, plan) in plans {
                match run_plan(geometry, &plan, lane, |position| self.good.get(&position)) {
                    Some(decoded) => self.accept_decoded(lane, decoded),
                    None => {
                        mark("a helper was bad");
                        retry.extend(wanted.remove_entry(&lane));
                    }
                }
            }
            wanted = retry;
        }
    }

    /// A decoded block that matches neither the checksum on record nor what was read may come from
    /// a helper that lost a write. Then the whole lane decides.
    fn accept_decoded(&mut self, lane: u32, decoded: Vec<(u32, Block)>) {
        let is_doubtful = |(position, block): &(u32, Block)| {
            self.bad.get(position).is_some_and(|bad| {
                bad.expected != Sum::NONE
                    && bad.found.as_ref() != Some(block)
                    && !self.is_as_expected(*position, block)
            })
        };
        if decoded.iter().any(is_doubtful) {
            mark("a decoded block was doubted");
            self.audit(lane);
        } else {
            self.good.extend(decoded);
        }
    }
}

impl Array {
    /// Blames the disks for the bad blocks that a job met, and rewrites those that it decoded.
    /// Gives the number rewritten.
    pub(super) fn mend(&self, work: &Work) -> u64 {
        let geometry = &self.geometry;
        let bad: Vec<u32> = work.bad.keys().copied().collect();
        let mut mended = 0;
        for group in bad.chunk_by(|a, b| geometry.column_of(*a) == geometry.column_of(*b)) {
            let Some(disk) = work.disk(geometry.column_of(group[0])) else {
                continue;
            };
            disk.count_checksum_errors(group.len());
            let right =
                |at: &u32| Some((geometry.place(work.stripe, *at), work.good.get(at)?.clone()));
            let blocks: Vec<_> = group.iter().filter_map(right).collect();
            let count = blocks.len();
            let is_mended = count > 0
                && self.check_writable(work.roster).is_ok()
                && disk.mend(work.life.birth, blocks);
            if is_mended {
                mark("a bad block was mended");
                mended += count as u64;
            }
            let (path, stripe) = (disk.path(), work.stripe.0);
            tracing::warn!(
                ?path,
                stripe,
                bad = group.len(),
                is_mended,
                "blocks failed their checks"
            );
        }
        if mended < bad.len() as u64 {
            self.suspect(work.stripe);
        }
        mended
    }

    /// Lists a stripe for mending, unless that is known to be in vain.
    fn suspect(&self, stripe: Stripe) {
        let addresses = self
            .geometry
            .addresses(stripe, 0..self.geometry.data_blocks());
        let mut cache = self.cache.lock();
        if !cache.damaged.overlaps(&addresses) && !cache.unmended.contains(&stripe) {
            cache.suspects.insert(stripe);
        }
    }

    /// Lists data blocks as beyond repair.
    pub(super) fn note_damage(&self, stripe: Stripe, positions: impl IntoIterator<Item = u32>) {
        let mut cache = self.cache.lock();
        let mut blocks = 0;
        for position in positions
            .into_iter()
            .filter(|&it| it < self.geometry.data_blocks())
        {
            let address = self.geometry.address(stripe, position).0;
            blocks += u64::from(!cache.damaged.contains(&address));
            cache.damaged.insert(address..address + 1);
        }
        drop(cache);
        if blocks > 0 {
            mark("damage was found");
            self.emit(Event::DamageFound { blocks });
        }
    }
}
