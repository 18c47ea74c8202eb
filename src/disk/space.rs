//! Taking space from a disk's host filesystem, and giving it back.

use std::io;
use std::ops::Range;

use super::{Disk, FileId, HostSpace, Listing, Pending, Place, Segments, Stripe};

impl Segments {
    /// The two files that hold a run of stripes within one segment, and where in each.
    fn extents(self, stripes: &Range<u64>) -> [(FileId, Range<u64>); 2] {
        let (first, count) = (Stripe(stripes.start), stripes.end - stripes.start);
        let (segment, blocks) = self.block_at(Place {
            stripe: first,
            index: 0,
        });
        let (sums, words) = self.sums_at(first);
        [
            (segment, blocks..blocks + count * self.column_bytes()),
            (sums, words..words + count * self.sums_bytes()),
        ]
    }

    /// The stripes of the segment that this one is in.
    pub fn segment_of(self, stripe: u64) -> Range<u64> {
        let first = stripe - stripe % self.segment_stripes;
        first..first + self.segment_stripes
    }

    /// Cuts a run of stripes at the segments' borders.
    pub fn split(self, stripes: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let part = move |start: u64| {
            (start < stripes.end).then(|| start..stripes.end.min(self.segment_of(start).end))
        };
        std::iter::successors(part(stripes.start), move |last| part(last.end))
    }

    /// The first stripe of each segment that has a file in the listing.
    pub fn listed(self, listing: &Listing) -> std::collections::BTreeSet<u64> {
        let first = |(file, _): &(FileId, u64)| match file {
            FileId::Segment(number) | FileId::Sums(number) => Some(number * self.segment_stripes),
            _ => None,
        };
        listing.files.iter().filter_map(first).collect()
    }

    /// Whether files of these lengths reach far enough to hold the stripe.
    pub fn holds(self, stripe: Stripe, length: impl Fn(FileId) -> u64) -> bool {
        let extents = self.extents(&(stripe.0..stripe.0 + 1));
        extents
            .into_iter()
            .all(|(file, bytes)| length(file) >= bytes.end)
    }
}

impl Disk {
    pub fn host_space(&self) -> Pending<'_, HostSpace> {
        self.port.submit(|drive| drive.space())
    }

    pub fn list(&self) -> Pending<'_, Listing> {
        self.port.submit(|drive| drive.list())
    }

    /// Sets aside a run of stripes within one segment, and says whether the host was able to.
    pub fn allocate(&self, stripes: &Range<u64>) -> Pending<'_, bool> {
        let [(segment, blocks), (sums, words)] = self.segments.extents(stripes);
        self.port.submit(move |drive| {
            Ok(drive.allocate(segment, blocks)? & drive.allocate(sums, words)?)
        })
    }

    /// Gives back a run of stripes within one segment. A whole segment's files are removed.
    pub fn release(&self, stripes: &Range<u64>) -> Pending<'_, ()> {
        let is_whole = *stripes == self.segments.segment_of(stripes.start);
        let [(segment, blocks), (sums, _)] = self.segments.extents(stripes);
        self.unsynced.lock().insert(segment);
        self.port.submit(move |drive| match is_whole {
            true => drive.remove(segment).and_then(|()| drive.remove(sums)),
            false => drive.punch(segment, blocks),
        })
    }

    pub fn journal_capacity(&self) -> u64 {
        self.books.lock().journal_capacity
    }

    pub fn grow_journal(&self, bytes: u64) -> impl FnOnce() -> io::Result<()> {
        let pending = self
            .port
            .submit(move |drive| drive.allocate(FileId::Journal, 0..bytes));
        move || {
            pending.wait()?;
            let mut books = self.books.lock();
            books.journal_capacity = books.journal_capacity.max(bytes);
            Ok(())
        }
    }

    /// Only while the journal holds no record that counts.
    pub fn shrink_journal(&self, bytes: u64) -> Pending<'_, ()> {
        let mut books = self.books.lock();
        books.journal_capacity = books.journal_capacity.min(bytes);
        drop(books);
        self.port
            .submit(move |drive| drive.truncate(FileId::Journal, bytes))
    }

    /// Sets the size of the file that holds space back.
    pub fn hold_reserve(&self, bytes: u64) -> Pending<'_, ()> {
        self.port.submit(move |drive| match bytes {
            0 => drive.truncate(FileId::Reserve, 0),
            _ => drive.allocate(FileId::Reserve, 0..bytes).map(drop),
        })
    }
}
