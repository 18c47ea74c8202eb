//! The label: which pool and slot a disk belongs to, and the pool's state as the disk last saw it.
//!
//! The file has two copies, written in turn, so a torn write leaves the other.

use std::ffi::OsStr;
use std::io::{self, IoSlice, IoSliceMut};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use super::wire::{Magic, Reader, Writer};
use super::{CommitNo, Drive, FileId, Stripe, port};

const MAGIC: Magic = *b"ZIGZAGFS";
pub const FORMAT_VERSION: u32 = 1;
const COPY_BYTES: usize = 16 << 10;
pub const FILE_BYTES: u64 = 2 * COPY_BYTES as u64;
/// Longer paths are not recorded; they are only hints for messages.
const MAX_PATH_BYTES: usize = 255;
/// A segment of the smallest columns has this many.
const MAX_SEGMENT_STRIPES: u32 = 1 << 16;
pub const MAX_SESSIONS: usize = 32;
pub const MAX_DAMAGED_RUNS: usize = 128;
pub const MAX_SUSPECT_RUNS: usize = 32;

#[derive(Clone, Debug, Default, Eq, PartialEq)]
pub struct Shape {
    pub code: String,
    /// Catches a build whose coefficients differ from those that wrote the pool.
    pub code_fingerprint: u32,
    pub data: u32,
    pub parity: u32,
    pub rows: u32,
    pub sub_symbol_blocks: u32,
    pub segment_stripes: u32,
    pub rotate: bool,
}

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Standing {
    Active,
    /// Takes no part, and has all changes up to `since`. A `destroyed` disk was seen deleted.
    Out {
        since: CommitNo,
        destroyed: bool,
    },
    /// Lacks the stripes from `cursor` on that changed after `since` and were born by `joined`.
    Rebuilding {
        since: CommitNo,
        joined: CommitNo,
        cursor: Stripe,
    },
}

#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Member {
    pub disk_id: u64,
    pub standing: Standing,
    pub filesystem_id: u64,
    pub checksum_errors: u64,
    pub path: PathBuf,
}

/// One opening for writing. A list of them is a history that a copy of the pool cannot share.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Session {
    pub id: u64,
    pub first: CommitNo,
}

#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub struct RebuildRecord {
    /// A bit for each slot; none if no rebuild has ended.
    pub slots: u64,
    pub rebuilt_bytes: u64,
    pub read_bytes: u64,
    pub rs_read_bytes: u64,
    pub micros: u64,
}

/// What the pool remembers about its upkeep.
#[derive(Clone, Debug, Default, Eq, PartialEq)]
pub struct Upkeep {
    pub created_unix: u64,
    /// Zero if no scrub has ended.
    pub scrubbed_unix: u64,
    /// Where an unfinished scrub goes on; zero if there is none.
    pub scrub_cursor: Stripe,
    pub last_rebuild: RebuildRecord,
    /// Block addresses.
    pub damaged: Vec<Range<u64>>,
    /// Runs that cover the stripes known to need mending, and perhaps others.
    pub suspects: Vec<Range<u64>>,
}

/// The part of a label that is the same on every disk.
#[derive(Clone, Debug, Default, Eq, PartialEq)]
pub struct PoolState {
    pub pool_id: u128,
    pub shape: Shape,
    /// Counts label writes.
    pub generation: u64,
    /// Every member that is not out had a label of this generation. One with less is an old copy.
    pub settled: u64,
    /// Commits up to this one are in place.
    pub checkpoint: CommitNo,
    /// Drawn anew at each checkpoint. Journal records with another key are void.
    pub journal_key: u64,
    /// The pool was closed, so there is nothing to recover.
    pub is_clean: bool,
    pub sessions: Vec<Session>,
    pub members: Vec<Member>,
    pub upkeep: Upkeep,
}

#[derive(Clone, Debug, Default, Eq, PartialEq)]
pub struct Label {
    pub slot: usize,
    pub disk_id: u64,
    /// This disk holds every change up to this commit.
    pub complete: CommitNo,
    pub pool: PoolState,
}

