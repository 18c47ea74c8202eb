//! A fixed sequence of multiply-accumulate steps over many slices, run tile by tile.
//!
//! Slots are numbered inputs first, then outputs, then temporaries. `Program::new` checks that no
//! step writes an input or one of its own sources, which is what makes `run` safe.
//!
//! A step reads a few pages and the next reads others, which no hardware prefetcher foresees. So
//! each step fetches those of the next one's slots that are not in cache. They go to the second
//! level only: pages compete for the same few sets of the first.

use std::cell::RefCell;

use super::backend::Backend;
use super::kernel::{Job, Lanes, Sum};

/// The most targets that one step computes from a single pass over its sources.
pub const MAX_TARGETS: usize = 4;

/// All steps run on one tile before the next, so that what they share stays in cache.
const TILE_BYTES: usize = 4096;
/// A tile is taken to be in the second-level cache until this many others have been used.
const CACHED_TILES: usize = 96;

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
    stages: Vec<Stage>,
}

#[derive(Debug)]
struct Stage {
    step: Step,
    /// Whether it has one target and every coefficient is 1.
    xor: bool,
    /// The slots of the step that are worth fetching ahead.
    cold: Vec<usize>,
}

#[derive(Default)]
struct Scratch {
    /// Where each slot's current tile starts.
    slots: Vec<*mut u8>,
    temporaries: Vec<Tile>,
    /// The current step's sources and what it fetches, looked up once for its inner loop.
    sources: Vec<*const u8>,
    ahead: Vec<*const u8>,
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
        let mut last_used = vec![None; slots];
        let mut clock = 0;
        let stage = |step: Step| {
            let sources = step.terms.iter().map(|&(source, _)| source);
            let is_cold = |&slot: &usize| {
                clock += 1;
                let last = last_used[slot].replace(clock);
                slot < inputs + outputs && last.is_none_or(|last| clock - last > CACHED_TILES)
            };
            Stage {
                cold: sources
                    .chain(step.targets.iter().copied())
                    .filter(is_cold)
                    .collect(),
                xor: step.targets.len() == 1 && step.terms.iter().all(|(_, c)| c[0] == 1),
                step,
            }
        };
        Self {
            inputs,
            outputs,
            temporaries: slots - inputs - outputs,
            stages: steps.into_iter().map(stage).collect(),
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
        SCRATCH.with_borrow_mut(|scratch| {
            let Scratch {
                slots, temporaries, ..
            } = scratch;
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
                scratch,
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

/// `scratch` holds a pointer for every slot: to `len` bytes for an input or output, else to a tile.
struct Run<'a> {
    program: &'a Program,
    scratch: &'a mut Scratch,
    len: usize,
}

impl Job for Run<'_> {
    #[inline(always)]
    unsafe fn run<V: Lanes>(self) {
        let Self {
            program, scratch, ..
        } = self;
        for start in (0..self.len).step_by(TILE_BYTES) {
            let len = TILE_BYTES.min(self.len - start);
            for (i, stage) in program.stages.iter().enumerate() {
                // The slots that come next, and how far on from the current tile.
                let next = match program.stages.get(i + 1) {
                    Some(next) => (&next.cold[..], 0),
                    None if start + len < self.len => (&program.stages[0].cold[..], len),
                    None => (&[][..], 0),
                };
                // SAFETY: each slot has `len` bytes left, and `Program::new` checked the step.
                unsafe {
                    match stage.step.targets.len() {
                        1 if stage.xor => stage.run::<V, 1, true>(scratch, len, next),
                        1 => stage.run::<V, 1, false>(scratch, len, next),
                        2 => stage.run::<V, 2, false>(scratch, len, next),
                        3 => stage.run::<V, 3, false>(scratch, len, next),
                        _ => stage.run::<V, 4, false>(scratch, len, next),
                    }
                }
            }
            for slot in &mut scratch.slots[..program.inputs + program.outputs] {
                *slot = slot.wrapping_add(len);
            }
        }
    }
}

impl Stage {
    /// # Safety
    /// That of `Sum::compute`, for the first `len` bytes of the step's slots.
    #[inline(always)]
    unsafe fn run<V: Lanes, const N: usize, const XOR: bool>(
        &self,
        scratch: &mut Scratch,
        len: usize,
        (next, next_offset): (&[usize], usize),
    ) {
        let Scratch {
            slots,
            sources,
            ahead,
            ..
        } = scratch;
        let Step { targets, terms } = &self.step;
        sources.clear();
        sources.extend(terms.iter().map(|&(source, _)| slots[source].cast_const()));
        let terms = sources.iter().zip(terms);
        let terms = terms.map(|(&source, (_, all))| (source, std::array::from_fn(|i| all[i])));
        ahead.clear();
        let next = next.iter().map(|&slot| slots[slot]);
        ahead.extend(next.map(|tile| tile.wrapping_add(next_offset).cast_const()));
        let sum = Sum::<_, N, XOR> {
            targets: std::array::from_fn(|i| slots[targets[i]]),
            terms,
            ahead,
        };
        // SAFETY: the caller's promises.
        unsafe { sum.compute::<V>(0..len) }
    }
}
