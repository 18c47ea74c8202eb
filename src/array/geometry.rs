//! Where a block lies: address to stripe and position, position to column and disk.
//!
//! A *position* numbers the blocks of a stripe column by column, data columns first, so the data
//! blocks' positions run in the order of their addresses. The code acts byte by byte, so the
//! blocks at the same offset in each sub-symbol form a codeword of their own: a *lane*.

use std::ops::Range;

use super::{Array, BLOCK_BYTES, BlockAddr, Error, Format, Layout, Result};
use crate::code::{Cell, Code};
use crate::disk::label::Shape;
use crate::disk::{Host, LocalHost, Place, Segments, Stripe};

/// A stripe is held in memory whole while it is encoded or rebuilt.
const MAX_STRIPE_BYTES: u64 = 256 << 20;
/// Slots and columns are kept as bits of a word.
const MAX_DISKS: usize = 64;

pub struct Geometry {
    pub code: Code,
    pub shape: Shape,
    pub segments: Segments,
    /// The most blocks that one written block changes, itself included.
    pub update_cost: u64,
    /// The most of those that lie on one disk.
    pub update_cost_per_disk: u64,
}

/// 64 KiB, so that a rebuild can skip cheaply; more or less to keep a column near 512 KiB to 2 MiB.
fn default_sub_symbol_bytes(rows: u64) -> u64 {
    match rows {
        ..8 => (512 << 10) / rows.next_power_of_two(),
        8..=32 => 64 << 10,
        _ => ((2 << 20) / rows.next_power_of_two()).max(16 << 10),
    }
}

fn code_of(name: &str, data: usize, parity: usize, rows: Option<usize>) -> Result<Code> {
    Code::new(name, data, parity, rows).map_err(|error| Error::Invalid(error.to_string()))
}

impl Geometry {
    pub fn from_format(format: &Format, host: &dyn Host) -> Result<Self> {
        let code = code_of(&format.code, format.data, format.parity, format.rows)?;
        let rows = code.rows() as u64;
        let bytes = format
            .sub_symbol_bytes
            .unwrap_or_else(|| default_sub_symbol_bytes(rows));
        if bytes == 0 || !bytes.is_multiple_of(BLOCK_BYTES as u64) {
            let message = format!("a sub-symbol is a multiple of 4 KiB, and {bytes} bytes is not");
            return Err(Error::Invalid(message));
        }
        let shape = Shape {
            code: code.name().to_owned(),
            code_fingerprint: code.fingerprint(),
            data: code.data() as u32,
            parity: code.parity() as u32,
            rows: rows as u32,
            sub_symbol_blocks: u32::try_from(bytes / BLOCK_BYTES as u64).unwrap_or(u32::MAX),
            segment_stripes: (host.segment_bytes() / bytes.saturating_mul(rows)).max(1) as u32,
            rotate: format.layout == Layout::Rotate,
        };
        Self::new(code, shape)
    }

    pub fn from_shape(shape: &Shape) -> Result<Self> {
        let (data, parity) = (shape.data as usize, shape.parity as usize);
        let code = code_of(&shape.code, data, parity, Some(shape.rows as usize))?;
        if code.fingerprint() != shape.code_fingerprint {
            let message = format!(
                "this build's {:?} code is not the one that wrote the pool",
                shape.code
            );
            return Err(Error::Invalid(message));
        }
        Self::new(code, shape.clone())
    }

    fn new(code: Code, shape: Shape) -> Result<Self> {
        let disks = code.data() + code.parity();
        let column_blocks = u64::from(shape.rows) * u64::from(shape.sub_symbol_blocks);
        let stripe_bytes = column_blocks.saturating_mul((disks * BLOCK_BYTES) as u64);
        if !(1..=MAX_STRIPE_BYTES).contains(&stripe_bytes) || shape.segment_stripes == 0 {
            return Err(Error::Invalid(format!(
                "a stripe of {disks} columns and {} rows would take {} MiB, and the limit is {} MiB: \
                 use fewer rows or a smaller sub-symbol",
                shape.rows,
                stripe_bytes >> 20,
                MAX_STRIPE_BYTES >> 20
            )));
        }
        if disks > MAX_DISKS {
            return Err(Error::Invalid(format!(
                "a pool has at most {MAX_DISKS} disks, not {disks}"
            )));
        }
        let (mut update_cost, mut update_cost_per_disk) = (1, 1);
        for (column, row) in (0..code.data()).flat_map(|c| (0..code.rows()).map(move |r| (c, r))) {
            let feeds = code.feeds(Cell { column, row });
            update_cost = update_cost.max(1 + feeds.len() as u64);
            for parity in code.data()..disks {
                let on_disk = feeds
                    .iter()
                    .filter(|(cell, _)| cell.column == parity)
                    .count();
                update_cost_per_disk = update_cost_per_disk.max(on_disk as u64);
            }
        }
        let segment_stripes = shape.segment_stripes.into();
        let segments = Segments {
            column_blocks: column_blocks as u32,
            segment_stripes,
        };
        Ok(Self {
            code,
            shape,
            segments,
            update_cost,
            update_cost_per_disk,
        })
    }

