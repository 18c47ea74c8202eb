//! The geometry of a stripe. Inside this module a cell is a number: `column * rows + row`.

use std::ops::Range;

/// One sub-symbol of a stripe. Data columns come first, then parity columns.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Cell {
    /// From 0 to `data + parity - 1`.
    pub column: usize,
    /// From 0 to `rows - 1`.
    pub row: usize,
}

/// The size of a code's stripe.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Shape {
    /// Data columns, k.
    pub data: usize,
    /// Parity columns, r.
    pub parity: usize,
    /// Sub-symbols in a column, l.
    pub rows: usize,
}

impl Shape {
    pub(super) fn columns(self) -> usize {
        self.data + self.parity
    }

    pub(super) fn cells(self) -> usize {
        self.columns() * self.rows
    }

    pub(super) fn data_cells(self) -> usize {
        self.data * self.rows
    }

    pub(super) fn column(self, column: usize) -> Range<usize> {
        column * self.rows..(column + 1) * self.rows
    }

    pub(super) fn index(self, cell: Cell) -> usize {
        cell.column * self.rows + cell.row
    }

    pub(super) fn cell(self, index: usize) -> Cell {
        Cell {
            column: index / self.rows,
            row: index % self.rows,
        }
    }
}

/// One digit of a row number: `row / weight % base`.
#[derive(Clone, Copy)]
pub struct Digit {
    pub weight: usize,
    pub base: usize,
}

impl Digit {
    /// The digits that count to `rows`, a power of `base`, the most significant first.
    pub fn all(rows: usize, base: usize) -> Vec<Self> {
        let places = (0..rows.checked_ilog(base).unwrap_or(0)).rev();
        let weights = places.map(|place| base.pow(place));
        weights.map(|weight| Self { weight, base }).collect()
    }

    pub fn get(self, row: usize) -> usize {
        row / self.weight % self.base
    }

    /// `row` with this digit replaced by `value` modulo the base.
    pub fn set(self, row: usize, value: usize) -> usize {
        row - self.get(row) * self.weight + value % self.base * self.weight
    }
}
