//! Orders a solution into sums over slots, and packs those into steps for the vector kernels.
//!
//! Slots are numbered as `gf::Program` has them: inputs, outputs, temporaries.

use std::collections::BTreeMap;

use super::planner::Solution;
use super::shape::Shape;
use super::sparse::Vector;
use crate::gf::{MAX_TARGETS, Step};

/// Sets the slot `target` to a sum of other slots.
#[derive(Debug)]
pub struct Sum {
    pub target: usize,
    pub terms: Vector,
}

/// Computes each group of outputs either straight from the inputs or by way of its syndromes,
/// whichever multiplies less.
pub fn sums(shape: Shape, solution: &Solution) -> Vec<Sum> {
    let mut slots = vec![None; shape.cells()];
    for (slot, &cell) in solution.reads.iter().enumerate() {
        slots[cell] = Some(slot);
    }
    let from_inputs = |target, cells: &Vector| {
        let terms = cells.iter().filter_map(|&(i, c)| Some((slots[i]?, c)));
        let terms = terms.collect();
        Sum { target, terms }
    };
    let first_output = solution.reads.len();
    let first_temporary = first_output + solution.wanted.len();
    let mut sums = Vec::new();
    for outputs in groups(shape, solution) {
        let weights = outputs.iter().flat_map(|&i| &solution.weights[i]);
        let mut used: Vec<usize> = weights.map(|&(syndrome, _)| syndrome).collect();
        let mut staged = used.len();
        used.sort_unstable();
        used.dedup();
        staged += terms(&solution.syndromes, &used);
        if terms(&solution.expanded, &outputs) <= staged {
            let direct = |&i: &usize| from_inputs(first_output + i, &solution.expanded[i]);
            sums.extend(outputs.iter().map(direct));
            continue;
        }
        for (target, &syndrome) in (first_temporary..).zip(&used) {
            sums.push(from_inputs(target, &solution.syndromes[syndrome]));
        }
        let temporary = |syndrome| first_temporary + used.partition_point(|&s| s < syndrome);
        for i in outputs {
            let terms = solution.weights[i].iter().map(|&(s, c)| (temporary(s), c));
            sums.push(Sum {
                target: first_output + i,
                terms: terms.collect(),
            });
        }
    }
    sums
}

fn terms(vectors: &[Vector], chosen: &[usize]) -> usize {
    chosen.iter().map(|&i| vectors[i].len()).sum()
}

/// The outputs, grouped where they share a syndrome. They go row by row, since nearby rows tend
/// to share inputs.
fn groups(shape: Shape, solution: &Solution) -> Vec<Vec<usize>> {
    let mut users = vec![Vec::new(); solution.syndromes.len()];
    for (output, weights) in solution.weights.iter().enumerate() {
        for &(syndrome, _) in weights {
            users[syndrome].push(output);
        }
    }
    let mut outputs: Vec<usize> = (0..solution.wanted.len()).collect();
    outputs.sort_by_key(|&i| shape.cell(solution.wanted[i]).row);
    let mut placed = vec![false; outputs.len()];
    let mut groups = Vec::new();
    for first in outputs {
        let (mut group, mut pending) = (Vec::new(), vec![first]);
        while let Some(output) = pending.pop() {
            if !std::mem::replace(&mut placed[output], true) {
                group.push(output);
                for &(syndrome, _) in &solution.weights[output] {
                    pending.append(&mut users[syndrome]);
                }
            }
        }
        if !group.is_empty() {
            groups.push(group);
        }
    }
    groups
}

/// Packs neighbouring sums over much the same sources into one step, which loads each just once.
/// The coefficients must be bytes.
pub fn steps(mut sums: &[Sum]) -> Vec<Step> {
    let mut steps = Vec::new();
    while !sums.is_empty() {
        let mut step = pack(&sums[..1]);
        for count in 2..=MAX_TARGETS.min(sums.len()) {
            let wider = pack(&sums[..count]);
            let useful: usize = sums[..count].iter().map(|sum| sum.terms.len()).sum();
            let independent = wider.terms.iter().all(|t| !wider.targets.contains(&t.0))
                && !step.targets.contains(&sums[count - 1].target);
            if !independent || 3 * count * wider.terms.len() > 4 * useful {
                break;
            }
            step = wider;
        }
        sums = &sums[step.targets.len()..];
        steps.push(step);
    }
    steps
}

fn pack(sums: &[Sum]) -> Step {
    let mut terms = BTreeMap::<usize, [u8; MAX_TARGETS]>::new();
    for (i, sum) in sums.iter().enumerate() {
        for &(source, c) in &sum.terms {
            terms.entry(source).or_default()[i] = c as u8;
        }
    }
    Step {
        targets: sums.iter().map(|sum| sum.target).collect(),
        terms: terms.into_iter().collect(),
    }
}
