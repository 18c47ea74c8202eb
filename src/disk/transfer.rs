//! Batches of block reads and writes, run on all their disks at once.

use std::io::{self, IoSlice, IoSliceMut};
use std::sync::atomic::Ordering::Relaxed;

use super::burst::Burst;
use super::{BLOCK_BYTES, Block, Drive, FileId, Port, ring};

/// The longest transfer, in blocks.
pub const MAX_BLOCKS: usize = 256;

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Direction {
    Read,
    Write,
}

pub struct Transfer {
    pub direction: Direction,
    pub file: FileId,
    pub offset: u64,
    pub blocks: Vec<Block>,
    /// How much of `blocks` takes part. A read lowers it to what it got.
    pub bytes: usize,
}

impl Transfer {
    pub fn read(file: FileId, offset: u64, bytes: usize) -> Self {
        let blocks = Block::scratch(bytes.div_ceil(BLOCK_BYTES));
        Self {
            direction: Direction::Read,
            file,
            offset,
            blocks,
            bytes,
        }
    }

    pub fn write(file: FileId, offset: u64, blocks: Vec<Block>) -> Self {
        let bytes = blocks.len() * BLOCK_BYTES;
        Self {
            direction: Direction::Write,
            file,
            offset,
            blocks,
            bytes,
        }
    }

    /// How many bytes of each block take part.
    pub(super) fn lengths(&self) -> impl Iterator<Item = usize> + use<> {
        let bytes = self.bytes;
        (0..bytes)
            .step_by(BLOCK_BYTES)
            .map(move |at| (bytes - at).min(BLOCK_BYTES))
    }

    pub(super) fn run(mut self, drive: &dyn Drive) -> io::Result<Self> {
        let lengths = self.lengths();
        if self.direction == Direction::Read {
            let blocks = self.blocks.iter_mut().zip(lengths);
            let slices =
                blocks.map(|(block, bytes)| IoSliceMut::new(&mut block.bytes_mut()[..bytes]));
            self.bytes = drive.read(self.file, self.offset, &mut slices.collect::<Vec<_>>())?;
        } else {
            let blocks = self.blocks.iter().zip(lengths);
            let slices = blocks.map(|(block, bytes)| IoSlice::new(&block[..bytes]));
            drive.write(self.file, self.offset, &slices.collect::<Vec<_>>())?;
        }
        Ok(self)
    }

    /// The bytes that a read got.
    pub fn contents(&self) -> Vec<u8> {
        let parts = self.blocks.iter().zip(self.lengths());
        parts
            .map(|(block, bytes)| &block[..bytes])
            .collect::<Vec<_>>()
            .concat()
    }
}

/// Runs them all and gives their results in order. A failed write fails its disk, unless the disk
/// is merely full; a failed read is left for the caller to read around.
pub fn run_all(batch: Vec<(&Port, Transfer)>) -> Vec<io::Result<Transfer>> {
    let kinds: Vec<_> = batch
        .iter()
        .map(|(port, it)| (*port, it.direction))
        .collect();
    let mut results: Vec<Option<io::Result<Transfer>>> = Vec::new();
    results.resize_with(batch.len(), || None);
    let (mut queued, mut threaded, mut bursts) = (Vec::new(), Vec::new(), Vec::new());
    for (index, (port, transfer)) in batch.into_iter().enumerate() {
        match ring::Request::new(index, port, transfer) {
            Ok(request) => queued.push(request),
            Err(transfer) if Burst::suits(port, &transfer) => {
                Burst::add(&mut bursts, index, port, transfer);
            }
            Err(transfer) => threaded.push((index, port.submit(|drive| transfer.run(drive)))),
        }
    }
    Burst::run_all(bursts, &mut results);
    for (index, outcome) in ring::read_all(queued) {
        let port = kinds[index].0;
        match outcome {
            ring::Outcome::Done(transfer) => results[index] = Some(Ok(transfer)),
            ring::Outcome::Failed(error) => results[index] = Some(Err(error)),
            ring::Outcome::Retry(it) => threaded.push((index, port.submit(|drive| it.run(drive)))),
        }
    }
    for (index, pending) in threaded {
        results[index] = Some(pending.wait_unblamed());
    }
    let finish = |(result, (port, direction)): (Option<io::Result<Transfer>>, (&Port, _))| {
        let result = result.expect("every transfer has ended");
        match (&result, direction) {
            (Ok(transfer), Direction::Read) => port.counters.count_read(transfer.bytes),
            (Ok(transfer), Direction::Write) => port.counters.count_write(transfer.bytes),
            (Err(_), Direction::Read) if port.is_up() => {
                port.counters.io_errors.fetch_add(1, Relaxed);
            }
            (Err(_), Direction::Read) => {}
            (Err(error), Direction::Write) => port.blame(error),
        }
        result
    };
    results.into_iter().zip(kinds).map(finish).collect()
}
