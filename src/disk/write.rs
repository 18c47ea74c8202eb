//! Writing blocks to their places in the segments, and making them durable there.
//!
//! Errors fail the disk, and show in its port. Only a lack of space is given back to the caller.

use std::collections::BTreeMap;
use std::io::{self, IoSlice};

use super::checksum::{self, Column};
use super::transfer::{self, MAX_BLOCKS, Transfer};
use super::{
    BLOCK_BYTES, Block, CommitNo, Disk, Fault, FileId, Place, Staged, Stripe, Sum, is_full, port,
};

/// A whole column. A block that is `None` could not be recovered, and is marked as bad.
pub struct ColumnWrite<'a> {
    pub disk: &'a Disk,
    pub stripe: Stripe,
    pub birth: CommitNo,
    pub blocks: Vec<Option<Block>>,
}

impl Disk {
    /// Blocks in the order of their places, as few transfers as will carry them.
    fn writes(&self, blocks: impl Iterator<Item = (Place, Block)>) -> Vec<Transfer> {
        let mut transfers: Vec<Transfer> = Vec::new();
        for (place, block) in blocks {
            let (file, offset) = self.segments.block_at(place);
            match transfers.last_mut() {
                Some(last)
                    if (last.file, last.offset + last.bytes as u64) == (file, offset)
                        && last.blocks.len() < MAX_BLOCKS =>
                {
                    last.blocks.push(block);
                    last.bytes += BLOCK_BYTES;
                }
                _ => transfers.push(Transfer::write(file, offset, vec![block])),
            }
        }
        transfers
    }

    /// Changes some checksums. Places are in order.
    fn patch_sums(&self, changes: &[(Place, Sum)]) {
        let _patching = self.patching.lock();
        let by_stripe = || changes.chunk_by(|a, b| a.0.stripe == b.0.stripe);
        let cached = |stripe| (stripe, self.sums.lock().get(stripe));
        let mut columns: Vec<_> = by_stripe().map(|group| cached(group[0].0.stripe)).collect();
        let missing: Vec<_> = columns
            .iter_mut()
            .filter(|(_, sums)| sums.is_none())
            .collect();
        let reads = missing
            .iter()
            .map(|(stripe, _)| (&self.port, self.read_sums(*stripe)));
        let reads = transfer::run_all(reads.collect());
        if !self.port.is_up() {
            return;
        }
        for ((_, sums), read) in missing.into_iter().zip(reads) {
            *sums = Some(self.decode_sums(read.as_ref().ok()));
        }
        for (group, (stripe, sums)) in by_stripe().zip(columns) {
            let mut sums = sums.expect("cached or just read").to_vec();
            group
                .iter()
                .for_each(|(place, sum)| sums[place.index as usize] = *sum);
            self.sums.lock().set(stripe, sums.into());
        }
    }

    /// Rewrites blocks that were found bad. They need no journal: a torn one is as bad as before.
    /// Says whether it worked. Places are in order.
    pub fn mend(&self, birth: CommitNo, mut blocks: Vec<(Place, Block)>) -> bool {
        let mut staged = self.staged.lock();
        blocks.retain(|(place, block)| {
            let Some(entry) = staged.get_mut(place) else {
                return true;
            };
            *entry = Staged {
                sum: self.sum_of(block, birth, *place),
                block: Some(block.clone()),
            };
            false
        });
        drop(staged);
        let sum = |(place, block): &(Place, Block)| (*place, self.sum_of(block, birth, *place));
        let sums: Vec<_> = blocks.iter().map(sum).collect();
        let writes = self.writes(blocks.into_iter());
        let full = run_writes(writes.into_iter().map(|write| (self, write)).collect());
        if full.is_empty() {
            self.patch_sums(&sums);
        }
        full.is_empty() && self.port.is_up()
    }

    /// Checksums of neighbouring stripes, joined into single writes.
    fn sums_writes(&self, columns: &BTreeMap<Stripe, Column>) -> Vec<(FileId, u64, Vec<u8>)> {
        let mut writes: Vec<(FileId, u64, Vec<u8>)> = Vec::new();
        for (stripe, column) in columns {
            let (file, offset) = self.segments.sums_at(*stripe);
            match writes.last_mut() {
                Some((last, at, bytes)) if (*last, *at + bytes.len() as u64) == (file, offset) => {
                    bytes.extend(checksum::encode(column));
                }
                _ => writes.push((file, offset, checksum::encode(column).collect())),
            }
        }
        writes
    }
}

/// Gives the disks that were too full.
fn run_writes(writes: Vec<(&Disk, Transfer)>) -> Vec<&Disk> {
    let targets: Vec<_> = writes
        .iter()
        .map(|(disk, write)| (*disk, write.file))
        .collect();
    let batch = writes.into_iter().map(|(disk, write)| (&disk.port, write));
    let mut full: Vec<&Disk> = Vec::new();
    for ((disk, file), result) in targets.into_iter().zip(transfer::run_all(batch.collect())) {
        disk.unsynced.lock().insert(file);
        let is_listed = || full.iter().any(|it| std::ptr::eq(*it, disk));
        if result.is_err_and(|error| is_full(&error)) && !is_listed() {
            full.push(disk);
        }
    }
    full
}

