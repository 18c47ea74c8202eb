//! Transfers through io_uring: many at once from one thread.
//!
//! This is only a faster route. Whatever it cannot do, or does not do in full, goes back to the
//! caller to be run as plain calls, as everything is where io_uring is not available.
//!
//! A write can block inside the call that submits it, and whatever must wait goes to kernel threads
//! that belong to the submitter. So writes are submitted by their own disk's workers, where a hang
//! touches no other disk. A caller submits only direct reads, and asks that they not wait.

use std::cell::Cell;
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use io_uring::{IoUring, opcode, squeue, types};

use super::transfer::{Direction, Transfer};
use super::worker::{PATIENCE, watch_until};
use super::{BLOCK_BYTES, Drive, Port};

const DEPTH: usize = 128;
/// How long to stay awake for the few single blocks that a small update reads.
const WATCH: Duration = Duration::from_micros(200);

static UNAVAILABLE: AtomicBool = AtomicBool::new(false);

thread_local! {
    static RING: Cell<Option<IoUring>> = const { Cell::new(None) };
}

/// All that the kernel points at while it works on a transfer.
struct Operands {
    transfer: Transfer,
    vectors: Vec<libc::iovec>,
    file: Arc<File>,
}

// SAFETY: the vectors point only into the blocks that travel with them.
unsafe impl Send for Operands {}

pub struct Request<'a> {
    index: usize,
    port: &'a Port,
    operands: Operands,
    /// Keeps the port from counting as drained.
    drive: Arc<dyn Drive>,
}

pub enum Outcome {
    Done(Transfer),
    Failed(io::Error),
    Retry(Transfer),
}

impl<'a> Request<'a> {
    /// Gives the transfer back if it must take the other route.
    pub fn new(index: usize, port: &'a Port, transfer: Transfer) -> Result<Self, Transfer> {
        let suits = transfer.direction == Direction::Read && is_available();
        let drive = port.drive().ok().filter(|_| suits);
        let Some((file, drive)) = drive.and_then(|it| Some((it.descriptor(transfer.file)?, it)))
        else {
            return Err(transfer);
        };
        Ok(Self {
            index,
            port,
            operands: Operands::new(transfer, file),
            drive,
        })
    }
}

impl Operands {
    fn new(transfer: Transfer, file: Arc<File>) -> Self {
        Self {
            transfer,
            vectors: Vec::new(),
            file,
        }
    }

    fn entry(&mut self) -> squeue::Entry {
        let (direction, offset) = (self.transfer.direction, self.transfer.offset);
        let lengths = self.transfer.lengths();
        for (block, iov_len) in self.transfer.blocks.iter_mut().zip(lengths) {
            let start = match direction {
                Direction::Read => block.bytes_mut().as_mut_ptr(),
                Direction::Write => block.as_ptr().cast_mut(),
            };
            match self.vectors.last_mut() {
                Some(last) if last.iov_base.addr() + last.iov_len == start.addr() => {
                    last.iov_len += iov_len;
                }
                _ => self.vectors.push(libc::iovec {
                    iov_base: start.cast(),
                    iov_len,
                }),
            }
        }
        let file = types::Fd(self.file.as_raw_fd());
        let (vectors, count) = (self.vectors.as_ptr(), self.vectors.len() as u32);
        match direction {
            Direction::Read => opcode::Readv::new(file, vectors, count)
                .offset(offset)
                .rw_flags(libc::RWF_NOWAIT)
                .build(),
            Direction::Write => opcode::Writev::new(file, vectors, count)
                .offset(offset)
                .build(),
        }
    }

    fn outcome(self, result: i32) -> Outcome {
        match usize::try_from(result) {
            Ok(bytes) if bytes == self.transfer.bytes => Outcome::Done(self.transfer),
            Err(_) if result == -libc::EIO => {
                Outcome::Failed(io::Error::from_raw_os_error(-result))
            }
            _ => Outcome::Retry(self.transfer),
        }
    }
}

pub fn is_available() -> bool {
    !UNAVAILABLE.load(Relaxed)
}

fn take_ring() -> Option<IoUring> {
    let ring = RING.take().or_else(|| {
        let quiet = IoUring::builder().setup_coop_taskrun().build(DEPTH as u32);
        quiet.or_else(|_| IoUring::new(DEPTH as u32)).ok()
    });
    let ring = ring.filter(|ring| ring.params().is_feature_ext_arg());
    if ring.is_none() {
        UNAVAILABLE.store(true, Relaxed);
    }
    ring
}

/// Leaves the ring, with the memory that the kernel may yet write to, to a thread that waits.
fn abandon(mut ring: IoUring, operands: Vec<(Operands, Arc<dyn Drive>)>) {
    // Leaked, not freed, if the thread cannot start or cannot wait.
    let operands = std::mem::ManuallyDrop::new(operands);
    let _ = std::thread::Builder::new().spawn(move || {
        let operands = operands;
        let mut left = operands.len();
        while left > 0 {
            match ring.submit_and_wait(1) {
                Err(error) if error.kind() != io::ErrorKind::Interrupted => return,
                _ => left -= ring.completion().count(),
            }
        }
        drop(std::mem::ManuallyDrop::into_inner(operands));
    });
}

