//! Every code that can hold bytes does all that a pool asks of it.

use std::collections::BTreeSet;

use serde_json::Value;
use zigzagfs::code::Family;

use super::image::with_image;
use super::probe::number;
use crate::harness::*;

/// These need a field of odd characteristic.
const UNMOUNTABLE: [&str; 2] = ["c1", "long-update"];

fn exercise(costs: &Value) {
    eprintln!("{costs}");
    let [data, parity, rows] = ["data", "parity", "rows"].map(|key| number(&costs[key]));
    let lines = format!(
        "code = {}\nrows = {rows}\nsub_symbol_size = \"8K\"",
        costs["name"]
    );
    let pool = Pool::with(data as usize, parity as usize, &lines);
    let (pool, mut image) = with_image(pool, "norebuild", 4);
    image.scribble(20);
    for slot in [0, data as usize - 1, pool.disks.len() - 1] {
        pool.delete_disks(&[slot]);
        image.scribble(5);
        image.verify();
        pool.sync();
        let report = pool.rebuild();
        // A scheme that saves only transfer gives way to a plain decode.
        let planned = number(&costs["repair_reads"][slot]).min(data * rows);
        assert_eq!(
            number(&report["read_bytes"]) * rows,
            number(&report["rebuilt_bytes"]) * planned,
            "disk {slot}: {report}"
        );
    }
    pool.assert_whole(|| image.verify());
}

#[test]
fn every_code_is_written_read_degraded_scrubbed_and_rebuilt_by_its_plan() {
    let mut untried: BTreeSet<_> = Family::all().iter().map(Family::name).collect();
    assert!(UNMOUNTABLE.iter().all(|name| untried.remove(name)));
    for data in ["4", "3"] {
        let codes = zigzagfs(&["codes", "--json", "--data", data])
            .run()
            .exits(0)
            .json();
        for costs in codes.as_array().unwrap() {
            if untried.remove(costs["name"].as_str().unwrap()) {
                exercise(costs);
            }
        }
    }
    assert!(untried.is_empty(), "no small shape for {untried:?}");
}
