//! The map file: which stripes are live, and when each was born and last changed.
//!
//! Every disk has the whole map, as a log. The first record is a snapshot, and each checkpoint
//! appends the stripes that changed since. A long log is replaced by a new snapshot.

use std::io::{self, IoSlice};

use super::wire::{Magic, Reader, Writer};
use super::{CommitNo, Drive, FileId, Stripe, port, read_file};

const MAGIC: Magic = *b"ZZFS-MAP";
/// Room set aside past the log's end, so that a full host does not stop checkpoints.
const SPARE_BYTES: u64 = 16 << 10;
/// Bounds what a run can make its reader allocate.
pub const MAX_RUN_STRIPES: u32 = 1024;

#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub struct Life {
    /// The commit that made the stripe live; zero if it is free. Checksums cover it, so nothing
    /// left from an earlier life of the stripe can pass for data.
    pub birth: CommitNo,
    pub changed: CommitNo,
}

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Run {
    pub first: Stripe,
    pub stripes: u32,
    pub life: Life,
}

#[derive(Clone, Debug, Default, Eq, PartialEq)]
pub struct Log {
    pub pool_id: u128,
    /// The checkpoint of the last whole record.
    pub checkpoint: CommitNo,
    /// In order: a later run overrides an earlier one.
    pub runs: Vec<Run>,
    /// Where the next record goes.
    pub end: u64,
}

/// A record that says which pool it belongs to, and at which offset.
pub fn encode(pool_id: u128, offset: u64, checkpoint: CommitNo, runs: &[Run]) -> Vec<u8> {
    let mut out = Writer::new(MAGIC);
    out.u128(pool_id).u64(offset).u64(checkpoint.0);
    out.list(runs, |out, run| {
        out.u64(run.first.0)
            .u32(run.stripes)
            .u64(run.life.birth.0)
            .u64(run.life.changed.0);
    });
    out.finish()
}

fn decode_record(bytes: &[u8], offset: u64) -> Option<Log> {
    let (mut body, frame_bytes) = Reader::frame(MAGIC, bytes.get(offset as usize..)?)?;
    let pool_id = body.u128()?;
    body.u64().filter(|&stated| stated == offset)?;
    let checkpoint = CommitNo(body.number()?);
    let runs = body.list(|from| {
        Some(Run {
            first: Stripe(from.stripe()?),
            stripes: from.u32().filter(|&stripes| stripes <= MAX_RUN_STRIPES)?,
            life: Life {
                birth: CommitNo(from.number()?),
                changed: CommitNo(from.number()?),
            },
        })
    })?;
    Some(Log {
        pool_id,
        checkpoint,
        runs,
        end: offset + frame_bytes as u64,
    })
}

/// The log up to its first bad record.
pub fn decode(bytes: &[u8]) -> Option<Log> {
    let mut log = decode_record(bytes, 0)?;
    while let Some(next) = decode_record(bytes, log.end)
        && next.pool_id == log.pool_id
        && next.checkpoint >= log.checkpoint
    {
        log.runs.extend(next.runs);
        (log.checkpoint, log.end) = (next.checkpoint, next.end);
    }
    Some(log)
}

pub fn read(drive: &dyn Drive) -> io::Result<Option<Log>> {
    Ok(decode(&read_file(drive, FileId::Map)?))
}

/// Appends a record, or with offset zero replaces the log by it. Durable on return.
pub(super) fn write(drive: &dyn Drive, offset: u64, record: &[u8]) -> io::Result<()> {
    let file = if offset == 0 {
        FileId::NewMap
    } else {
        FileId::Map
    };
    if offset == 0 {
        drive.truncate(file, 0)?;
    }
    drive.write(file, offset, &[IoSlice::new(record)])?;
    // If there is no room to spare now, the room that was set aside earlier is all the more use.
    let end = offset + record.len() as u64;
    let _ = drive.allocate(file, end..end.next_multiple_of(SPARE_BYTES) + SPARE_BYTES);
    port::sync(drive, file)?;
    if offset == 0 {
        drive.rename(file, FileId::Map)
    } else {
        Ok(())
    }
}
