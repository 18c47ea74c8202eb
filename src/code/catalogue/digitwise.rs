//! What the codes share whose columns each act on one digit of the row number.
//!
//! Such a column is an r x r matrix for each parity, which mixes the rows that differ only in that
//! digit, and a row vector, by which the parities weigh those rows to repair it. With m digits,
//! column `u * m + i` is the column of kind u on digit i, so a smaller k leaves out the last kinds.

use std::sync::Arc;

use crate::code::definition::{Definition, digit_sums};
use crate::code::field::{Field, Symbol};
use crate::code::shape::{Digit, Shape};
use crate::code::sparse::{self, Vector};

pub struct Column {
    pub digit: Digit,
    /// Indexed by parity, by the digit of the parity's row, and by the digit of the data's row.
    pub matrices: Vec<Vec<Vec<Symbol>>>,
    pub repair: Vector,
}

/// The row counts r^m with room for `data` columns at so many `kinds` to a digit, the least first.
pub fn rows(kinds: usize, data: usize, parity: usize) -> Vec<usize> {
    let digits = (data.div_ceil(kinds)..=data).filter(|_| parity > 1);
    digits.map(|m| parity.saturating_pow(m as u32)).collect()
}

/// The same for a code that has two parities only.
pub fn two_parity_rows<const KINDS: usize>(data: usize, parity: usize) -> Vec<usize> {
    if parity == 2 {
        rows(KINDS, data, 2)
    } else {
        Vec::new()
    }
}

/// The m of a code with two parities.
pub fn bits(shape: Shape) -> usize {
    shape.rows.ilog2() as usize
}

/// `column(u, i)` is the column of kind u on the i-th of `digits`.
pub fn define(
    field: &Arc<Field>,
    shape: Shape,
    digits: usize,
    column: impl Fn(usize, usize) -> Column,
) -> Definition {
    let columns: Vec<Column> = (0..shape.data)
        .map(|j| column(j / digits, j % digits))
        .collect();
    let definition = Definition::from_feeds(field, shape, |t, j, x| {
        let Column {
            digit, matrices, ..
        } = &columns[j];
        let rows = matrices[t].iter().enumerate();
        rows.map(move |(value, row)| (digit.set(x, value), row[digit.get(x)]))
    });
    definition.with_repair(shape.data, move |j| {
        digit_sums(shape, columns[j].digit, &columns[j].repair)
    })
}

/// A code whose first parity is the row sum. `column(u, i)` gives the second parity's matrix and
/// the repair vector. As in the papers, digits count from 1.
pub fn two_parity(
    field: &Arc<Field>,
    shape: Shape,
    column: impl Fn(usize, usize) -> ([[Symbol; 2]; 2], [Symbol; 2]),
) -> Definition {
    let digits = Digit::all(shape.rows, 2);
    define(field, shape, digits.len(), |u, i| {
        let (matrix, repair) = column(u, i + 1);
        let matrices = [[[1, 0], [0, 1]], matrix].map(|rows| rows.map(Vec::from).to_vec());
        Column {
            digit: digits[i],
            matrices: matrices.to_vec(),
            repair: sparse::from_dense(&repair),
        }
    })
}
