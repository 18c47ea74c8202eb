//! A disk's label, map and journal files: where the next write goes in each, and writing it.
//!
//! Each function starts a call and returns at once, so that all disks can work side by side.
//! What it returns waits for the call, and books the result.

use std::io::{self, IoSlice};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::journal::{self, Manifest, Record};
use super::label::{self, Found, Label, PoolState};
use super::{
    BLOCK_BYTES, Block, CommitNo, Disk, Drive, FileId, Pending, Presence, map, port, read_file_into,
};

/// How long a commit stays awake for its journals.
const WATCH: Duration = Duration::from_micros(500);

pub(super) struct Books {
    /// The copy that holds the newer label.
    label_copy: usize,
    /// The generation that was last written to each copy, or zero.
    label_generations: [u64; 2],
    /// Zero if the map must be written anew.
    map_end: u64,
    journal_end: u64,
    pub(super) journal_capacity: u64,
}

impl Books {
    pub(super) fn new(label_copy: usize) -> Self {
        Self {
            label_copy,
            label_generations: [0; 2],
            map_end: 0,
            journal_end: 0,
            journal_capacity: 0,
        }
    }
}

/// A manifest, encoded once for all the disks.
#[derive(Clone)]
pub struct JournalHead {
    blocks: Arc<[Block]>,
    bytes: usize,
}

impl JournalHead {
    pub fn new(manifest: &Manifest, key: u64) -> Self {
        let bytes = manifest.encode(key);
        Self {
            blocks: Block::copy_of(&bytes).into(),
            bytes: bytes.len(),
        }
    }

    pub fn record_bytes(&self, payload_blocks: usize) -> u64 {
        (self.bytes + payload_blocks * BLOCK_BYTES) as u64
    }
}

