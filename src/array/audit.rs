//! Checking a lane's parity, and finding the column that lost a write.
//!
//! A lost write leaves old blocks under their old checksums, so only parity shows it. The wrong
//! column is the one whose erasure makes the syndromes vanish; with two spare parities exactly one
//! does. With less to spare, the checksums of blocks that had to be decoded can still tell.

use std::collections::{BTreeMap, BTreeSet};

use super::marks::mark;
use super::work::{Bad, Work, run_plan};
use crate::code::Cell;
use crate::disk::{Block, Sum};

/// A whole lane, by position, as it would be if one guess at what is wrong were right.
type Solution = BTreeMap<u32, Block>;

impl Work<'_> {
    /// The block as it was read, if it passed its checksum.
    fn trusted(&self, position: u32) -> Option<&Block> {
        let is_read =
            !self.bad.contains_key(&position) && !self.is_lost(self.geometry.column_of(position));
        self.good.get(&position).filter(|_| is_read)
    }

    /// Decodes what is missing, and the suspect's column too, then encodes it all again.
    fn solve(&self, lane: u32, suspect: Option<usize>) -> Option<Solution> {
        let geometry = self.geometry;
        let known = |at: u32| {
            self.trusted(at)
                .filter(|_| Some(geometry.column_of(at)) != suspect)
        };
        let data = || {
            geometry
                .lane(lane)
                .take_while(|&at| at < geometry.data_blocks())
        };
        let mut solution: Solution = data()
            .filter_map(|at| Some((at, known(at)?.clone())))
            .collect();
        let missing: Vec<Cell> = data()
            .filter(|&at| known(at).is_none())
            .map(|at| geometry.cell_of(at))
            .collect();
        if !missing.is_empty() {
            let lost: BTreeSet<usize> = self.lost_columns().into_iter().chain(suspect).collect();
            let plan =
                geometry
                    .code
                    .recover_plan(&Vec::from_iter(lost), &self.bad_cells(lane), &missing);
            solution.extend(run_plan(geometry, &*plan.ok()?, lane, known)?);
        }
        solution.extend(run_plan(
            geometry,
            &geometry.code.encode_plan(),
            lane,
            |at| solution.get(&at),
        )?);
        Some(solution)
    }

    /// The positions where a solution differs from what was read.
    fn conflicts<'s>(&'s self, solution: &'s Solution) -> impl Iterator<Item = u32> {
        let differs =
            |(at, block): &(&u32, &Block)| self.trusted(**at).is_some_and(|read| read != *block);
        solution.iter().filter(differs).map(|(at, _)| *at)
    }

    fn locate(&self, lane: u32) -> Option<Solution> {
        let explains = |column: usize| {
            let solution = self.solve(lane, Some(column))?;
            let is_confined = self
                .conflicts(&solution)
                .all(|at| self.geometry.column_of(at) == column);
            is_confined.then_some(solution)
        };
        let suspects = (0..self.geometry.disks()).filter(|&column| !self.is_lost(column));
        let mut solutions: Vec<Solution> = suspects.filter_map(explains).collect();
        if solutions.len() > 1 {
            let is_checked = |at: &u32| {
                self.bad
                    .get(at)
                    .is_some_and(|bad| bad.expected != Sum::NONE)
            };
            solutions.retain(|solution| {
                solution
                    .iter()
                    .filter(|(at, _)| is_checked(at))
                    .all(|(at, block)| self.is_as_expected(*at, block))
            });
        }
        solutions.pop().filter(|_| solutions.is_empty())
    }

    fn adopt(&mut self, solution: Solution) {
        for position in self.conflicts(&solution).collect::<Vec<_>>() {
            self.bad.insert(
                position,
                Bad {
                    expected: Sum::NONE,
                    found: None,
                },
            );
        }
        self.good.extend(solution);
    }

    /// Reads a whole lane and settles what it should hold, as far as that can be known. Gives the
    /// data positions that passed their checksums and yet may be wrong.
    pub fn audit(&mut self, lane: u32) -> Vec<u32> {
        let geometry = self.geometry;
        self.load(geometry.lane(lane));
        let Some(plain) = self.solve(lane, None) else {
            return Vec::new();
        };
        let conflicts: Vec<u32> = self.conflicts(&plain).collect();
        if conflicts.is_empty() {
            self.adopt(plain);
            return Vec::new();
        }
        if let Some(solution) = self.locate(lane) {
            mark("a lost write was located");
            self.adopt(solution);
            return Vec::new();
        }
        mark("a lost write could not be located");
        let sources = conflicts
            .iter()
            .flat_map(|&at| geometry.code.sources(geometry.cell_of(at)));
        let doubtful: BTreeSet<u32> = sources
            .map(|(cell, _)| geometry.position(*cell, lane))
            .collect();
        if geometry.lane(lane).all(|at| self.trusted(at).is_some()) {
            // The data is all there is to go by; parity that disagrees with it protects nothing.
            self.adopt(plain);
        } else {
            let proven = plain
                .into_iter()
                .filter(|(at, block)| self.is_as_expected(*at, block));
            self.good.extend(proven.collect::<Vec<_>>());
        }
        doubtful.into_iter().collect()
    }
}
