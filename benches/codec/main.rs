//! Speed of the kernels and of whole plans on one thread, beside ISA-L with the `isa-l` feature.
//!
//! By default these are criterion benchmarks. With `-- --ratios [FILTER]` the contenders of each
//! case take turns and their median ratio is printed, which holds up better on a noisy machine.

mod arena;
mod cases;
#[cfg(feature = "isa-l")]
mod isa_l;

use std::time::Duration;

use criterion::{Criterion, Throughput};

use arena::Arena;
use cases::Case;

const ROUNDS: usize = 41;
/// What one contender works through in its turn.
const TURN_BYTES: usize = 64 << 20;

fn main() {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let mut arena = Arena::new();
    if arguments.iter().any(|word| word == "--ratios") {
        let filter = arguments.iter().find(|word| !word.starts_with("--"));
        for case in cases::all() {
            if filter.is_none_or(|filter| case.name.contains(filter)) {
                print_ratios(&mut arena, &case);
            }
        }
        return;
    }
    let mut criterion = Criterion::default()
        .warm_up_time(Duration::from_millis(300))
        .measurement_time(Duration::from_secs(1))
        .sample_size(20)
        .configure_from_args();
    for case in cases::all() {
        let mut group = criterion.benchmark_group(&case.name);
        group.throughput(Throughput::BytesDecimal(case.counted_bytes as u64));
        for (name, work) in &case.contenders {
            group.bench_function(name, |bencher| {
                bencher.iter_custom(|stripes| arena.time(case.layout, stripes as usize, work));
            });
        }
        group.finish();
    }
    criterion.final_summary();
}

/// Prints each contender's rate, and how many times faster the first is than each other one.
fn print_ratios(arena: &mut Arena, case: &Case) {
    let stripes = TURN_BYTES.div_ceil(case.layout.stripe_bytes());
    let mut rates = vec![Vec::new(); case.contenders.len()];
    for _ in 0..ROUNDS {
        for ((_, work), rates) in case.contenders.iter().zip(&mut rates) {
            arena.time(case.layout, 1, work);
            let seconds = arena.time(case.layout, stripes, work).as_secs_f64();
            rates.push((stripes * case.counted_bytes) as f64 / seconds / 1e9);
        }
    }
    print!("{:32}", case.name);
    for (i, (name, _)) in case.contenders.iter().enumerate() {
        print!("  {name} {:.1} GB/s", median(rates[i].clone()));
        if i > 0 {
            let ratios = rates[0].iter().zip(&rates[i]).map(|(ours, its)| ours / its);
            print!(" ({:.2}x)", median(ratios.collect()));
        }
    }
    println!();
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}
