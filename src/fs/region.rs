//! The start of the volume, as the file in which the database lives.
//!
//! Block 0 holds the format's name and the file's length; the file follows. The volume keeps
//! writes in order, so the database's syncs need do nothing: the filesystem flushes once, after
//! the commit.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::RwLock;
use redb::BackendError;

use super::wire::{Reader, well_formed};
use super::{BLOCK, Error, Result};
use crate::array::{self, BLOCK_BYTES, BlockAddr, Class, Volume};

const MAGIC: [u8; 8] = *b"zigzagns";
const VERSION: u32 = 1;
const HEADER: BlockAddr = BlockAddr(0);
const FILE: BlockAddr = BlockAddr(1);
/// 256 GiB.
const REGION_BLOCKS: u64 = 1 << 26;
const LENGTH_MAX: u64 = (REGION_BLOCKS - FILE.0) * BLOCK;

type Block = [u8; BLOCK_BYTES];

/// The first address above the region.
pub fn data_start(stripe_blocks: u64) -> BlockAddr {
    BlockAddr(REGION_BLOCKS.next_multiple_of(stripe_blocks))
}

/// Clones share one file.
#[derive(Clone)]
pub struct Region(Arc<RwLock<File>>);

struct File {
    volume: Arc<dyn Volume>,
    length: u64,
    /// If present, takes the writes in place of the volume.
    shadow: Option<BTreeMap<BlockAddr, Box<Block>>>,
    fenced: bool,
}

impl Region {
    pub fn empty(volume: Arc<dyn Volume>) -> Self {
        Self::new(volume, 0, false)
    }

    /// With `read_only`, writes succeed and stay in memory: the database repairs itself on opening.
    pub fn open(volume: Arc<dyn Volume>, read_only: bool) -> Result<Self> {
        let mut header = [0; BLOCK_BYTES];
        volume.read(HEADER, &mut header)?;
        Ok(Self::new(volume, decode_header(&header)?, read_only))
    }

    fn new(volume: Arc<dyn Volume>, length: u64, read_only: bool) -> Self {
        let shadow = read_only.then(BTreeMap::new);
        Self(Arc::new(RwLock::new(File {
            volume,
            length,
            shadow,
            fenced: false,
        })))
    }

    pub fn is_shadowed(&self) -> bool {
        self.0.read().shadow.is_some()
    }

    /// Waits for the calls under way and fails all later ones, so that a successor can take over.
    pub fn fence(&self) {
        self.0.write().fenced = true;
    }

    /// Runs a call that the database makes.
    fn serve<T>(fenced: bool, call: impl FnOnce() -> Result<T>) -> Result<T, BackendError> {
        let outcome = if fenced {
            Err(Error::Database("it is being reopened".into()))
        } else {
            call()
        };
        outcome.map_err(|error| BackendError::Other(Box::new(error)))
    }
}

pub fn decode_header(header: &[u8]) -> Result<u64> {
    let mut reader = Reader(header);
    if reader.array()? != MAGIC {
        return Err(Error::Unformatted);
    }
    let version = u32::from_be_bytes(reader.array()?);
    if version != VERSION {
        return Err(Error::Version(version));
    }
    let length = u64::from_be_bytes(reader.array()?);
    // Given an empty file, the database would start afresh without a word.
    well_formed((1..=LENGTH_MAX).contains(&length)).map(|()| length)
}

/// Splits bytes of the file into whole blocks and parts of one block: the address of each piece,
/// its offset in the block, and its place among the bytes.
fn pieces(offset: u64, bytes: usize) -> impl Iterator<Item = (BlockAddr, usize, Range<usize>)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let position = offset + done as u64;
        let (skip, left) = ((position % BLOCK) as usize, bytes - done);
        let start = done;
        done += match skip {
            0 if left >= BLOCK_BYTES => left - left % BLOCK_BYTES,
            _ => left.min(BLOCK_BYTES - skip),
        };
        (left > 0).then_some((FILE + position / BLOCK, skip, start..done))
    })
}

impl File {
    fn read_blocks(&self, at: BlockAddr, out: &mut [u8]) -> Result<()> {
        let Some(shadow) = &self.shadow else {
            return Ok(self.volume.read(at, out)?);
        };
        for (index, block) in (0..).zip(out.chunks_mut(BLOCK_BYTES)) {
            match shadow.get(&(at + index)) {
                Some(kept) => block.copy_from_slice(&kept[..]),
                None => self.volume.read(at + index, block)?,
            }
        }
        Ok(())
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        well_formed(offset.saturating_add(out.len() as u64) <= self.length)?;
        for (at, skip, place) in pieces(offset, out.len()) {
            let out = &mut out[place];
            if out.len() >= BLOCK_BYTES {
                self.read_blocks(at, out)?;
            } else {
                let mut block = [0; BLOCK_BYTES];
                self.read_blocks(at, &mut block)?;
                out.copy_from_slice(&block[skip..][..out.len()]);
            }
        }
        Ok(())
    }