#[derive(Clone, Debug, Eq, PartialEq)]
pub enum Found {
    /// The newer label, and which copy holds it.
    Label(Box<Label>, usize),
    UnknownVersion(u32),
    Nothing,
}

impl Standing {
    fn put(self, out: &mut Writer) {
        let (kind, since, joined, cursor) = match self {
            Self::Active => (0, 0, 0, 0),
            Self::Out { since, destroyed } => (1 + u8::from(destroyed), since.0, 0, 0),
            Self::Rebuilding {
                since,
                joined,
                cursor,
            } => (3, since.0, joined.0, cursor.0),
        };
        out.u8(kind).u64(since).u64(joined).u64(cursor);
    }

    fn get(from: &mut Reader) -> Option<Self> {
        let kind = from.u8()?;
        let (since, joined) = (CommitNo(from.number()?), CommitNo(from.number()?));
        let cursor = Stripe(from.number()?);
        match kind {
            0 => Some(Self::Active),
            1 | 2 => Some(Self::Out {
                since,
                destroyed: kind == 2,
            }),
            3 => Some(Self::Rebuilding {
                since,
                joined,
                cursor,
            }),
            _ => None,
        }
    }
}

impl Shape {
    fn put(&self, out: &mut Writer) {
        out.bytes(self.code.as_bytes()).u32(self.code_fingerprint);
        out.u32(self.data).u32(self.parity).u32(self.rows);
        out.u32(self.sub_symbol_blocks)
            .u32(self.segment_stripes)
            .u8(self.rotate.into());
    }

    fn get(from: &mut Reader) -> Option<Self> {
        Some(Self {
            code: str::from_utf8(from.bytes()?).ok()?.to_owned(),
            code_fingerprint: from.u32()?,
            data: from.u32()?,
            parity: from.u32()?,
            rows: from.u32()?,
            sub_symbol_blocks: from.u32()?,
            segment_stripes: from.u32()?,
            rotate: from.u8()? != 0,
        })
    }
}

impl Member {
    fn put(out: &mut Writer, member: &Self) {
        member.standing.put(out.u64(member.disk_id));
        let path = member.path.as_os_str().as_bytes();
        out.u64(member.filesystem_id).u64(member.checksum_errors);
        out.bytes(if path.len() <= MAX_PATH_BYTES {
            path
        } else {
            &[]
        });
    }

    fn get(from: &mut Reader) -> Option<Self> {
        Some(Self {
            disk_id: from.u64()?,
            standing: Standing::get(from)?,
            filesystem_id: from.u64()?,
            checksum_errors: from.number()?,
            path: OsStr::from_bytes(from.bytes()?).into(),
        })
    }
}

impl Upkeep {
    fn put(&self, out: &mut Writer) {
        out.u64(self.created_unix)
            .u64(self.scrubbed_unix)
            .u64(self.scrub_cursor.0);
        let rebuild = &self.last_rebuild;
        out.u64(rebuild.slots)
            .u64(rebuild.rebuilt_bytes)
            .u64(rebuild.read_bytes);
        out.u64(rebuild.rs_read_bytes).u64(rebuild.micros);
        for runs in [&self.damaged, &self.suspects] {
            out.list(runs, |out, run| {
                out.u64(run.start).u64(run.end);
            });
        }
    }

    fn get(from: &mut Reader) -> Option<Self> {
        let runs = |from: &mut Reader, most: usize| {
            let runs = from.list(|from| Some(from.number()?..from.number()?))?;
            (runs.len() <= most).then_some(runs)
        };
        Some(Self {
            created_unix: from.number()?,
            scrubbed_unix: from.number()?,
            scrub_cursor: Stripe(from.number()?),
            last_rebuild: RebuildRecord {
                slots: from.u64()?,
                rebuilt_bytes: from.u64()?,
                read_bytes: from.u64()?,
                rs_read_bytes: from.u64()?,
                micros: from.u64()?,
            },
            damaged: runs(from, MAX_DAMAGED_RUNS)?,
            suspects: runs(from, MAX_SUSPECT_RUNS)?,
        })
    }
}

