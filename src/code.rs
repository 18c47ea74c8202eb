//! Erasure codes as data, and plans that turn the cells one has into the cells one wants.
//!
//! A stripe has `data` data columns and `parity` parity columns, each of `rows` sub-symbols, or
//! [`Cell`]s. A [`Code`] makes [`Plan`]s, and a plan runs on slices that the caller supplies:
//! nothing here does I/O. [`Family::all`] lists the codes, and [`Transfer`] splits a repair
//! between the machines that hold the columns.
//!
//! ```
#![doc = include_str!("../docs/example.rs")]
//! ```

mod arithmetic;
mod cache;
mod catalogue;
mod definition;
mod error;
mod field;
mod plan;
mod planner;
mod schedule;
mod shape;
mod sparse;
#[cfg(test)]
mod tests;
mod transfer;

use std::fmt;
use std::sync::{Arc, OnceLock};

pub use arithmetic::Element;
use cache::{Cache, Request};
pub use catalogue::{Family, MAX_DATA, MAX_PARITY, MAX_ROWS};
use definition::Definition;
pub use error::Error;
use field::{BYTE_ORDER, Symbol};
pub use plan::Plan;
use planner::{Loss, Solution};
pub use shape::{Cell, Shape};
pub use transfer::{Helper, Transfer};

/// For the benchmarks alone: no part of the API.
#[doc(hidden)]
pub use crate::gf::{Backend, Program, Step};

/// A systematic MDS array code: any `data` of its columns determine the others.
pub struct Code {
    name: &'static str,
    definition: Definition,
    /// For each cell, its feeds if it is data and its sources if it is parity.
    links: OnceLock<Vec<Vec<(Cell, u8)>>>,
    encode: OnceLock<Arc<Plan>>,
    cache: Cache,
}

impl Code {
    /// The code over bytes with this name or alias, in any case. Without `rows` it has its default.
    ///
    /// # Errors
    /// If there is no such code, it does not come in this shape, or it cannot hold bytes.
    pub fn new(name: &str, data: usize, parity: usize, rows: Option<usize>) -> Result<Self, Error> {
        Self::with_field(name, data, parity, rows, BYTE_ORDER)
    }

    /// The same over the field with `order` elements: a power of two up to 256, or a prime below
    /// 65536. Unless that is 256, its plans run on `u16` and not on bytes.
    ///
    /// # Errors
    /// If there is no such code, or it does not come in this shape over this field.
    pub fn with_field(
        name: &str,
        data: usize,
        parity: usize,
        rows: Option<usize>,
        order: usize,
    ) -> Result<Self, Error> {
        let family = Family::named(name)?;
        let definition = family.define(family.shape(data, parity, rows)?, order)?;
        Ok(Self::from_definition(family.name(), definition))
    }

    fn from_definition(name: &'static str, definition: Definition) -> Self {
        Self {
            name,
            definition,
            links: OnceLock::new(),
            encode: OnceLock::new(),
            cache: Cache::default(),
        }
    }

    /// The code's own name, whichever alias made it.
    pub fn name(&self) -> &str {
        self.name
    }

    /// The number of data columns, k.
    pub fn data(&self) -> usize {
        self.definition.shape.data
    }

    /// The number of parity columns, r.
    pub fn parity(&self) -> usize {
        self.definition.shape.parity
    }

    /// The number of sub-symbols in a column, l.
    pub fn rows(&self) -> usize {
        self.definition.shape.rows
    }

    /// The number of elements in the code's field: 256 for bytes.
    pub fn field_order(&self) -> usize {
        self.definition.field.order()
    }

    /// The cells that a write to a data cell changes, sorted: itself, then parity cells.
    ///
    /// # Errors
    /// If `cell` is not a data cell.
    pub fn update_cells(&self, cell: Cell) -> Result<Vec<Cell>, Error> {
        let shape = self.definition.shape;
        let feeds = self.definition.feeds.get(self.indices(&[cell])?[0]);
        let feeds = feeds.ok_or(Error::NotData(cell.column))?.iter();
        let parity = feeds.map(|&(check, _)| shape.cell(shape.data_cells() + check));
        Ok(std::iter::once(cell).chain(parity).collect())
    }

    /// CRC32C of the generator: check, data cell and coefficient of each term in order, as
    /// little-endian `u16`. Labels store it, so a pool is never read with other coefficients.
    pub(crate) fn fingerprint(&self) -> u32 {
        let mut bytes = Vec::new();
        for check in 0..self.definition.checks.len() {
            for &(cell, c) in self.definition.sources(check) {
                bytes.extend(
                    [check as u16, cell as u16, c]
                        .map(u16::to_le_bytes)
                        .as_flattened(),
                );
            }
        }
        crc_fast::checksum(crc_fast::CrcAlgorithm::Crc32Iscsi, &bytes) as u32
    }

    /// The parity cells that a data cell is added into, sorted, with its coefficient in each.
    pub(crate) fn feeds(&self, data: Cell) -> &[(Cell, u8)] {
        assert!(data.column < self.data());
        self.links(data)
    }

