//! Writes to a local disk, gathered so that one of its workers can run many side by side.

use std::collections::VecDeque;
use std::io;

use super::transfer::{Direction, Transfer};
use super::{Pending, Port, ring};

/// How many writes a worker queues at once.
const BURST_WRITES: usize = 32;
/// How many bursts are under way, or one for each disk if that is more. Reads wait behind them.
const BURSTS: usize = 8;

pub struct Burst<'a> {
    port: &'a Port,
    indexes: Vec<usize>,
    writes: Vec<Transfer>,
}

impl<'a> Burst<'a> {
    pub fn suits(port: &Port, transfer: &Transfer) -> bool {
        transfer.direction == Direction::Write
            && ring::is_available()
            && port
                .drive()
                .is_ok_and(|it| it.descriptor(transfer.file).is_some())
    }

    pub fn add(bursts: &mut Vec<Self>, index: usize, port: &'a Port, write: Transfer) {
        match bursts.iter_mut().rfind(|it| std::ptr::eq(it.port, port)) {
            Some(burst) if burst.writes.len() < BURST_WRITES => {
                burst.indexes.push(index);
                burst.writes.push(write);
            }
            _ => bursts.push(Self {
                port,
                indexes: vec![index],
                writes: vec![write],
            }),
        }
    }

    fn start(self) -> (Vec<usize>, Pending<'a, Vec<io::Result<Transfer>>>) {
        let writes = self.writes;
        let pending = self.port.submit(|drive| {
            let finish = |outcome| match outcome {
                ring::Outcome::Done(write) => Ok(write),
                ring::Outcome::Failed(error) => Err(error),
                ring::Outcome::Retry(write) => write.run(drive),
            };
            Ok(ring::write_all(drive, writes)
                .into_iter()
                .map(finish)
                .collect())
        });
        (self.indexes, pending)
    }

    /// Puts each write's result at the index that it was added with.
    pub fn run_all(bursts: Vec<Self>, results: &mut [Option<io::Result<Transfer>>]) {
        let mut disks: Vec<_> = bursts
            .iter()
            .map(|it| std::ptr::from_ref(it.port))
            .collect();
        disks.sort_unstable();
        disks.dedup();
        let mut waiting = bursts.into_iter().map(Self::start);
        let mut started: VecDeque<_> = waiting.by_ref().take(BURSTS.max(disks.len())).collect();
        while let Some((indexes, pending)) = started.pop_front() {
            let outcomes = pending.wait_unblamed().unwrap_or_else(|error| {
                let copy = |_| Err(io::Error::new(error.kind(), error.to_string()));
                indexes.iter().map(copy).collect()
            });
            started.extend(waiting.next());
            for (index, outcome) in indexes.into_iter().zip(outcomes) {
                results[index] = Some(outcome);
            }
        }
    }
}