    pub fn data(&self) -> usize {
        self.code.data()
    }

    pub fn disks(&self) -> usize {
        self.code.data() + self.code.parity()
    }

    pub fn lanes(&self) -> Range<u32> {
        0..self.shape.sub_symbol_blocks
    }

    pub fn column_blocks(&self) -> u32 {
        self.segments.column_blocks
    }

    pub fn data_blocks(&self) -> u32 {
        self.column_blocks() * self.shape.data
    }

    pub fn all_blocks(&self) -> u32 {
        self.column_blocks() * self.disks() as u32
    }

    pub fn stripe_data_bytes(&self) -> u64 {
        u64::from(self.data_blocks()) * BLOCK_BYTES as u64
    }

    pub fn address(&self, stripe: Stripe, position: u32) -> BlockAddr {
        BlockAddr(stripe.0 * u64::from(self.data_blocks()) + u64::from(position))
    }

    pub fn addresses(&self, stripe: Stripe, positions: Range<u32>) -> Range<u64> {
        self.address(stripe, positions.start).0..self.address(stripe, positions.end).0
    }

    /// Cuts a run of addresses at the stripes' borders.
    pub fn split(
        &self,
        blocks: Range<BlockAddr>,
    ) -> impl Iterator<Item = (Stripe, Range<u32>)> + use<> {
        let (size, start, end) = (u64::from(self.data_blocks()), blocks.start.0, blocks.end.0);
        let stripes = if start < end {
            start / size..end.div_ceil(size)
        } else {
            0..0
        };
        stripes.map(move |stripe| {
            let within = |at: u64| at.saturating_sub(stripe * size).min(size) as u32;
            (Stripe(stripe), within(start)..within(end))
        })
    }

    pub fn column_of(&self, position: u32) -> usize {
        (position / self.column_blocks()) as usize
    }

    pub fn positions_of(&self, column: usize) -> Range<u32> {
        column as u32 * self.column_blocks()..(column as u32 + 1) * self.column_blocks()
    }

    pub fn place(&self, stripe: Stripe, position: u32) -> Place {
        Place {
            stripe,
            index: position % self.column_blocks(),
        }
    }

    pub fn lane_of(&self, position: u32) -> u32 {
        position % self.shape.sub_symbol_blocks
    }

    pub fn cell_of(&self, position: u32) -> Cell {
        let row = position % self.column_blocks() / self.shape.sub_symbol_blocks;
        Cell {
            column: self.column_of(position),
            row: row as usize,
        }
    }

    pub fn position(&self, cell: Cell, lane: u32) -> u32 {
        self.positions_of(cell.column).start + cell.row as u32 * self.shape.sub_symbol_blocks + lane
    }

    /// The positions of a lane, in the order of their cells.
    pub fn lane(&self, lane: u32) -> impl Iterator<Item = u32> + use<> {
        (lane..self.all_blocks()).step_by(self.shape.sub_symbol_blocks as usize)
    }

    fn shift(&self, stripe: Stripe) -> usize {
        if self.shape.rotate {
            (stripe.0 % self.disks() as u64) as usize
        } else {
            0
        }
    }

    pub fn slot_of(&self, stripe: Stripe, column: usize) -> usize {
        (column + self.shift(stripe)) % self.disks()
    }

    pub fn column_on(&self, stripe: Stripe, slot: usize) -> usize {
        (slot + self.disks() - self.shift(stripe)) % self.disks()
    }
}

impl From<&Shape> for Format {
    fn from(shape: &Shape) -> Self {
        Self {
            code: shape.code.clone(),
            data: shape.data as usize,
            parity: shape.parity as usize,
            rows: Some(shape.rows as usize),
            sub_symbol_bytes: Some(u64::from(shape.sub_symbol_blocks) * BLOCK_BYTES as u64),
            layout: if shape.rotate {
                Layout::Rotate
            } else {
                Layout::Fixed
            },
        }
    }
}

impl Array {
    /// Validates a format and fills in its defaults.
    pub fn check_format(format: &Format) -> Result<Format> {
        Ok(Format::from(
            &Geometry::from_format(format, &LocalHost)?.shape,
        ))
    }
}
