//! Who holds each slot, and which stripes each holder can be trusted for.
//!
//! A disk that fails keeps its seat, with its port down, until a checkpoint records that it is
//! out. No commit goes ahead before that. So if too many fail to record anything, those that come
//! back have missed nothing, and the pool resumes.

use std::sync::Arc;

use crate::disk::label::{Member, Standing};
use crate::disk::map::Life;
use crate::disk::{Counters, Disk, Fault, Stripe};

#[derive(Clone)]
pub struct Seat {
    pub member: Member,
    /// `None` exactly when the member is out.
    pub disk: Option<Arc<Disk>>,
    pub counters: Arc<Counters>,
}

#[derive(Clone)]
pub struct Roster {
    pub seats: Vec<Seat>,
    /// Counts the disks that were reconnected. Work begun before one may have gone without it.
    pub reconnections: u64,
}

impl Seat {
    pub fn up(&self) -> Option<&Arc<Disk>> {
        self.disk.as_ref().filter(|disk| disk.port.is_up())
    }

    pub fn is_active(&self) -> bool {
        self.member.standing == Standing::Active && self.up().is_some()
    }

    /// The next stripe that a rebuild must look at, if the disk is up and needs one.
    pub fn rebuild_cursor(&self) -> Option<Stripe> {
        match self.member.standing {
            Standing::Rebuilding { cursor, .. } if self.up().is_some() => Some(cursor),
            _ => None,
        }
    }

    /// Whether changes to the stripe go to this disk. If not, the rebuild will bring them.
    pub fn follows(&self, stripe: Stripe, life: Life) -> bool {
        match self.member.standing {
            Standing::Active => true,
            Standing::Out { .. } => false,
            Standing::Rebuilding { joined, cursor, .. } => stripe < cursor || life.birth > joined,
        }
    }

    /// Whether the disk's column of the stripe is up to date.
    pub fn holds(&self, stripe: Stripe, life: Life) -> bool {
        self.follows(stripe, life)
            || matches!(self.member.standing, Standing::Rebuilding { since, .. } if life.changed <= since)
    }

    pub fn is_destroyed(&self) -> bool {
        matches!(
            self.member.standing,
            Standing::Out {
                destroyed: true,
                ..
            }
        ) || self
            .disk
            .as_ref()
            .is_some_and(|disk| disk.port.fault() == Some(Fault::Deleted))
    }
}

impl Roster {
    pub fn up(&self) -> Vec<&Disk> {
        self.seats
            .iter()
            .filter_map(Seat::up)
            .map(Arc::as_ref)
            .collect()
    }

    pub fn active(&self) -> usize {
        self.seats.iter().filter(|seat| seat.is_active()).count()
    }

    /// Whether a disk has failed that the labels still count as a member.
    pub fn has_unrecorded_loss(&self) -> bool {
        self.seats
            .iter()
            .any(|seat| seat.disk.is_some() && seat.up().is_none())
    }

    /// Whether no other set of the disks could be written as well. With k <= r two sets can each
    /// hold all the data; the larger may be written, or of two halves the one with the first slot.
    pub fn has_quorum(&self, data: usize) -> bool {
        let present = self.seats.iter().filter(|seat| seat.up().is_some()).count();
        let elsewhere = self
            .seats
            .iter()
            .filter(|seat| seat.up().is_none() && !seat.is_destroyed());
        elsewhere.count() < data
            || 2 * present > self.seats.len()
            || (2 * present == self.seats.len() && self.seats[0].up().is_some())
    }
}
