//! The plans that a code has made, within a bound on their memory.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::RwLock;

use super::{Error, Plan};

/// The bound, in terms of plans: about 16 MiB.
const CAPACITY_TERMS: usize = 1 << 19;
/// What an entry costs beyond its terms and its key.
const ENTRY_TERMS: usize = 16;

#[derive(PartialEq, Eq, Hash)]
pub enum Request {
    Repair {
        lost: Vec<usize>,
        wanted: Vec<usize>,
    },
    Recover {
        lost_columns: Vec<usize>,
        lost_cells: Vec<usize>,
        wanted: Vec<usize>,
    },
}

#[derive(Default)]
pub struct Cache(RwLock<Entries>);

#[derive(Default)]
struct Entries {
    plans: HashMap<Request, Arc<Plan>>,
    terms: usize,
}

impl Cache {
    /// No lock is held while `make` runs, so a slow plan delays nobody else.
    pub fn get_or_make(
        &self,
        request: Request,
        make: impl FnOnce(&Request) -> Result<Plan, Error>,
    ) -> Result<Arc<Plan>, Error> {
        if let Some(plan) = self.0.read().plans.get(&request) {
            return Ok(plan.clone());
        }
        let plan = Arc::new(make(&request)?);
        let terms = weight(&request, &plan);
        let entries = &mut *self.0.write();
        if entries.terms + terms > CAPACITY_TERMS {
            entries.evict(CAPACITY_TERMS.saturating_sub(terms) / 8 * 7);
        }
        let kept = entries.plans.entry(request).or_insert_with(|| {
            entries.terms += terms;
            plan
        });
        Ok(kept.clone())
    }
}

impl Entries {
    /// Drops plans, in no particular order, until no more than `terms` are left.
    fn evict(&mut self, terms: usize) {
        self.plans.retain(|request, plan| {
            let keep = self.terms <= terms;
            if !keep {
                self.terms -= weight(request, plan);
            }
            keep
        });
    }
}

fn weight(request: &Request, plan: &Plan) -> usize {
    let key_terms = match request {
        Request::Repair { .. } => 0,
        Request::Recover {
            lost_cells, wanted, ..
        } => lost_cells.len() + wanted.len(),
    };
    ENTRY_TERMS + key_terms + plan.terms()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::{Cell, Code};

    #[test]
    fn plans_are_reused_and_their_memory_is_bounded() {
        let code = Code::new("zigzag", 8, 2, None).unwrap();
        let repair = || code.repair_plan(&[3], &[3]).unwrap();
        assert!(Arc::ptr_eq(&repair(), &repair()));
        let cell = Cell { column: 0, row: 0 };
        for repeats in 1000..2000 {
            code.recover_plan(&[], &vec![cell; repeats], &[cell])
                .unwrap();
        }
        let entries = code.cache.0.read();
        let weights = entries
            .plans
            .iter()
            .map(|(request, plan)| weight(request, plan));
        assert_eq!(weights.sum::<usize>(), entries.terms);
        assert!((CAPACITY_TERMS / 2..=CAPACITY_TERMS).contains(&entries.terms));
    }
}
