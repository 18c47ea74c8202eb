//! What a construction hands to the planner: a sparse generator, and hints for cheap repair.
//!
//! Each parity cell has a check: its sources less itself, which sums to zero on any codeword.
//! Every linear relation among the cells is a combination of those checks, and is named by its
//! weights on the parity cells. So a repair scheme, for a data or a parity column, is just a list
//! of such combinations, and what it reads and sends follows from them.

use std::sync::Arc;

use super::field::{Field, Symbol};
use super::shape::Shape;
use super::sparse::{self, Vector};

/// Combinations of checks that determine the lost cells. Index `t * rows + row` is the check of
/// that row of parity `t`.
pub type Scheme = Vec<Vector>;

type Schemes = dyn Fn(&[usize]) -> Vec<Scheme> + Send + Sync;

pub struct Definition {
    pub field: Arc<Field>,
    pub shape: Shape,
    /// For each parity cell, its check over all cells. The parity cell itself is the last term.
    pub checks: Vec<Vector>,
    /// For each data cell, the checks that it is in.
    pub feeds: Vec<Vector>,
    /// Schemes worth trying for the given lost columns, best first.
    pub schemes: Box<Schemes>,
}

impl Definition {
    /// `feeds(t, column, row)` lists the rows of parity `t` that a data cell is added into, each
    /// with its coefficient.
    pub fn from_feeds<I: IntoIterator<Item = (usize, Symbol)>>(
        field: &Arc<Field>,
        shape: Shape,
        feeds: impl Fn(usize, usize, usize) -> I,
    ) -> Self {
        let of_cell = |index| {
            let cell = shape.cell(index);
            let terms = (0..shape.parity).flat_map(|t| {
                let rows = feeds(t, cell.column, cell.row).into_iter();
                rows.map(move |(row, c)| (t * shape.rows + row, c))
            });
            sparse::collect(field, terms)
        };
        let feeds: Vec<Vector> = (0..shape.data_cells()).map(of_cell).collect();
        let mut checks = vec![Vector::new(); shape.parity * shape.rows];
        for (cell, feeds) in feeds.iter().enumerate() {
            for &(check, c) in feeds {
                checks[check].push((cell, c));
            }
        }
        for (index, check) in checks.iter_mut().enumerate() {
            check.push((shape.data_cells() + index, field.neg(1)));
        }
        Self {
            field: field.clone(),
            shape,
            checks,
            feeds,
            schemes: Box::new(|_| Vec::new()),
        }
    }

    pub fn with_schemes(
        self,
        schemes: impl Fn(&[usize]) -> Vec<Scheme> + Send + Sync + 'static,
    ) -> Self {
        let schemes = Box::new(schemes);
        Self { schemes, ..self }
    }

    /// The data cells that make up a parity cell, by the index of its check.
    pub fn sources(&self, check: usize) -> &[(usize, Symbol)] {
        let check = &self.checks[check];
        &check[..check.len() - 1]
    }
}

/// The scheme that takes the checks of parity `t` at each row where `chosen(t, row)`.
pub fn whole_checks(shape: Shape, chosen: impl Fn(usize, usize) -> bool) -> Scheme {
    let checks = 0..shape.parity * shape.rows;
    let checks = checks.filter(|check| chosen(check / shape.rows, check % shape.rows));
    checks.map(|check| vec![(check, 1)]).collect()
}
