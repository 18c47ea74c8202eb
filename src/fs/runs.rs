//! A set of block addresses, kept as runs that neither touch nor overlap.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::array::BlockAddr;

pub type Run = Range<BlockAddr>;

#[derive(Clone, Debug, Default, Eq, PartialEq)]
pub struct Runs {
    start_by_end: BTreeMap<BlockAddr, BlockAddr>,
    blocks: u64,
}

impl Runs {
    pub fn blocks(&self) -> u64 {
        self.blocks
    }

    pub fn is_empty(&self) -> bool {
        self.blocks == 0
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = Run> {
        self.start_by_end.iter().map(|(&end, &start)| start..end)
    }

    /// The run that holds `at`, if any, and those after it.
    pub fn onwards(&self, at: BlockAddr) -> impl Iterator<Item = Run> {
        self.start_by_end
            .range(at + 1..)
            .map(|(&end, &start)| start..end)
    }

    pub fn containing(&self, at: BlockAddr) -> Option<Run> {
        self.onwards(at).next().filter(|run| run.start <= at)
    }

    /// The parts of the set that lie inside `bounds`.
    pub fn within(&self, bounds: Run) -> impl Iterator<Item = Run> {
        self.onwards(bounds.start)
            .map(move |run| run.start.max(bounds.start)..run.end.min(bounds.end))
            .take_while(|part| !part.is_empty())
    }

    pub fn insert(&mut self, mut run: Run) {
        if run.is_empty() {
            return;
        }
        while let Some((&end, &start)) = self.start_by_end.range(run.start..).next()
            && start <= run.end
        {
            self.unlink(start..end);
            run = run.start.min(start)..run.end.max(end);
        }
        self.link(run);
    }

    pub fn remove(&mut self, gone: Run) {
        while !gone.is_empty()
            && let Some((&end, &start)) = self.start_by_end.range(gone.start + 1..).next()
            && start < gone.end
        {
            self.unlink(start..end);
            self.link(start..gone.start);
            self.link(gone.end..end);
        }
    }

    fn link(&mut self, run: Run) {
        if !run.is_empty() {
            self.blocks += run.end - run.start;
            self.start_by_end.insert(run.end, run.start);
        }
    }

    fn unlink(&mut self, run: Run) {
        self.blocks -= run.end - run.start;
        self.start_by_end.remove(&run.end);
    }
}

impl Extend<Run> for Runs {
    fn extend<I: IntoIterator<Item = Run>>(&mut self, runs: I) {
        runs.into_iter().for_each(|run| self.insert(run));
    }
}

impl FromIterator<Run> for Runs {
    fn from_iter<I: IntoIterator<Item = Run>>(runs: I) -> Self {
        let mut set = Self::default();
        set.extend(runs);
        set
    }
}
