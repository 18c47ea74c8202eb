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

/// Row numbers written as `len` digits in base `base`. Digit 0 is the most significant.
#[derive(Clone, Copy)]
pub struct Digits {
    pub base: usize,
    pub len: usize,
}

impl Digits {
    /// The digits that count to `rows`, a power of `base`.
    pub fn of(rows: usize, base: usize) -> Self {
        let len = rows.checked_ilog(base).unwrap_or(0) as usize;
        Self { base, len }
    }

    pub fn get(self, row: usize, position: usize) -> usize {
        row / self.weight(position) % self.base
    }

    /// `row` with one digit replaced by `digit` modulo the base.
    pub fn set(self, row: usize, position: usize, digit: usize) -> usize {
        let weight = self.weight(position);
        row - self.get(row, position) * weight + digit % self.base * weight
    }

    fn weight(self, position: usize) -> usize {
        self.base.pow((self.len - 1 - position) as u32)
    }
}