impl Label {
    pub fn encode(&self) -> Vec<u8> {
        let pool = &self.pool;
        let mut out = Writer::new(MAGIC);
        out.u32(FORMAT_VERSION).u128(pool.pool_id);
        out.u32(self.slot as u32)
            .u64(self.disk_id)
            .u64(self.complete.0);
        pool.shape.put(&mut out);
        out.u64(pool.generation)
            .u64(pool.settled)
            .u64(pool.checkpoint.0);
        out.u64(pool.journal_key).u8(pool.is_clean.into());
        out.list(&pool.sessions, |out, session| {
            out.u64(session.id).u64(session.first.0);
        });
        pool.upkeep.put(out.list(&pool.members, Member::put));
        out.finish()
    }

    fn get(from: &mut Reader) -> Option<Self> {
        let pool_id = from.u128()?;
        let label = Self {
            slot: from.u32()? as usize,
            disk_id: from.u64()?,
            complete: CommitNo(from.number()?),
            pool: PoolState {
                pool_id,
                shape: Shape::get(from)?,
                generation: from.number()?,
                settled: from.number()?,
                checkpoint: CommitNo(from.number()?),
                journal_key: from.u64()?,
                is_clean: from.u8()? != 0,
                sessions: from.list(|from| {
                    Some(Session {
                        id: from.u64()?,
                        first: CommitNo(from.number()?),
                    })
                })?,
                members: from.list(Member::get)?,
                upkeep: Upkeep::get(from)?,
            },
        };
        let PoolState { shape, members, .. } = &label.pool;
        let disks = u64::from(shape.data) + u64::from(shape.parity);
        let is_bounded = label.pool.sessions.len() <= MAX_SESSIONS
            && shape.segment_stripes <= MAX_SEGMENT_STRIPES;
        (is_bounded && members.len() as u64 == disks && label.slot < members.len()).then_some(label)
    }

    pub fn decode(bytes: &[u8], copy: usize) -> Found {
        let Some((mut body, _)) = Reader::frame(MAGIC, bytes) else {
            return Found::Nothing;
        };
        match body.u32() {
            Some(FORMAT_VERSION) => {
                Self::get(&mut body).map_or(Found::Nothing, |it| Found::Label(Box::new(it), copy))
            }
            Some(version) => Found::UnknownVersion(version),
            None => Found::Nothing,
        }
    }

    /// Fails only if no copy can be read at all.
    pub fn read(drive: &dyn Drive) -> io::Result<Found> {
        let read_copy = |copy: usize| {
            let mut bytes = vec![0; COPY_BYTES];
            let offset = (copy * COPY_BYTES) as u64;
            drive.read(FileId::Label, offset, &mut [IoSliceMut::new(&mut bytes)])?;
            Ok(Self::decode(&bytes, copy))
        };
        let rank = |found: &io::Result<Found>| match found {
            Ok(Found::Nothing) => (0, 0),
            Err(_) => (1, 0),
            Ok(Found::Label(label, _)) => (2, label.pool.generation),
            Ok(Found::UnknownVersion(_)) => (3, 0),
        };
        std::cmp::max_by_key(read_copy(0), read_copy(1), rank)
    }

    /// Durable on return. Gives the bytes written.
    pub fn write(&self, drive: &dyn Drive, copy: usize) -> io::Result<usize> {
        let bytes = self.encode();
        assert!(
            bytes.len() <= COPY_BYTES,
            "every list in a label is bounded"
        );
        drive.write(
            FileId::Label,
            (copy * COPY_BYTES) as u64,
            &[IoSlice::new(&bytes)],
        )?;
        port::sync(drive, FileId::Label)?;
        Ok(bytes.len())
    }
}
