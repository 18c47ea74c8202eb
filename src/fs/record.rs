//! The keys and values of the namespace, as `docs/format-namespace.md` gives them.
//!
//! A key starts with an inode number, so all that is known of a file lies together. Number 0
//! holds what belongs to the whole filesystem.

use std::ops::Range;

use super::extents::Extent;
use super::inode::SIZE_MAX;
use super::wire::{Reader, Writer, well_formed};
use super::{BLOCK, Entry, Error, Ino, Kind, Result};
use crate::array::BlockAddr;

/// A key and its value, both encoded.
pub type Record = (Vec<u8>, Vec<u8>);

/// One past the last block that a file can have.
pub const FILE_BLOCKS: u64 = SIZE_MAX.div_ceil(BLOCK);

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Key<'a> {
    Totals,
    /// A file that has no name and is still to be freed.
    Orphan(Ino),
    /// The run of blocks owned by files that ends here.
    Owned(BlockAddr),
    Inode(Ino),
    /// The file's extent that ends at this block.
    Extent(Ino, u64),
    Target(Ino),
    Xattr(Ino, &'a [u8]),
    /// A directory's entry, by name.
    Name(Ino, &'a [u8]),
    /// A directory's entry, by position. The highest sorts first.
    Position(Ino, u64),
}

impl<'a> Key<'a> {
    pub fn encode(self) -> Vec<u8> {
        let start = |ino: Ino, tag: u8| Writer::with_capacity(24).number(ino.0).number(tag);
        match self {
            Self::Totals => start(Ino(0), 0),
            Self::Orphan(ino) => start(Ino(0), 1).number(ino.0),
            Self::Owned(end) => start(Ino(0), 2).number(end.0),
            Self::Inode(ino) => start(ino, 0),
            Self::Extent(ino, end) => start(ino, 1).number(end),
            Self::Target(ino) => start(ino, 2),
            Self::Xattr(ino, name) => start(ino, 3).bytes(name),
            Self::Name(ino, name) => start(ino, 4).bytes(name),
            Self::Position(ino, position) => start(ino, 5).descending(position),
        }
        .finish()
    }

    pub fn decode(bytes: &'a [u8]) -> Result<Self> {
        let mut reader = Reader(bytes);
        let ino = Ino(reader.number()?);
        let key = match (ino.0, reader.number::<u8>()?) {
            (0, 0) => Self::Totals,
            (0, 1) => Self::Orphan(Ino(reader.number()?)),
            (0, 2) => Self::Owned(BlockAddr(reader.number()?)),
            (1.., 0) => Self::Inode(ino),
            (1.., 1) => Self::Extent(ino, reader.number()?),
            (1.., 2) => Self::Target(ino),
            (1.., 3) => return Ok(Self::Xattr(ino, reader.rest())),
            (1.., 4) => return Ok(Self::Name(ino, reader.rest())),
            (1.., 5) => Self::Position(ino, reader.descending()?),
            _ => return Err(Error::Malformed),
        };
        reader.finish().map(|()| key)
    }

    /// This key and the later ones of the same inode and sort.
    pub fn onwards(self) -> Range<Vec<u8>> {
        let start = self.encode();
        let mut after_ino = Reader(&start);
        after_ino
            .number::<u64>()
            .expect("a key starts with a number");
        let tag_at = start.len() - after_ino.rest().len();
        let mut end = start[..=tag_at].to_vec();
        end[tag_at] += 1;
        start..end
    }

    pub fn all() -> Range<Vec<u8>> {
        Vec::new()..Self::Inode(Ino(u64::MAX)).encode()
    }
}

#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub struct Totals {
    /// The highest inode number given out.
    pub last_ino: Ino,
    pub inodes: u64,
}

impl Totals {
    pub fn encode(self) -> Vec<u8> {
        Writer::default()
            .number(self.last_ino.0)
            .number(self.inodes)
            .finish()
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let mut reader = Reader(bytes);
        let (last_ino, inodes) = (Ino(reader.number()?), reader.number()?);
        well_formed(last_ino.0 < 1 << 63 && inodes <= last_ino.0)?;
        reader.finish().map(|()| Self { last_ino, inodes })
    }
}

pub fn encode_owned(run: &Range<BlockAddr>) -> Record {
    let value = Writer::default().number(run.end - run.start).finish();
    (Key::Owned(run.end).encode(), value)
}

pub fn decode_owned(key: &[u8], value: &[u8]) -> Result<Range<BlockAddr>> {
    let Key::Owned(end) = Key::decode(key)? else {
        return Err(Error::Malformed);
    };
    let mut reader = Reader(value);
    let blocks: u64 = reader.number()?;
    well_formed(end <= BlockAddr::LIMIT && (1..=end.0).contains(&blocks))?;
    reader.finish().map(|()| BlockAddr(end.0 - blocks)..end)
}

impl Extent {
    pub fn encode(&self) -> Vec<u8> {
        Writer::with_capacity(16)
            .number(self.blocks() << 1 | u64::from(!self.written))
            .number(self.at.0)
            .finish()
    }

    pub fn decode(key: &[u8], value: &[u8]) -> Result<Self> {
        let Key::Extent(_, end) = Key::decode(key)? else {
            return Err(Error::Malformed);
        };
        let mut reader = Reader(value);
        let (flagged, at): (u64, u64) = (reader.number()?, reader.number()?);
        let blocks = flagged >> 1;
        well_formed(end <= FILE_BLOCKS && (1..=end).contains(&blocks))?;
        well_formed(at.saturating_add(blocks) <= BlockAddr::LIMIT.0)?;
        reader.finish().map(|()| Self {
            start: end - blocks,
            end,
            at: BlockAddr(at),
            written: flagged & 1 == 0,
        })
    }
}

impl Entry {
    /// The value under [`Key::Name`].
    pub(super) fn encode_by_name(&self) -> Vec<u8> {
        self.encode_file().number(self.position).finish()
    }

    /// The value under [`Key::Position`].
    pub(super) fn encode_by_position(&self) -> Vec<u8> {
        self.encode_file().bytes(&self.name).finish()
    }

    fn encode_file(&self) -> Writer {
        Writer::with_capacity(24)
            .number(self.ino.0)
            .number(self.kind as u8)
    }

    /// Reads either of an entry's two records.
    pub(super) fn decode(key: Key, value: &[u8]) -> Result<Self> {
        let mut reader = Reader(value);
        let ino = Ino(reader.number()?);
        let kind = Kind::from_code(reader.number()?).ok_or(Error::Malformed)?;
        let (name, position) = match key {
            Key::Name(_, name) => {
                let position = reader.number()?;
                reader.finish()?;
                (name, position)
            }
            Key::Position(_, position) => (reader.rest(), position),
            _ => return Err(Error::Malformed),
        };
        well_formed(ino.0 != 0 && super::names::check_name(name).is_ok())?;
        Ok(Self {
            name: name.to_vec(),
            ino,
            kind,
            position,
        })
    }
}
