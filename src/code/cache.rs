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
        let key_terms = match &request {
            Request::Repair { .. } => 0,
            Request::Recover { lost_cells, .. } => lost_cells.len(),
        };
        let terms = ENTRY_TERMS + key_terms + plan.terms();
        let mut entries = self.0.write();
        if entries.terms + terms > CAPACITY_TERMS {
            *entries = Entries::default();
        }
        entries.terms += terms;
        entries.plans.insert(request, plan.clone());
        Ok(plan)
    }
}