    /// Turns a write of bytes into writes of whole blocks, and hands those to `sink`.
    fn write(
        &self,
        offset: u64,
        data: &[u8],
        mut sink: impl FnMut(BlockAddr, &[u8]) -> array::Result<()>,
    ) -> Result<()> {
        well_formed(offset.saturating_add(data.len() as u64) <= self.length)?;
        for (at, skip, place) in pieces(offset, data.len()) {
            let data = &data[place];
            if data.len() >= BLOCK_BYTES {
                sink(at, data)?;
            } else {
                let mut block = [0; BLOCK_BYTES];
                self.read_blocks(at, &mut block)?;
                block[skip..][..data.len()].copy_from_slice(data);
                sink(at, &block)?;
            }
        }
        Ok(())
    }

    fn write_shadow(&mut self, offset: u64, data: &[u8]) -> Result<()> {
        let mut written = Vec::new();
        self.write(offset, data, |at, blocks| {
            let blocks = blocks.as_chunks().0.iter().map(|block| Box::new(*block));
            written.extend((at.0..).map(BlockAddr).zip(blocks));
            Ok(())
        })?;
        self.shadow.get_or_insert_default().extend(written);
        Ok(())
    }

    fn set_length(&mut self, length: u64) -> Result<()> {
        if length > LENGTH_MAX {
            return Err(array::Error::NoSpace.into());
        }
        well_formed(length.is_multiple_of(BLOCK))?;
        if self.shadow.is_some() {
            self.length = length;
            return Ok(());
        }
        let (old_end, new_end) = (FILE + self.length / BLOCK, FILE + length / BLOCK);
        if new_end > old_end {
            self.discard(old_end..new_end)?;
            self.clear(old_end..new_end.min(self.stripe_boundary_from(old_end)))?;
        }
        let fields = [&MAGIC[..], &VERSION.to_be_bytes(), &length.to_be_bytes()].concat();
        let mut header = [0; BLOCK_BYTES];
        header[..fields.len()].copy_from_slice(&fields);
        self.volume.write(HEADER, &header, Class::Metadata)?;
        self.length = length;
        self.discard(new_end..old_end)
    }

    fn stripe_boundary_from(&self, at: BlockAddr) -> BlockAddr {
        BlockAddr(at.0.next_multiple_of(self.volume.stripe_blocks()))
    }

    /// Gives back the stripes that start inside `blocks`.
    fn discard(&self, blocks: Range<BlockAddr>) -> Result<()> {
        let stripes =
            self.stripe_boundary_from(blocks.start)..self.stripe_boundary_from(blocks.end);
        if !stripes.is_empty() {
            self.volume.discard(stripes)?;
        }
        Ok(())
    }

    /// Zeroes what a longer file left in `blocks`, without starting a stripe that is unused.
    fn clear(&self, blocks: Range<BlockAddr>) -> Result<()> {
        const STEP_BLOCKS: u64 = 64;
        let mut buffer = vec![0; STEP_BLOCKS as usize * BLOCK_BYTES];
        for start in (blocks.start.0..blocks.end.0).step_by(STEP_BLOCKS as usize) {
            let part = &mut buffer[..((blocks.end.0 - start).min(STEP_BLOCKS) * BLOCK) as usize];
            match self.volume.read(BlockAddr(start), part) {
                Ok(())
                    if part
                        .as_chunks()
                        .0
                        .iter()
                        .all(|block| *block == [0; BLOCK_BYTES]) =>
                {
                    continue;
                }
                Ok(()) | Err(array::Error::Damaged(_)) => part.fill(0),
                Err(other) => return Err(other.into()),
            }
            self.volume.write(BlockAddr(start), part, Class::Metadata)?;
        }
        Ok(())
    }
}

impl redb::StorageBackend for Region {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.read().length)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let file = self.0.read();
        Self::serve(file.fenced, || file.read(offset, out))
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        let mut file = self.0.write();
        Self::serve(file.fenced, || file.set_length(length))
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        let file = self.0.read();
        if file.shadow.is_some() {
            drop(file);
            let mut file = self.0.write();
            return Self::serve(file.fenced, || file.write_shadow(offset, data));
        }
        let sink = |at, blocks: &[u8]| file.volume.write(at, blocks, Class::Metadata);
        Self::serve(file.fenced, || file.write(offset, data, sink))
    }
}

impl fmt::Debug for Region {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("Region")
    }
}
