//! A plan: which cells to read, and the arithmetic that makes the wanted cells of them.

use super::definition::Definition;
use super::planner::Solution;
use super::{Cell, Error, schedule};
use crate::gf::Program;

/// Computes some cells of a stripe from others. One plan serves every stripe of its code.
#[derive(Debug)]
pub struct Plan {
    reads: Vec<Cell>,
    outputs: Vec<Cell>,
    program: Program,
    terms: usize,
}

impl Plan {
    pub(super) fn new(code: &Definition, solution: &Solution) -> Self {
        let cells = |cells: &[usize]| cells.iter().map(|&i| code.shape.cell(i)).collect();
        let sums = schedule::sums(code.shape, solution);
        let steps = schedule::steps(&sums);
        Self {
            reads: cells(&solution.reads),
            outputs: cells(&solution.wanted),
            program: Program::new(solution.reads.len(), solution.wanted.len(), steps),
            terms: sums.iter().map(|sum| sum.terms.len()).sum(),
        }
    }

    /// The cells that the plan takes, sorted.
    pub fn reads(&self) -> &[Cell] {
        &self.reads
    }

    /// The cells that the plan gives.
    pub fn outputs(&self) -> &[Cell] {
        &self.outputs
    }

    /// Overwrites `outputs` from `inputs`, which are in the order of [`outputs`](Self::outputs)
    /// and [`reads`](Self::reads). The code acts byte by byte, so the slices may be whole
    /// sub-symbols or the same part of each.
    ///
    /// # Errors
    /// If the slices are too few, too many, or not all of one length.
    pub fn run(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) -> Result<(), Error> {
        if self.program.run(inputs, outputs) {
            return Ok(());
        }
        Err(Error::Buffers {
            inputs: self.reads.len(),
            outputs: self.outputs.len(),
        })
    }

    /// How many products the plan adds up: the measure of its time and of its memory.
    pub(super) fn terms(&self) -> usize {
        self.terms
    }
}
