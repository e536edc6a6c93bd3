//! What every watcher uses.

use std::sync::Arc;

use super::{baselines::BaselineStore, pool::Pool};
use crate::{
    enforcement::{
        features::KernelFeatures,
        guard::Openers,
        learning::{Outbox, Protected, Unlearned},
        marks::{Inherited, Marks},
        verdicts::RuleCounts,
    },
    reporting::incident::Reporter,
};

#[derive(Clone)]
pub struct Handles {
    pub features: KernelFeatures,
    pub marks: Arc<Marks>,
    pub openers: Arc<Openers>,
    pub inherited: Arc<Inherited>,
    pub reporter: Arc<Reporter>,
    pub baselines: Arc<BaselineStore>,
    pub pool: Arc<Pool>,
    pub rule_counts: Arc<RuleCounts>,
    pub outbox: Outbox,
    pub unlearned: Arc<Unlearned>,
    pub protected: Arc<Protected>,
}
