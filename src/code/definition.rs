//! What a construction hands to the planner: a sparse generator, and hints for cheap repair.
//!
//! Each parity cell has a check: its sources less itself, which sums to zero on any codeword.
//! Every linear relation among the cells is a combination of those checks, and is named by its
//! weights on the parity cells. So a repair scheme, for a data or a parity column, is just a list
//! of such combinations, and what it reads and sends follows from them.

use std::sync::Arc;

use super::field::{Field, Symbol};
use super::shape::{Cell, Digit, Shape};
use super::sparse::{self, Span, Vector};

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
        let sources = sparse::transpose(&feeds, shape.parity * shape.rows);
        Self::new(field, shape, sources, feeds)
    }

    /// For a code given by its parity-check matrix. `relation(t, row)` lists cells, data or
    /// parity, with coefficients under which they sum to zero. `repair(column)` combines those
    /// relations, numbered `t * rows + row`, into a scheme for that one column.
    pub fn from_relations(
        field: &Arc<Field>,
        shape: Shape,
        relation: impl Fn(usize, usize) -> Vec<(Cell, Symbol)>,
        repair: impl Fn(usize) -> Scheme + Send + Sync + 'static,
    ) -> Self {
        let count = shape.parity * shape.rows;
        let (mut on_data, mut on_parity) = (Vec::new(), Vec::new());
        let mut span = Span::new(field, count);
        for i in 0..count {
            let terms = relation(i / shape.rows, i % shape.rows).into_iter();
            let mut terms = sparse::collect(field, terms.map(|(cell, c)| (shape.index(cell), c)));
            let mut parity = terms.split_off(terms.partition_point(|t| t.0 < shape.data_cells()));
            parity.iter_mut().for_each(|t| t.0 -= shape.data_cells());
            span.insert(&parity);
            on_data.push(terms);
            on_parity.push(parity);
        }
        let sources_of = |check| {
            let weights = span.express(&[(check, field.neg(1))]);
            let weights = weights.expect("the data columns determine the parity columns");
            sparse::combine(field, &weights, &on_data)
        };
        let sources: Vec<Vector> = (0..count).map(sources_of).collect();
        let feeds = sparse::transpose(&sources, shape.data_cells());
        let definition = Self::new(field, shape, sources, feeds);
        let field = field.clone();
        definition.with_repair(shape.columns(), move |column| {
            let as_checks = |weights: &Vector| sparse::combine(&field, weights, &on_parity);
            repair(column).iter().map(as_checks).collect()
        })
    }

    fn new(field: &Arc<Field>, shape: Shape, sources: Vec<Vector>, feeds: Vec<Vector>) -> Self {
        let mut checks = sources;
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

    /// Gives each of the first `columns` a scheme for when it alone is lost.
    pub fn with_repair(
        self,
        columns: usize,
        repair: impl Fn(usize) -> Scheme + Send + Sync + 'static,
    ) -> Self {
        self.with_schemes(move |lost| match *lost {
            [column] if column < columns => vec![repair(column)],
            _ => Vec::new(),
        })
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

/// The scheme that, in each parity, sums the checks of rows that differ only in `digit`, giving
/// each the weight of its value there. This is a repair subspace as the papers write them.
pub fn digit_sums(shape: Shape, digit: Digit, weights: &[(usize, Symbol)]) -> Scheme {
    // The parity's number lies above every digit of the row, so a check's number will do for both.
    let firsts = (0..shape.parity * shape.rows).filter(|&check| digit.get(check) == 0);
    let sum = |first| {
        weights
            .iter()
            .map(|&(v, c)| (digit.set(first, v), c))
            .collect()
    };
    firsts.map(sum).collect()
}