/// The requests that the kernel has, by the number that it will answer with.
struct Flight<'a> {
    ring: IoUring,
    slots: Vec<Option<(Request<'a>, Instant)>>,
    free: Vec<usize>,
}

impl<'a> Flight<'a> {
    fn len(&self) -> usize {
        self.slots.len() - self.free.len()
    }

    fn push(&mut self, mut request: Request<'a>, now: Instant) {
        let slot = self.free.pop().unwrap_or_else(|| {
            self.slots.push(None);
            self.slots.len() - 1
        });
        let entry = request.operands.entry().user_data(slot as u64);
        self.slots[slot] = Some((request, now));
        // SAFETY: the operands stay in `slots`, or with `abandon`, until the kernel has answered.
        unsafe { self.ring.submission().push(&entry) }.expect("the queue holds DEPTH entries");
    }

    fn is_small(&self) -> bool {
        let mut requests = self.slots.iter().flatten();
        (2..=8).contains(&self.len())
            && requests.all(|(it, _)| it.operands.transfer.bytes <= BLOCK_BYTES)
    }

    fn reap(&mut self, wanted: usize, outcomes: &mut Vec<(usize, Outcome)>) {
        if self.is_small() && self.ring.submit().is_ok() {
            watch_until(Instant::now() + WATCH, || {
                self.ring.completion().len() >= wanted
            });
        }
        let patience = types::Timespec::from(PATIENCE);
        let args = types::SubmitArgs::new().timespec(&patience);
        // A timeout or an interruption shows as no answers; the deadline covers anything worse.
        let _ = self.ring.submitter().submit_with_args(wanted, &args);
        for answer in self.ring.completion() {
            let slot = answer.user_data() as usize;
            let (request, _) = self.slots[slot]
                .take()
                .expect("one answer for each request");
            outcomes.push((request.index, request.operands.outcome(answer.result())));
            self.free.push(slot);
        }
    }

    /// Fails the disks that are overdue, and says whether only failed disks are left to wait for.
    fn is_hopeless(&self) -> bool {
        let mut hopeless = self.len() > 0;
        for (request, since) in self.slots.iter().flatten() {
            if since.elapsed() > request.port.deadline {
                request.port.give_up();
            }
            hopeless &= !request.port.is_up();
        }
        hopeless
    }
}

/// Runs writes side by side, for however long they take.
pub fn write_all(drive: &dyn Drive, writes: Vec<Transfer>) -> Vec<Outcome> {
    let files: Option<Vec<_>> = writes.iter().map(|it| drive.descriptor(it.file)).collect();
    let files = files.filter(|it| (2..=DEPTH).contains(&it.len()));
    let Some((files, mut ring)) = files.and_then(|files| Some((files, take_ring()?))) else {
        return writes.into_iter().map(Outcome::Retry).collect();
    };
    let operands = |(transfer, file)| Operands::new(transfer, file);
    let mut writes: Vec<_> = writes.into_iter().zip(files).map(operands).collect();
    for (slot, write) in (0..).zip(&mut writes) {
        // SAFETY: the operands stay in `writes` until the kernel has answered for all of them.
        unsafe { ring.submission().push(&write.entry().user_data(slot)) }
            .expect("the queue holds DEPTH entries");
    }
    while ring.completion().len() < writes.len() {
        // An interruption, or a passing lack of memory. The caller's deadline covers worse.
        if ring.submit_and_wait(writes.len()).is_err() {
            std::thread::sleep(Duration::from_millis(1));
        }
    }
    let mut results = vec![0; writes.len()];
    for answer in ring.completion() {
        results[answer.user_data() as usize] = answer.result();
    }
    RING.set(Some(ring));
    let answered = writes.into_iter().zip(results);
    answered.map(|(it, result)| it.outcome(result)).collect()
}

pub fn read_all(requests: Vec<Request>) -> Vec<(usize, Outcome)> {
    let mut outcomes = Vec::with_capacity(requests.len());
    let mut requests = requests.into_iter();
    if let Some(ring) = (requests.len() > 0).then(take_ring).flatten() {
        let mut flight = Flight {
            ring,
            slots: Vec::new(),
            free: Vec::new(),
        };
        loop {
            let now = Instant::now();
            for request in requests.by_ref().take(DEPTH - flight.len()) {
                flight.push(request, now);
            }
            if flight.len() == 0 {
                RING.set(Some(flight.ring));
                break;
            }
            let wanted = if requests.len() > 0 {
                DEPTH / 4
            } else {
                flight.len()
            };
            flight.reap(wanted, &mut outcomes);
            if now.elapsed() >= PATIENCE && flight.is_hopeless() {
                let mut operands = Vec::new();
                for (request, _) in flight.slots.into_iter().flatten() {
                    outcomes.push((request.index, Outcome::Failed(request.port.give_up())));
                    operands.push((request.operands, request.drive));
                }
                abandon(flight.ring, operands);
                break;
            }
        }
    }
    outcomes.extend(requests.map(|it| (it.index, Outcome::Retry(it.operands.transfer))));
    outcomes
}