    /// The data cells that make up a parity cell, sorted, with their coefficients.
    pub(crate) fn sources(&self, parity: Cell) -> &[(Cell, u8)] {
        assert!(parity.column >= self.data());
        self.links(parity)
    }

    fn links(&self, cell: Cell) -> &[(Cell, u8)] {
        let code = &self.definition;
        assert!(cell.row < self.rows() && code.field.order() == BYTE_ORDER);
        let links = self.links.get_or_init(|| {
            let cells = |first: usize, terms: &[(usize, Symbol)]| {
                let link = |&(i, c): &(usize, Symbol)| (code.shape.cell(first + i), c as u8);
                terms.iter().map(link).collect()
            };
            let feeds = code.feeds.iter().map(|f| cells(code.shape.data_cells(), f));
            let sources = (0..code.checks.len()).map(|check| cells(0, code.sources(check)));
            feeds.chain(sources).collect()
        });
        &links[code.shape.index(cell)]
    }

    /// The plan that reads every data cell and gives every parity cell, both sorted.
    pub fn encode_plan(&self) -> Arc<Plan> {
        let code = &self.definition;
        let make = || Arc::new(Plan::new(code, &Solution::encoding(code)));
        self.encode.get_or_init(make).clone()
    }

    /// The plan that gives every cell of the `wanted` columns, sorted, and reads least without
    /// touching the `lost` ones. Wanted columns count as lost. Plans are cached.
    ///
    /// # Errors
    /// If a column is out of range, or more than `parity` are lost.
    pub fn repair_plan(&self, lost: &[usize], wanted: &[usize]) -> Result<Arc<Plan>, Error> {
        self.plan(Request::Repair {
            lost: self.column_set(&[lost, wanted].concat())?,
            wanted: self.column_set(wanted)?,
        })
    }

    /// The plan that gives the `wanted` cells, in the order given, without reading a lost column
    /// or a lost cell. It reads only what those cells need. Plans are cached.
    ///
    /// # Errors
    /// If a column or cell is out of range, or what survives does not determine the wanted cells.
    /// It may well do so although more than `parity` columns have lost a cell.
    pub fn recover_plan(
        &self,
        lost_columns: &[usize],
        lost_cells: &[Cell],
        wanted: &[Cell],
    ) -> Result<Arc<Plan>, Error> {
        self.plan(Request::Recover {
            lost_columns: self.column_set(lost_columns)?,
            lost_cells: self.indices(lost_cells)?,
            wanted: self.indices(wanted)?,
        })
    }

    /// The code's own scheme for one lost column, split between the helpers and the newcomer so as
    /// to send little. It may read more than [`repair_plan`](Self::repair_plan). It is not cached.
    ///
    /// # Errors
    /// If the column is out of range.
    pub fn transfer_plan(&self, column: usize) -> Result<Transfer, Error> {
        let code = &self.definition;
        let lost = self.column_set(&[column])?;
        let cells: Vec<usize> = code.shape.column(column).collect();
        let solution = planner::by_scheme(code, &lost, &cells)
            .or_else(|| planner::plainly(code, &Loss::new(code, &lost, &[]), &cells));
        Ok(Transfer::new(code, solution.ok_or(Error::Unrecoverable)?))
    }

    fn plan(&self, request: Request) -> Result<Arc<Plan>, Error> {
        let code = &self.definition;
        self.cache.get_or_make(request, |request| {
            let solution = match request {
                Request::Repair { lost, wanted } => self.least_read(lost, wanted),
                Request::Recover {
                    lost_columns,
                    lost_cells,
                    wanted,
                } => planner::plainly(code, &Loss::new(code, lost_columns, lost_cells), wanted),
            };
            Ok(Plan::new(code, &solution.ok_or(Error::Unrecoverable)?))
        })
    }

    fn least_read(&self, lost: &[usize], wanted: &[usize]) -> Option<Solution> {
        let code = &self.definition;
        let cells: Vec<usize> = wanted.iter().flat_map(|&c| code.shape.column(c)).collect();
        planner::by_scheme(code, lost, &cells)
            .filter(|solution| solution.reads.len() < code.shape.data_cells())
            .or_else(|| planner::plainly(code, &Loss::new(code, lost, &[]), &cells))
    }

    fn column_set(&self, columns: &[usize]) -> Result<Vec<usize>, Error> {
        let mut set = columns.to_vec();
        set.sort_unstable();
        set.dedup();
        match set.last() {
            Some(&last) if last >= self.definition.shape.columns() => {
                Err(Error::NoSuchColumn(last))
            }
            _ => Ok(set),
        }
    }

    fn indices(&self, cells: &[Cell]) -> Result<Vec<usize>, Error> {
        let shape = self.definition.shape;
        let index = |&cell: &Cell| {
            let inside = cell.column < shape.columns() && cell.row < shape.rows;
            inside
                .then(|| shape.index(cell))
                .ok_or(Error::NoSuchCell(cell))
        };
        cells.iter().map(index).collect()
    }
}

impl fmt::Debug for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Shape { data, parity, rows } = self.definition.shape;
        write!(f, "{} {data}+{parity} with {rows} rows", self.name)
    }
}