impl Disk {
    /// `complete` is the commit up to which this disk has every change.
    pub fn write_label(
        &self,
        pool: &PoolState,
        complete: CommitNo,
    ) -> impl FnOnce() -> io::Result<()> + use<'_> {
        let (slot, disk_id) = (self.identity.slot, self.identity.disk_id);
        let label = Label {
            slot,
            disk_id,
            complete,
            pool: pool.clone(),
        };
        let (copy, generation) = (1 - self.books.lock().label_copy, pool.generation);
        let check_label = self.label_check();
        let pending = self.port.submit(move |drive| {
            check_label(drive)?;
            label.write(drive, copy)
        });
        move || {
            self.port.counters.count_write(pending.wait()?);
            let mut books = self.books.lock();
            (books.label_copy, books.label_generations[copy]) = (copy, generation);
            Ok(())
        }
    }

    /// A call that fails if the label has gone back in time. Copying an old disk over this one
    /// leaves every file open and every checksum right, so only the label tells.
    pub fn label_check(&self) -> impl FnOnce(&dyn Drive) -> io::Result<()> + use<> {
        let [first, second] = self.books.lock().label_generations;
        move |drive| match Label::read(drive) {
            Ok(Found::Label(label, _)) if label.pool.generation < first.min(second) => {
                Err(io::Error::other("an old copy was written over its files"))
            }
            _ => Ok(()),
        }
    }

    /// After a reconnection, a write that was given up on may have landed after all.
    pub fn found_label_in(&self, copy: usize) {
        let mut books = self.books.lock();
        (books.label_copy, books.map_end) = (copy, 0);
    }

    /// Removes every file but the map, which is what still marks the directory as this pool's, and
    /// takes the lock on an empty label.
    pub fn wipe(&self) -> Pending<'_, ()> {
        self.port.submit(|drive| {
            // A disk that is still being filled has no label to tell by, but holds the lock.
            match drive.lock() {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    return Err(io::Error::other("it is in use as another disk"));
                }
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                other => other?,
            }
            let files = drive.list()?.files.into_iter().map(|(file, _)| file);
            files
                .filter(|file| *file != FileId::Map)
                .try_for_each(|file| drive.remove(file))?;
            drive.truncate(FileId::Label, 0)?;
            drive.allocate(FileId::Label, 0..label::FILE_BYTES)?;
            drive.lock()
        })
    }

    /// Undoes the formatting of a disk that never became part of a pool.
    pub fn erase(&self) {
        let erasing = self.port.submit(|drive| {
            drive
                .list()?
                .files
                .into_iter()
                .try_for_each(|(file, _)| drive.remove(file))
        });
        drop(erasing.wait());
        self.port.close();
    }

    pub fn map_end(&self) -> u64 {
        self.books.lock().map_end
    }

    pub fn set_map_end(&self, end: u64) {
        self.books.lock().map_end = end;
    }

    pub fn write_map(
        &self,
        offset: u64,
        checkpoint: CommitNo,
        runs: &[map::Run],
    ) -> impl FnOnce() -> io::Result<()> + use<'_> {
        let record = map::encode(self.identity.pool_id, offset, checkpoint, runs);
        let bytes = record.len();
        let pending = self
            .port
            .submit(move |drive| map::write(drive, offset, &record));
        move || {
            pending.wait()?;
            self.port.counters.count_write(bytes);
            self.set_map_end(offset + bytes as u64);
            Ok(())
        }
    }

    /// A process that was killed may have left writes that read back and are not yet durable.
    pub fn sync_books(&self) -> Pending<'_, ()> {
        let files = [FileId::Label, FileId::Map, FileId::Journal];
        self.port
            .submit(move |drive| files.into_iter().try_for_each(|it| port::sync(drive, it)))
    }

    /// Waits, since the whole file is in `buffer` meanwhile. One buffer can serve every disk: fresh
    /// memory costs more than the reading. A read error fails the disk.
    pub fn read_journal(&self, key: u64, buffer: &mut Vec<u8>) -> Vec<Record> {
        let (slot, lent) = (self.identity.slot, std::mem::take(buffer));
        let scan = move |drive: &dyn Drive| {
            let bytes = read_file_into(drive, FileId::Journal, lent)?;
            Ok((journal::scan(&bytes, key, slot), bytes))
        };
        let ((records, end), bytes) = self.port.submit(scan).wait().unwrap_or_default();
        *buffer = bytes;
        // The records may yet be needed, so nothing must be appended over them.
        self.seek_journal(end.next_multiple_of(BLOCK_BYTES as u64));
        records
    }

    pub fn journal_end(&self) -> u64 {
        self.books.lock().journal_end
    }

    /// Sets where the next record goes. It may replace only void records, or its own torn self.
    pub fn seek_journal(&self, offset: u64) {
        self.books.lock().journal_end = offset;
    }

    /// Appends and syncs the record, if there is one, and then checks the disk by its path.
    pub fn commit(
        &self,
        record: Option<(JournalHead, Vec<Block>)>,
    ) -> impl FnOnce() -> io::Result<()> {
        let offset = self.journal_end();
        let bytes = record
            .as_ref()
            .map_or(0, |(head, payload)| head.record_bytes(payload.len()));
        let pending = self
            .port
            .submit(move |drive| -> io::Result<(Presence, u64)> {
                let Some((head, payload)) = record else {
                    return Ok((drive.presence()?, 1));
                };
                let lengths = (0..head.bytes)
                    .step_by(BLOCK_BYTES)
                    .map(|at| (head.bytes - at).min(BLOCK_BYTES));
                let head = head
                    .blocks
                    .iter()
                    .zip(lengths)
                    .map(|(block, bytes)| &block[..bytes]);
                let slices = head
                    .chain(payload.iter().map(|block| &block[..]))
                    .map(IoSlice::new);
                drive.write(FileId::Journal, offset, &slices.collect::<Vec<_>>())?;
                port::sync(drive, FileId::Journal)?;
                Ok((drive.presence()?, drive.sector_bytes()))
            });
        let watch_end = Instant::now() + WATCH;
        move || {
            let (presence, sector_bytes) = pending.wait_awake_until(watch_end)?;
            self.port.accept(presence);
            if bytes > 0 {
                self.port.counters.count_write(bytes as usize);
                self.books.lock().journal_end = (offset + bytes).next_multiple_of(sector_bytes);
            }
            Ok(())
        }
    }
}
