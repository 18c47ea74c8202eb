//! A repair split in two: what each helper computes from its own column, and how the newcomer
//! rebuilds from those messages alone.
//!
//! A helper sends a basis of its share of the syndromes, which is the least that the scheme allows.

use super::arithmetic::{Arithmetic, Element};
use super::definition::Definition;
use super::planner::Solution;
use super::sparse::{Span, Vector};
use super::{Cell, Error};

/// The repair of one column across a network.
///
/// ```
/// # use zigzagfs::code::{Code, Error};
/// let code = Code::new("c4", 4, 2, None)?;
/// let transfer = code.transfer_plan(0)?;
/// for helper in transfer.helpers() {
///     // Each survivor reads its whole column here, but sends only half as much.
///     assert_eq!((helper.reads().len(), helper.sends()), (4, 2));
/// }
/// # Ok::<(), Error>(())
/// ```
#[derive(Debug)]
pub struct Transfer {
    helpers: Vec<Helper>,
    newcomer: Arithmetic,
}

/// One surviving column's part in a [`Transfer`].
#[derive(Debug)]
pub struct Helper {
    reads: Vec<Cell>,
    arithmetic: Arithmetic,
}

impl Transfer {
    pub(super) fn new(code: &Definition, solution: Solution) -> Self {
        let mut used = vec![false; solution.syndromes.len()];
        for &(syndrome, _) in solution.weights.iter().flatten() {
            used[syndrome] = true;
        }
        let mut helpers = Vec::new();
        // The syndromes again, as sums of messages, which are numbered in the order they arrive.
        let mut syndromes = vec![Vector::new(); used.len()];
        let mut received = 0;
        let rows = code.shape.rows;
        for cells in solution.reads.chunk_by(|a, b| a / rows == b / rows) {
            let share = |(syndrome, &used): (&Vector, &bool)| {
                let terms = syndrome.iter().filter(|_| used);
                terms
                    .filter_map(|&(cell, c)| Some((cells.binary_search(&cell).ok()?, c)))
                    .collect()
            };
            let shares = solution.syndromes.iter().zip(&used).map(share).collect();
            let (messages, shares) = factor(code, cells.len(), shares);
            for (syndrome, share) in syndromes.iter_mut().zip(shares) {
                syndrome.extend(share.iter().map(|&(message, c)| (received + message, c)));
            }
            received += messages.len();
            let sending = Solution::of_sums(code, (0..messages.len()).collect(), messages);
            helpers.push(Helper {
                reads: cells.iter().map(|&cell| code.shape.cell(cell)).collect(),
                arithmetic: Arithmetic::new(code, &sending),
            });
        }
        let mut rebuilding = Solution::new(code, solution.wanted, syndromes, solution.weights);
        rebuilding.reads = (0..received).collect();
        let newcomer = Arithmetic::new(code, &rebuilding);
        Self { helpers, newcomer }
    }

    /// The columns that take part, in order.
    pub fn helpers(&self) -> &[Helper] {
        &self.helpers
    }

    /// The newcomer's half: overwrites `column`, row by row, from the messages of all the helpers
    /// in order.
    ///
    /// # Errors
    /// As [`Plan::run`](super::Plan::run).
    pub fn rebuild<T: Element>(
        &self,
        messages: &[&[T]],
        column: &mut [&mut [T]],
    ) -> Result<(), Error> {
        T::run(&self.newcomer, messages, column)
    }
}

/// Messages that span `shares`, and each share as a sum of them. Where combining would save
/// nothing, the messages are the cells themselves.
fn factor(code: &Definition, cells: usize, shares: Vec<Vector>) -> (Vec<Vector>, Vec<Vector>) {
    let mut span = Span::new(&code.field, cells);
    let basis: Vec<usize> = (0..shares.len())
        .filter(|&i| span.insert(&shares[i]))
        .collect();
    if basis.len() == cells {
        return ((0..cells).map(|cell| vec![(cell, 1)]).collect(), shares);
    }
    let in_messages = |share: &Vector| {
        let weights = span.express(share).expect("each share is in the span");
        let message = |origin| basis.partition_point(|&i| i < origin);
        weights.into_iter().map(|(i, c)| (message(i), c)).collect()
    };
    let messages = basis.iter().map(|&i| shares[i].clone()).collect();
    (messages, shares.iter().map(in_messages).collect())
}

impl Helper {
    /// The column that it holds.
    pub fn column(&self) -> usize {
        self.reads[0].column
    }

    /// The cells of that column that it reads, sorted.
    pub fn reads(&self) -> &[Cell] {
        &self.reads
    }

    /// How many messages it sends, each the size of a sub-symbol.
    pub fn sends(&self) -> usize {
        self.arithmetic.outputs()
    }

    /// The helper's half: overwrites `messages` from the cells that it reads.
    ///
    /// # Errors
    /// As [`Plan::run`](super::Plan::run).
    pub fn run<T: Element>(&self, cells: &[&[T]], messages: &mut [&mut [T]]) -> Result<(), Error> {
        T::run(&self.arithmetic, cells, messages)
    }
}
