//! A deterministic simulator: the real `fs` and `array` over simulated disks.
//!
//! A seed chooses the pool's shape, the operations and the faults, so a failing seed replays
//! exactly: `ZIGZAGFS_SEEDS=17..18 ZIGZAGFS_TRACE=1 cargo test --lib soak -- --ignored --nocapture`.

mod closing;
mod faults;
mod file;
mod forged;
mod health;
mod reference;
mod replacing;
mod rollback;
mod run;
mod scenarios;
mod storage;
mod threads;
mod unplugged;
mod workload;

use std::collections::BTreeSet;

use crate::array::marks::{PASSED, TRUST_BAD_BLOCKS};
use run::{Outcome, Simulation};

const CYCLES_PER_SEED: u64 = 25;
const QUICK_SEEDS: u64 = 100;

/// Why a run failed.
type Verdict<T = ()> = Result<T, String>;

fn simulate(seed: u64) -> Verdict<Outcome> {
    Simulation::new(seed).run(CYCLES_PER_SEED)
}

#[test]
fn nothing_is_lost_within_r_faults() {
    let mut codes = BTreeSet::new();
    for seed in 0..QUICK_SEEDS {
        let outcome = simulate(seed).unwrap_or_else(|why| panic!("seed {seed}: {why}"));
        codes.insert(outcome.format.code);
    }
    assert_eq!(codes.len(), run::mountable_codes().len());
    let branches = [
        "the last commit was dropped",
        "the last commit was completed",
        "a block that the journal lacked was recovered",
        "a disk was lost during a commit",
        "a disk was lost between labels",
        "a stale disk was taken back",
        "a rebuild widened its plan",
        "a helper was bad",
        "a bad block was mended",
        "a decoded block was doubted",
        "a lost write was located",
        "a write found no space at first",
        "the reserve was given up",
    ];
    let passed = PASSED.take();
    let missed: Vec<_> = branches
        .iter()
        .filter(|it| !passed.contains_key(*it))
        .collect();
    assert!(missed.is_empty(), "no seed reached {missed:?}");
}

#[test]
fn a_seed_replays_exactly() {
    let trace = |seed| simulate(seed).unwrap().trace;
    assert_eq!(trace(3), trace(3));
    assert_ne!(trace(3), trace(4));
}

/// Runs seeds, all of which pass unharmed, until one fails.
fn expect_failure(run: impl Fn(u64) -> Verdict<Outcome>) {
    let why = (0..QUICK_SEEDS)
        .find_map(|seed| run(seed).err())
        .expect("the sabotage went unnoticed");
    println!("{why}");
}

#[test]
fn it_notices_a_journal_that_is_not_synced() {
    expect_failure(|seed| {
        let simulation = Simulation::new(seed);
        simulation.host.world().ignores_journal_syncs = true;
        simulation.run(CYCLES_PER_SEED)
    });
}

#[test]
fn it_notices_a_partial_write_that_trusts_bad_blocks() {
    TRUST_BAD_BLOCKS.set(true);
    expect_failure(simulate);
}

#[test]
#[ignore = "long: scripts/soak.sh runs it"]
fn soak() {
    let seeds = std::env::var("ZIGZAGFS_SEEDS").expect("ZIGZAGFS_SEEDS=FIRST..END");
    let (first, end) = seeds.split_once("..").expect("ZIGZAGFS_SEEDS=FIRST..END");
    let (mut cycles, mut failures) = (0, 0);
    for seed in first.parse::<u64>().unwrap()..end.parse().unwrap() {
        match std::panic::catch_unwind(|| simulate(seed))
            .unwrap_or_else(|_| Err("it panicked".into()))
        {
            Ok(outcome) => cycles += outcome.cycles,
            Err(why) => {
                println!("seed {seed}: {why}");
                failures += 1;
            }
        }
    }
    PASSED
        .take()
        .iter()
        .for_each(|(branch, count)| println!("{count:>9} {branch}"));
    println!("seeds {seeds}: {cycles} crash-and-recover cycles, {failures} seeds failed");
    assert_eq!(failures, 0);
}
