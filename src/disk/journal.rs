//! Journal records: a manifest of a whole commit, then this disk's own new blocks.
//!
//! Every participant gets the same manifest, so one surviving record names each block of the
//! commit, with the checksum that tells whether it has been recovered rightly.

use std::ops::Range;

use super::wire::{Magic, Reader, Writer};
use super::{BLOCK_BYTES, Block, CommitNo, Place, Stripe, Sum};

const MAGIC: Magic = *b"ZZFS-LOG";
/// What a manifest spends on each block, and at most on each stripe born or freed.
pub const ENTRY_BYTES: u64 = 17;
/// Bounds the work that one run can cause its reader.
const MAX_RUN_STRIPES: u64 = 1024;

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Entry {
    pub slot: usize,
    pub place: Place,
    /// [`Sum::NONE`] marks the block as bad, and has no payload.
    pub sum: Sum,
}

/// A commit takes effect in the order of these fields.
#[derive(Clone, Debug, Default, Eq, PartialEq)]
pub struct Manifest {
    pub number: CommitNo,
    pub born: Vec<Stripe>,
    pub entries: Vec<Entry>,
    pub freed: Vec<Stripe>,
}

pub struct Record {
    pub offset: u64,
    pub manifest: Manifest,
    /// The payload of the slot's entries in order, not yet verified. The file may end early.
    pub blocks: Vec<Block>,
}

/// Sorted stripes as runs of at most `longest`.
pub fn runs(stripes: impl IntoIterator<Item = Stripe>, longest: u64) -> Vec<Range<u64>> {
    let mut runs: Vec<Range<u64>> = Vec::new();
    for Stripe(stripe) in stripes {
        match runs.last_mut() {
            Some(run) if run.end == stripe && run.end - run.start < longest => run.end += 1,
            _ => runs.push(stripe..stripe + 1),
        }
    }
    runs
}

fn put_stripes(out: &mut Writer, stripes: &[Stripe]) {
    out.list(
        &runs(stripes.iter().copied(), MAX_RUN_STRIPES),
        |out, run| {
            out.u64(run.start).u32((run.end - run.start) as u32);
        },
    );
}

fn get_stripes(from: &mut Reader) -> Option<Vec<Stripe>> {
    let runs = from.list(|from| {
        let (first, stripes) = (from.stripe()?, u64::from(from.u32()?));
        (stripes <= MAX_RUN_STRIPES).then_some(first..first + stripes)
    })?;
    Some(runs.into_iter().flatten().map(Stripe).collect())
}

impl Manifest {
    /// The entries whose blocks follow the manifest on that slot's disk.
    pub fn payload_of(&self, slot: usize) -> impl Iterator<Item = &Entry> {
        self.entries
            .iter()
            .filter(move |entry| entry.slot == slot && entry.sum != Sum::NONE)
    }

    /// Whether that slot's disk gets a record. Births and frees concern every disk.
    pub fn concerns(&self, slot: usize) -> bool {
        !self.born.is_empty()
            || !self.freed.is_empty()
            || self.entries.iter().any(|entry| entry.slot == slot)
    }

    pub fn encode(&self, key: u64) -> Vec<u8> {
        let mut out = Writer::new(MAGIC);
        put_stripes(out.u64(key).u64(self.number.0), &self.born);
        out.list(&self.entries, |out, Entry { slot, place, sum }| {
            out.u8(*slot as u8)
                .u64(place.stripe.0)
                .u32(place.index)
                .u32(sum.0);
        });
        put_stripes(&mut out, &self.freed);
        out.finish()
    }

    fn decode(bytes: &[u8], key: u64) -> Option<(Self, usize)> {
        let (mut body, frame_bytes) = Reader::frame(MAGIC, bytes)?;
        body.u64().filter(|&found| found == key)?;
        let manifest = Self {
            number: CommitNo(body.number()?),
            born: get_stripes(&mut body)?,
            entries: body.list(|from| {
                Some(Entry {
                    slot: from.u8()?.into(),
                    place: Place {
                        stripe: Stripe(from.stripe()?),
                        index: from.u32()?,
                    },
                    sum: Sum(from.u32()?),
                })
            })?,
            freed: get_stripes(&mut body)?,
        };
        Some((manifest, frame_bytes))
    }
}

/// The records that carry this key, and where the last of them ends.
///
/// The search goes on past anything that is not a record, so rot in one costs only that one. The
/// key is random, which keeps a user's data from passing for a manifest.
pub fn scan(bytes: &[u8], key: u64, slot: usize) -> (Vec<Record>, u64) {
    let (mut records, mut at, mut end) = (Vec::new(), 0, 0);
    while at < bytes.len() {
        let Some((manifest, frame_bytes)) = Manifest::decode(&bytes[at..], key) else {
            at += 512;
            continue;
        };
        let start = at + frame_bytes;
        let stop = start + manifest.payload_of(slot).count() * BLOCK_BYTES;
        let blocks = Block::copy_of(&bytes[start.min(bytes.len())..stop.min(bytes.len())]);
        records.push(Record {
            offset: at as u64,
            manifest,
            blocks,
        });
        end = end.max(stop);
        // Not `stop`: a record that was cut short may have been written over by a later one.
        at += 512;
    }
    (records, end as u64)
}
