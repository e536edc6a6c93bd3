//! Puts each workload's plan in force: it marks the files, judges their use, and makes findings.
//!
//! `docs/dev/architecture.md` says which module does which part.

pub mod changes;
pub mod coverage;
pub mod done;
pub mod features;
pub mod gate;
pub mod guard;
pub mod inbox;
mod interner;
pub mod learning;
pub mod liveness;
mod locks;
pub mod marks;
pub mod names;
pub mod observer;
pub mod programs;
pub mod provenance;
pub mod verdicts;
pub mod watcher;
