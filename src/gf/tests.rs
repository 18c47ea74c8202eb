//! Every back end that this CPU has, against long multiplication and against the scalar one.

use super::*;

fn long_multiplication(a: u8, b: u8) -> u8 {
    let shifted = (0..8).map(|bit| (u16::from(a) << bit) * u16::from(b >> bit & 1));
    let product = shifted.fold(0, |sum, term| sum ^ term);
    let reduce = |rest: u16, bit: u16| rest ^ ((0x11d << (bit - 8)) * (rest >> bit & 1));
    (8..15).rev().fold(product, reduce) as u8
}

#[test]
fn every_backend_gives_every_product() {
    let source: Vec<u8> = (0..=255).collect();
    for backend in Backend::available() {
        for constant in 0..=255 {
            let mut out = [0xaa; 256];
            backend.run(Dot {
                out: &mut out,
                terms: &[(constant, &source)],
            });
            let expected = source.iter().map(|&x| long_multiplication(constant, x));
            assert!(expected.eq(out), "{backend:?} times {constant}");
        }
    }
}

#[test]
fn dot_sums_its_terms_and_an_empty_sum_is_zero() {
    let mut out = [7; 300];
    dot(&mut out, &[(2, &[0x80; 300]), (1, &[0x01; 300])]);
    assert_eq!(out, [0x1c; 300]);
    dot(&mut out, &[]);
    assert_eq!(out, [0; 300]);
}

/// One step from the inputs into temporaries, and one from both into the outputs.
fn random_program(rng: &mut fastrand::Rng, inputs: usize, outputs: usize) -> Program {
    let temporaries = inputs + outputs..inputs + outputs + rng.usize(1..=MAX_TARGETS);
    let all_ones = rng.u8(..3) == 0;
    let mut step = |targets: Vec<usize>, sources: Vec<usize>| {
        let mut coefficient = |_| {
            if all_ones {
                1
            } else {
                rng.u8(..) >> rng.u8(..8)
            }
        };
        let term = |source| (source, std::array::from_fn(&mut coefficient));
        let terms = sources.into_iter().map(term).collect();
        Step { targets, terms }
    };
    let first = step(temporaries.clone().collect(), (0..inputs).collect());
    let sources = (0..inputs).chain(temporaries).collect();
    let second = step((inputs..inputs + outputs).collect(), sources);
    Program::new(inputs, outputs, vec![first, second])
}

#[test]
fn every_backend_matches_the_scalar_one_at_odd_lengths_and_alignments() {
    let mut rng = fastrand::Rng::with_seed(1);
    let backends = Backend::available();
    for len in (0..=330).chain([511, 513, 1100, 3071, 3073, 4095, 4096, 4097, 12_345]) {
        let (sources, targets) = (rng.usize(1..12), 1 + len % MAX_TARGETS);
        let program = random_program(&mut rng, sources, targets);
        let mut buffers = vec![vec![0; len + 128]; sources + targets];
        buffers.iter_mut().for_each(|buffer| rng.fill(buffer));
        let offsets: Vec<usize> = buffers.iter().map(|_| rng.usize(..64)).collect();
        // Whole buffers are compared, so a write outside a slice shows too.
        let result = |backend| {
            let mut buffers = buffers.clone();
            let slices = buffers.iter_mut().zip(&offsets);
            let mut slices = slices.map(|(buffer, &at)| &mut buffer[at..at + len]);
            let inputs: Vec<&[u8]> = slices.by_ref().take(sources).map(|s| &*s).collect();
            assert!(program.run_on(backend, &inputs, &mut slices.collect::<Vec<_>>()));
            buffers
        };
        let (&scalar, vector) = backends.split_last().unwrap();
        let expected = result(scalar);
        for &backend in vector {
            assert!(result(backend) == expected, "{backend:?}, {len} bytes");
        }
    }
}
