//! The map in memory: the life of every live stripe.
//!
//! Absence on a disk is never proof of zeros; this map alone says what must be there.

use std::collections::{BTreeMap, BTreeSet};

use crate::disk::map::{Life, MAX_RUN_STRIPES, Run};
use crate::disk::{CommitNo, Stripe};

const CHUNK_STRIPES: u64 = 256;

#[derive(Clone, Default)]
pub struct StripeMap {
    chunks: BTreeMap<u64, Vec<Life>>,
    live: u64,
    /// Stripes that commits have changed since the last checkpoint.
    pub unlogged: BTreeSet<Stripe>,
}

fn is_live(life: &Life) -> bool {
    life.birth != CommitNo(0)
}

fn runs(lives: impl Iterator<Item = (Stripe, Life)>) -> Vec<Run> {
    let mut runs: Vec<Run> = Vec::new();
    for (stripe, life) in lives {
        match runs.last_mut() {
            Some(run)
                if run.life == life
                    && run.first.0 + u64::from(run.stripes) == stripe.0
                    && run.stripes < MAX_RUN_STRIPES =>
            {
                run.stripes += 1;
            }
            _ => runs.push(Run {
                first: stripe,
                stripes: 1,
                life,
            }),
        }
    }
    runs
}

impl StripeMap {
    pub fn from_runs(runs: &[Run]) -> Self {
        let mut map = Self::default();
        for run in runs {
            for offset in 0..u64::from(run.stripes) {
                map.set(Stripe(run.first.0 + offset), run.life);
            }
        }
        map
    }

    pub fn len(&self) -> u64 {
        self.live
    }

    pub fn get(&self, stripe: Stripe) -> Option<Life> {
        let chunk = self.chunks.get(&(stripe.0 / CHUNK_STRIPES))?;
        Some(chunk[(stripe.0 % CHUNK_STRIPES) as usize]).filter(is_live)
    }

    /// The default life frees the stripe.
    pub fn set(&mut self, stripe: Stripe, life: Life) {
        let chunk = self.chunks.entry(stripe.0 / CHUNK_STRIPES);
        let chunk = chunk.or_insert_with(|| vec![Life::default(); CHUNK_STRIPES as usize]);
        let old = std::mem::replace(&mut chunk[(stripe.0 % CHUNK_STRIPES) as usize], life);
        self.live = self.live + u64::from(is_live(&life)) - u64::from(is_live(&old));
    }

    /// As `set`, for a change that has been committed.
    pub fn commit(&mut self, stripe: Stripe, life: Life) {
        self.set(stripe, life);
        self.unlogged.insert(stripe);
    }

    /// Notes that a commit changed a live stripe.
    pub fn touch(&mut self, stripe: Stripe, number: CommitNo) {
        if let Some(life) = self.get(stripe) {
            self.commit(
                stripe,
                Life {
                    changed: life.changed.max(number),
                    ..life
                },
            );
        }
    }

    /// The live stripes from `first` on.
    pub fn from(&self, first: Stripe) -> impl Iterator<Item = (Stripe, Life)> {
        let chunks = self.chunks.range(first.0 / CHUNK_STRIPES..);
        let all =
            chunks.flat_map(|(number, chunk)| (number * CHUNK_STRIPES..).map(Stripe).zip(chunk));
        all.filter(move |(stripe, life)| *stripe >= first && is_live(life))
            .map(|(at, life)| (at, *life))
    }

    /// The whole map as of a commit. Stripes written straight since then are left out.
    pub fn snapshot(&self, committed: CommitNo) -> Vec<Run> {
        runs(
            self.from(Stripe(0))
                .filter(|(_, life)| life.birth <= committed),
        )
    }

    /// What a checkpoint at that commit must add to the log.
    pub fn changes(&self, committed: CommitNo) -> Vec<Run> {
        let life = |stripe| self.get(stripe).filter(|life| life.birth <= committed);
        runs(
            self.unlogged
                .iter()
                .map(|&stripe| (stripe, life(stripe).unwrap_or_default())),
        )
    }
}
