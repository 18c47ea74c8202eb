//! Reading checksums ahead of a sweep. Left to each stripe, they cost a hard disk two seeks for
//! every column: to the file of checksums, and back to the segment.

use super::transfer::{self, Transfer};
use super::{Disk, Stripe, checksum};

/// Caches the checksums of these stripes, in one read for each run of them on each disk. What
/// cannot be read here is left for the stripe's own read to judge.
pub fn load_sums(disks: &[&Disk], stripes: &[Stripe]) {
    let (mut runs, mut reads) = (Vec::new(), Vec::new());
    for &disk in disks {
        let (segments, cache) = (disk.segments, disk.sums.lock());
        let mut missing = stripes.to_vec();
        missing.retain(|&stripe| cache.get(stripe).is_none());
        let adjoin = |a: &Stripe, b: &Stripe| {
            a.0 + 1 == b.0 && !b.0.is_multiple_of(segments.segment_stripes)
        };
        for run in missing.chunk_by(adjoin).filter(|run| run.len() > 1) {
            let (file, offset) = segments.sums_at(run[0]);
            let bytes = run.len() * segments.sums_bytes() as usize;
            reads.push((&disk.port, Transfer::read(file, offset, bytes)));
            runs.push((disk, run.to_vec(), cache.version()));
        }
    }
    for ((disk, run, version), read) in runs.into_iter().zip(transfer::run_all(reads)) {
        let bytes = read.map(|read| read.contents()).unwrap_or_default();
        let columns = bytes.chunks_exact(disk.segments.sums_bytes() as usize);
        for (stripe, column) in run.into_iter().zip(columns) {
            let sums = checksum::decode(column, disk.segments.column_blocks as usize);
            disk.sums.lock().loaded(stripe, sums, version);
        }
    }
}
