//! Ways to take a pool's disks away, and to ask whether it is still whole.

use std::fs;
use std::path::PathBuf;

use serde_json::Value;

use crate::harness::*;

#[track_caller]
pub fn number(value: &Value) -> u64 {
    match value.as_u64() {
        Some(number) => number,
        None => panic!("{value} is not a count"),
    }
}

/// Every set of `size` slots out of `slots`.
pub fn subsets(slots: usize, size: usize) -> Vec<Vec<usize>> {
    let masks = (0..1u32 << slots).filter(|mask| mask.count_ones() as usize == size);
    let members = |mask: u32| (0..slots).filter(|slot| mask & 1 << slot != 0).collect();
    masks.map(members).collect()
}

#[track_caller]
pub fn assert_near(found: f64, expected: f64, what: &str) {
    let is_near = (found / expected - 1.0).abs() <= 0.05;
    assert!(is_near, "{what}: {found} is not within 5% of {expected}");
}

impl Pool {
    pub fn away_path(&self, slot: usize) -> PathBuf {
        self.disks[slot].with_extension("away")
    }

    pub fn move_away(&self, slots: &[usize]) {
        for &slot in slots {
            fs::rename(&self.disks[slot], self.away_path(slot)).unwrap();
        }
    }

    pub fn move_back(&self, slots: &[usize]) {
        for &slot in slots {
            fs::rename(self.away_path(slot), &self.disks[slot]).unwrap();
        }
    }

    /// Runs `check` on a read-only mount that lacks these disks. The pool is not mounted before or
    /// after.
    #[track_caller]
    pub fn without(&self, slots: &[usize], check: impl FnOnce()) {
        eprintln!("reading without disks {slots:?}");
        self.move_away(slots);
        self.mount_with("ro");
        assert_eq!(self.status()["state"], "degraded");
        check();
        self.unmount();
        self.move_back(slots);
    }

    /// Runs `rebuild`, which must leave the pool whole, and gives its report.
    #[track_caller]
    pub fn rebuild(&self) -> Value {
        self.run("rebuild", &["--json"]).exits(0).json()
    }

    /// Runs `scrub`, which must leave the pool whole, and gives the number of blocks it mended.
    #[track_caller]
    pub fn scrub(&self) -> u64 {
        let report = self.run("scrub", &["--json"]).exits(0).json();
        assert!(number(&report["checked_bytes"]) > 0, "{report}");
        number(&report["repaired_blocks"])
    }

    /// The slots whose disks are blamed for bad blocks.
    pub fn blamed(&self) -> Vec<usize> {
        let status = self.status();
        let is_blamed = |slot: &usize| number(&status["disks"][slot]["checksum_errors"]) > 0;
        (0..self.disks.len()).filter(is_blamed).collect()
    }

    #[track_caller]
    pub fn wait_for_disk(&self, slot: usize, state: &str) -> Value {
        self.wait_for(&format!("disk {slot} is {state}"), |status| {
            status["disks"][slot]["state"] == state
        })
    }

    /// Does `harm`, and waits until the pool has rebuilt something and is healthy. Gives the report.
    #[track_caller]
    pub fn heals_from(&self, harm: impl FnOnce()) -> Value {
        let before = self.status()["last_rebuild"].clone();
        harm();
        let status = self.wait_for("it has healed", |status| {
            status["last_rebuild"] != before && status["state"] == "healthy"
        });
        status["last_rebuild"].clone()
    }

    /// Asserts that a mounted pool is healthy, that a scrub finds nothing to mend, and that `check`
    /// passes with each disk missing in turn, r at a time. Leaves the pool unmounted.
    #[track_caller]
    pub fn assert_whole(&self, check: impl Fn()) {
        let status = self.status();
        assert_eq!(status["state"], "healthy", "{status:#}");
        check();
        assert_eq!(self.scrub(), 0, "a healthy pool needed mending");
        self.unmount();
        let (disks, parity) = (self.disks.len(), number(&status["parity"]) as usize);
        for first in (0..disks).step_by(parity) {
            let slots: Vec<_> = (first..first + parity).map(|it| it % disks).collect();
            self.without(&slots, &check);
        }
    }
}
