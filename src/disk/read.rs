//! Reading blocks and verifying them, for many disks and stripes in one batch.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use super::checksum::{self, Column};
use super::transfer::{self, MAX_BLOCKS, Transfer};
use super::{BLOCK_BYTES, Block, CommitNo, Disk, Place, Staged, Stripe, Sum};

pub struct ReadRequest<'a> {
    pub disk: &'a Disk,
    pub stripe: Stripe,
    pub birth: CommitNo,
    /// Ascending.
    pub indexes: Vec<u32>,
}

#[derive(Clone)]
pub enum Fetched {
    Good(Block),
    /// Either the block or its checksum is wrong or missing.
    Bad {
        expected: Sum,
        found: Option<Block>,
    },
    /// The disk has failed.
    Gone,
}

/// One request on its way.
struct Reading {
    /// For each index: what is staged, and what was read.
    blocks: Vec<(Option<Staged>, Option<Block>)>,
    sums: Option<Column>,
    sums_version: u64,
}

enum Part {
    Sums,
    /// Positions in the request's `indexes`.
    Blocks(Range<usize>),
}

impl Disk {
    pub(super) fn read_sums(&self, stripe: Stripe) -> Transfer {
        let (file, offset) = self.segments.sums_at(stripe);
        Transfer::read(file, offset, self.segments.sums_bytes() as usize)
    }

    /// Checksums that cannot be read match nothing.
    pub(super) fn decode_sums(&self, read: Option<&Transfer>) -> Column {
        let bytes = read.map(Transfer::contents).unwrap_or_default();
        checksum::decode(&bytes, self.segments.column_blocks as usize)
    }
}

impl ReadRequest<'_> {
    fn place(&self, position: usize) -> Place {
        Place {
            stripe: self.stripe,
            index: self.indexes[position],
        }
    }

    /// Looks at the staged blocks before the checksums: a checkpoint moves them the other way.
    fn start(&self) -> (Reading, Vec<Part>) {
        let staged = self.disk.staged.lock();
        let positions = 0..self.indexes.len();
        let blocks: Vec<_> = positions
            .map(|at| (staged.get(&self.place(at)).cloned(), None))
            .collect();
        drop(staged);
        let mut parts = Vec::new();
        for (at, (staged, _)) in blocks.iter().enumerate() {
            match parts.last_mut() {
                _ if staged.as_ref().is_some_and(|staged| staged.block.is_some()) => {}
                Some(Part::Blocks(run))
                    if run.end == at
                        && run.len() < MAX_BLOCKS
                        && self.indexes[at - 1] + 1 == self.indexes[at] =>
                {
                    run.end += 1;
                }
                _ => parts.push(Part::Blocks(at..at + 1)),
            }
        }
        let cache = self.disk.sums.lock();
        let sums = cache.get(self.stripe);
        if sums.is_none() && !parts.is_empty() {
            parts.push(Part::Sums);
        }
        (
            Reading {
                blocks,
                sums,
                sums_version: cache.version(),
            },
            parts,
        )
    }

    fn transfer(&self, part: &Part) -> Transfer {
        let Part::Blocks(run) = part else {
            return self.disk.read_sums(self.stripe);
        };
        let (file, offset) = self.disk.segments.block_at(self.place(run.start));
        Transfer::read(file, offset, run.len() * BLOCK_BYTES)
    }

    fn verify(&self, reading: Reading) -> Vec<Fetched> {
        // What came from a disk that has since failed may have come from a deleted file.
        if !self.disk.port.is_up() {
            return vec![Fetched::Gone; self.indexes.len()];
        }
        let judge = |(at, (staged, found)): (usize, (Option<Staged>, Option<Block>))| {
            let place = self.place(at);
            let expected = match (staged, &reading.sums) {
                (
                    Some(Staged {
                        block: Some(block), ..
                    }),
                    _,
                ) => return Fetched::Good(block),
                (Some(Staged { sum, .. }), _) => sum,
                (None, Some(sums)) => sums[place.index as usize],
                (None, None) => Sum::NONE,
            };
            match found {
                Some(block) if self.disk.sum_of(&block, self.birth, place) == expected => {
                    Fetched::Good(block)
                }
                found => Fetched::Bad { expected, found },
            }
        };
        reading.blocks.into_iter().enumerate().map(judge).collect()
    }
}

/// For each request, its blocks in order.
pub fn read_blocks(requests: &[ReadRequest]) -> Vec<Vec<Fetched>> {
    let (mut readings, mut parts) = (Vec::with_capacity(requests.len()), Vec::new());
    for (number, request) in requests.iter().enumerate() {
        let (reading, its_parts) = request.start();
        readings.push(reading);
        parts.extend(its_parts.into_iter().map(|part| (number, part)));
    }
    while !parts.is_empty() {
        let transfer = |(number, part): &(usize, Part)| {
            (
                &requests[*number].disk.port,
                requests[*number].transfer(part),
            )
        };
        let results = transfer::run_all(parts.iter().map(transfer).collect());
        for ((number, part), result) in std::mem::take(&mut parts).into_iter().zip(results) {
            let (ReadRequest { disk, stripe, .. }, reading) =
                (&requests[number], &mut readings[number]);
            match (part, result) {
                (Part::Sums, Ok(read)) => {
                    let sums = disk.decode_sums(Some(&read));
                    disk.sums
                        .lock()
                        .loaded(*stripe, sums.clone(), reading.sums_version);
                    reading.sums = Some(sums);
                }
                (Part::Blocks(run), Ok(read)) => {
                    let whole = read.blocks.into_iter().take(read.bytes / BLOCK_BYTES);
                    run.zip(whole)
                        .for_each(|(at, block)| reading.blocks[at].1 = Some(block));
                }
                // Narrow a bad sector down, so that it does not take its neighbours with it.
                (Part::Blocks(run), Err(_)) if run.len() > 1 && disk.port.is_up() => {
                    let middle = run.start + run.len() / 2;
                    parts.push((number, Part::Blocks(run.start..middle)));
                    parts.push((number, Part::Blocks(middle..run.end)));
                }
                (_, Err(_)) => {}
            }
        }
    }
    requests
        .iter()
        .zip(readings)
        .map(|(request, reading)| request.verify(reading))
        .collect()
}

impl Disk {
    pub fn count_checksum_errors(&self, blocks: usize) {
        self.port
            .counters
            .checksum_errors
            .fetch_add(blocks as u64, Relaxed);
    }
}
