//! Answers what the API asks about one workload.

use std::sync::Arc;

use super::{
    explain,
    in_force::InForce,
    proof::{self, Prover},
};
use crate::enforcement::{
    changes::WatchedFiles,
    coverage::Disk,
    guard::Openers,
    inbox::{Inside, Marked, Query},
    marks::Wants,
};

pub fn answer(query: Query, files: &WatchedFiles<Disk>, in_force: &InForce, openers: &Openers) {
    let coverage = &files.coverage;
    match query {
        Query::Explain(question, reply) => drop(reply.send(explain::explain(files, &question))),
        Query::Inside(reply) => {
            let inside = |root| Inside {
                root,
                mounts: coverage.tree.mounts(&openers.tracker).unwrap_or_default(),
                processes: (files.running)(),
            };
            drop(reply.send(files.root().try_clone().map(inside)))
        }
        Query::FileCounts(reply) => drop(reply.send(proof::count_files(coverage))),
        Query::Prove(first, reply) => {
            let InForce { drift, locks, .. } = in_force;
            drop(reply.send(Prover { coverage, openers, drift, locks }.prove(first)))
        }
        Query::Marks(reply) => {
            let marked = coverage.index.nodes().flat_map(|node| {
                node.paths.iter().map(|path| Marked {
                    path: Arc::clone(path),
                    directory: node.is_directory(),
                    gated: node.wants.contains(Wants::GATE),
                })
            });
            drop(reply.send(marked.collect()));
        }
    }
}
