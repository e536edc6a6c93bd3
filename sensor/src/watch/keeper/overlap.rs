//! The first seconds of Protect, in which the marks of the mode before stay on.
//!
//! An open asks for permission when it begins, and is notified when it ends. One that began before
//! Protect has passed the gate, and only its notification is left to tell of it.

use std::time::{Duration, Instant};

use super::coverage::Coverage;
use crate::{
    policy::{Mode, Plan},
    watch::marks::Wants,
};

/// Far longer than a busy machine keeps an opener from its CPU.
const OVERLAP: Duration = Duration::from_secs(5);

impl Coverage {
    /// To be called once the gate decides by the new plan.
    pub fn begin_overlap(&mut self, before: &Plan) {
        if before.mode != Mode::Protect && self.plan.mode == Mode::Protect {
            self.overlap = Some(Instant::now() + OVERLAP);
        }
    }

    /// The marks that may stay on something of which the plan wants these.
    pub fn with_overlap(&self, wants: Wants) -> Wants {
        if self.overlap.is_some() && wants.contains(Wants::GATE) {
            wants | Wants::OPENS
        } else {
            wants
        }
    }

    pub fn end_overlap_if_due(&mut self) {
        if self.overlap.take_if(|end| *end <= Instant::now()).is_some() {
            self.narrow_each(|node| node.wants.contains(Wants::OPENS));
            self.narrow_nets(&self.nets);
        }
    }
}