/// Gives the disks that were too full.
pub fn write_columns<'a>(columns: Vec<ColumnWrite<'a>>) -> Vec<&'a Disk> {
    let (mut writes, mut sums) = (Vec::new(), Vec::new());
    for ColumnWrite {
        disk,
        stripe,
        birth,
        blocks,
    } in columns
    {
        let placed = || (0..).map(|index| Place { stripe, index }).zip(&blocks);
        let sum = |(place, block): (Place, &Option<Block>)| {
            block
                .as_ref()
                .map_or(Sum::NONE, |block| disk.sum_of(block, birth, place))
        };
        sums.push((disk, stripe, placed().map(sum).collect::<Column>()));
        let filled = placed().map(|(at, it)| (at, it.as_ref().unwrap_or(Block::zeros()).clone()));
        writes.extend(disk.writes(filled).into_iter().map(|write| (disk, write)));
    }
    let full = run_writes(writes);
    for (disk, stripe, column) in sums {
        disk.forget(stripe);
        disk.sums.lock().set(stripe, column);
    }
    full
}

/// Writes the checksums and syncs the segments of all these disks, side by side.
pub fn sync_all(disks: &[&Disk]) -> io::Result<()> {
    let start = |disk: &&Disk| {
        // Checksums first: their blocks were written, and their files listed, before they were set.
        let columns = disk.sums.lock().dirty().clone();
        let files = std::mem::take(&mut *disk.unsynced.lock());
        (columns, files)
    };
    let work: Vec<_> = disks.iter().map(start).collect();
    let mut pending = Vec::new();
    for (disk, (columns, segments)) in disks.iter().zip(&work) {
        let writes = disk.sums_writes(columns);
        writes
            .iter()
            .for_each(|(.., bytes)| disk.port.counters.count_write(bytes.len()));
        let mut files = segments.clone();
        files.extend(writes.iter().map(|(file, ..)| *file));
        pending.push(disk.port.submit(move |drive| {
            for (file, offset, bytes) in writes {
                drive.write(file, offset, &[IoSlice::new(&bytes)])?;
            }
            files
                .into_iter()
                .try_for_each(|file| port::sync(drive, file))
        }));
    }
    let mut outcome = Ok(());
    for ((disk, (columns, segments)), pending) in disks.iter().zip(work).zip(pending) {
        match pending.wait() {
            Ok(()) => disk.sums.lock().synced(columns),
            Err(error) => {
                disk.unsynced.lock().extend(segments);
                outcome = if is_full(&error) { Err(error) } else { outcome };
            }
        }
    }
    outcome
}

/// Writes the staged blocks in place, syncs, and only then lets go of them.
pub fn write_staged(disks: &[&Disk]) -> io::Result<()> {
    let staged: Vec<_> = disks
        .iter()
        .map(|disk| disk.staged.lock().clone())
        .collect();
    let mut writes = Vec::new();
    for (disk, staged) in disks.iter().zip(&staged) {
        let blocks = staged
            .iter()
            .filter_map(|(place, it)| Some((*place, it.block.clone()?)));
        writes.extend(
            disk.writes(blocks)
                .into_iter()
                .enumerate()
                .map(|(turn, it)| (turn, *disk, it)),
        );
    }
    // The disks take turns, so that all of them are busy all the time.
    writes.sort_by_key(|(turn, ..)| *turn);
    let full = run_writes(
        writes
            .into_iter()
            .map(|(_, disk, write)| (disk, write))
            .collect(),
    );
    if !full.is_empty() {
        return Err(io::ErrorKind::StorageFull.into());
    }
    for (disk, staged) in disks.iter().zip(&staged) {
        disk.patch_sums(
            &staged
                .iter()
                .map(|(place, it)| (*place, it.sum))
                .collect::<Vec<_>>(),
        );
    }
    sync_all(disks)?;
    for (disk, written) in disks
        .iter()
        .zip(staged)
        .filter(|(disk, _)| disk.port.is_up())
    {
        // A block that was mended meanwhile stays for the next checkpoint.
        let is_newer = |place: &Place, now: &Staged| {
            written
                .get(place)
                .is_none_or(|it| (it.sum, it.block.is_some()) != (now.sum, now.block.is_some()))
        };
        disk.staged.lock().retain(|place, now| is_newer(place, now));
    }
    Ok(())
}

impl Disk {
    /// For a disk that must take a whole column and cannot.
    pub fn fail_as_full(&self) {
        self.port
            .fail(Fault::Error("its filesystem is full".into()));
    }
}
