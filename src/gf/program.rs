//! A fixed sequence of multiply-accumulate steps over many slices, run tile by tile.
//!
//! Slots are numbered inputs first, then outputs, then temporaries. `Program::new` checks that no
//! step writes an input or one of its own sources, which is what makes `run` safe.

use std::cell::RefCell;

use super::backend::Backend;
use super::kernel::{self, Job, Lanes};

/// The most targets that one step computes from a single pass over its sources.
pub const MAX_TARGETS: usize = 4;

/// All steps run on one tile before the next, so that what they share stays in cache.
const TILE_BYTES: usize = 4096;

#[derive(Clone, Copy)]
#[repr(align(64))]
struct Tile([u8; TILE_BYTES]);

/// Sets each target slot to a sum over the same source slots.
#[derive(Debug)]
pub struct Step {
    pub targets: Vec<usize>,
    /// A source, with its coefficient for each target.
    pub terms: Vec<(usize, [u8; MAX_TARGETS])>,
}

#[derive(Debug)]
pub struct Program {
    inputs: usize,
    outputs: usize,
    temporaries: usize,
    steps: Vec<Step>,
}

#[derive(Default)]
struct Scratch {
    /// Where each slot's current tile starts.
    slots: Vec<*mut u8>,
    temporaries: Vec<Tile>,
}

thread_local! {
    static SCRATCH: RefCell<Scratch> = RefCell::default();
}

impl Program {
    /// # Panics
    /// If a step writes an input or a slot that it also uses otherwise, or reads an unset slot.
    pub fn new(inputs: usize, outputs: usize, steps: Vec<Step>) -> Self {
        let targets = steps.iter().flat_map(|step| &step.targets);
        let slots = targets.fold(inputs + outputs, |slots, &target| slots.max(target + 1));
        let mut set = vec![false; slots];
        set[..inputs].fill(true);
        for Step { targets, terms } in &steps {
            assert!((1..=MAX_TARGETS).contains(&targets.len()));
            assert!(terms.iter().all(|(s, _)| set[*s] && !targets.contains(s)));
            for (i, &target) in targets.iter().enumerate() {
                assert!(target >= inputs && !targets[..i].contains(&target));
                set[target] = true;
            }
        }
        Self {
            inputs,
            outputs,
            temporaries: slots - inputs - outputs,
            steps,
        }
    }

    /// Returns false, having done nothing, unless the slices are as many as the program's inputs
    /// and outputs and all of one length.
    #[must_use]
    pub fn run(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) -> bool {
        self.run_on(Backend::best(), inputs, outputs)
    }

    pub fn run_on(&self, backend: Backend, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) -> bool {
        let Some(len) = common_len((self.inputs, self.outputs), inputs, outputs) else {
            return false;
        };
        SCRATCH.with_borrow_mut(|Scratch { slots, temporaries }| {
            if temporaries.len() < self.temporaries {
                temporaries.resize(self.temporaries, Tile([0; TILE_BYTES]));
            }
            let temporaries = temporaries[..self.temporaries].iter_mut();
            slots.clear();
            slots.extend(inputs.iter().map(|input| input.as_ptr().cast_mut()));
            slots.extend(outputs.iter_mut().map(|output| output.as_mut_ptr()));
            slots.extend(temporaries.map(|tile| tile.0.as_mut_ptr()));
            backend.run(Run {
                program: self,
                slots,
                len,
            });
        });
        true
    }
}

/// The length of the slices, if it is the same for all and there are `counts` of them.
pub fn common_len<T>(
    counts: (usize, usize),
    inputs: &[&[T]],
    outputs: &[&mut [T]],
) -> Option<usize> {
    let lengths = inputs.iter().map(|input| input.len());
    let mut lengths = lengths.chain(outputs.iter().map(|output| output.len()));
    let len = lengths.next().unwrap_or(0);
    ((inputs.len(), outputs.len()) == counts && lengths.all(|other| other == len)).then_some(len)
}

/// Holds a pointer for every slot: to `len` bytes for an input or output, else to a tile.
struct Run<'a> {
    program: &'a Program,
    slots: &'a mut [*mut u8],
    len: usize,
}

impl Job for Run<'_> {
    #[inline(always)]
    unsafe fn run<V: Lanes>(self) {
        let Self { program, slots, .. } = self;
        for start in (0..self.len).step_by(TILE_BYTES) {
            let len = TILE_BYTES.min(self.len - start);
            for step in &program.steps {
                // SAFETY: each slot has `len` bytes left, and `Program::new` checked the step.
                unsafe {
                    match step.targets.len() {
                        1 => run_step::<V, 1>(step, slots, len),
                        2 => run_step::<V, 2>(step, slots, len),
                        3 => run_step::<V, 3>(step, slots, len),
                        _ => run_step::<V, 4>(step, slots, len),
                    }
                }
            }
            for slot in &mut slots[..program.inputs + program.outputs] {
                *slot = slot.wrapping_add(len);
            }
        }
    }
}

#[inline(always)]
unsafe fn run_step<V: Lanes, const N: usize>(step: &Step, slots: &[*mut u8], len: usize) {
    let targets = std::array::from_fn(|i| slots[step.targets[i]]);
    let terms = step.terms.iter().map(|(source, coefficients)| {
        let coefficients = std::array::from_fn(|i| coefficients[i]);
        (slots[*source].cast_const(), coefficients)
    });
    // SAFETY: the caller's promises are those of `combine`.
    unsafe { kernel::combine::<V, N>(targets, terms, len) }
}
