//! The latest incidents, in memory, for the API.

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
};

use parking_lot::Mutex;

use super::Incident;

const CAPACITY: usize = 4096;

/// When it is full, the workload with the most incidents loses its oldest: a noisy container
/// cannot push out another's.
#[derive(Default)]
pub struct Log(Mutex<HashMap<Option<String>, VecDeque<Arc<Incident>>>>);

impl Log {
    pub fn add(&self, incident: Arc<Incident>) {
        let mut workloads = self.0.lock();
        workloads.entry(incident.workload_id.clone()).or_default().push_back(incident);
        if workloads.values().map(VecDeque::len).sum::<usize>() > CAPACITY {
            let age = |log: &VecDeque<Arc<Incident>>| {
                std::cmp::Reverse(log.front().map(|oldest| oldest.seq))
            };
            workloads.values_mut().max_by_key(|log| (log.len(), age(log))).map(VecDeque::pop_front);
            workloads.retain(|_, log| !log.is_empty());
        }
    }

    pub fn newest_first(&self) -> Vec<Arc<Incident>> {
        let mut all: Vec<_> = self.0.lock().values().flatten().cloned().collect();
        all.sort_by_key(|incident| std::cmp::Reverse(incident.seq));
        all
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_noisy_workload_pushes_out_only_its_own() {
        let log = Log::default();
        for seq in 0..5000 {
            let workload_id = Some(if seq == 0 { "quiet" } else { "noisy" }.to_owned());
            log.add(Arc::new(Incident { seq, workload_id, ..Incident::default() }));
        }
        let kept: Vec<_> = log.newest_first().iter().map(|incident| incident.seq).collect();
        assert_eq!((kept.len(), kept[0], &kept[CAPACITY - 2..]), (CAPACITY, 4999, &[905, 0][..]));
    }
}
