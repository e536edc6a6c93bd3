//! Keeps the mirror up to date, and passes the rules that follow from it on to `control` and the disk.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeSet,
    convert::Infallible,
    sync::Arc,
    time::Duration,
};

use futures_util::future::select_all;
use sensor_policy::{API_VERSION, Policy};
use strum::VariantArray as _;
use tokio::{
    sync::{Mutex, watch},
    time::{sleep, timeout},
};

use super::{
    mirror::{Feed, Mirror, Part},
    saving::Copy,
    shared::Shared,
    watch::{News, Watch},
};
use crate::{
    reporting::health::{self, Feature},
    sources::control::{Freshness, FromCluster},
};

/// How long a change waits for the watches that are catching up. A service's profile may have grown
/// before it was put in Protect, and the two come by different watches.
const CATCH_UP: Duration = Duration::from_secs(2);
const SAVE_RETRY: Duration = Duration::from_secs(2);

fn watch_of(feed: Feed, node_name: &str) -> Watch {
    let only_labels = feed.part() == Part::Labels;
    let base = if only_labels { "/api/v1".to_owned() } else { format!("/apis/{API_VERSION}") };
    Watch {
        path: format!("{base}/{}", feed.plural()),
        field_selector: (feed == Feed::Pods).then(|| format!("spec.nodeName={node_name}")),
        only_labels,
    }
}

pub async fn watch_all(shared: &Shared) -> Infallible {
    let follow = async |feed: Feed| {
        let tell = |news: News<'_>| {
            match &news {
                News::Current => health::recover(Feature::Kubernetes, feed.plural()),
                News::Failed(failure) => {
                    let hint = match failure.code() {
                        Some(404) => {
                            "; `fanward crds | kubectl apply -f -` installs the definitions"
                        }
                        _ => "",
                    };
                    let reason = format!("changes are not heard of: {failure}{hint}");
                    health::degrade(Feature::Kubernetes, feed.plural(), reason);
                }
                _ => {}
            }
            shared.change(|mirror| mirror.take(feed, news));
        };
        watch_of(feed, &shared.node_name).follow(&shared.connection, tell).await
    };
    select_all(Feed::VARIANTS.iter().map(|feed| Box::pin(follow(*feed)))).await.0
}

pub struct Publisher {
    pub rule_limit: usize,
    pub rules: watch::Sender<(Arc<FromCluster>, Freshness)>,
    pub copy: Copy,
    pub unsaved: RefCell<BTreeSet<Part>>,
    /// How many feeds were known when the rules were last worked out.
    pub known: Cell<usize>,
    /// This lock is kept while the copy is written.
    pub saving: Mutex<()>,
}

impl Publisher {
    /// Works the rules out anew, and sends them if they or their freshness have changed.
    pub fn publish(&self, mirror: &mut Mirror, local: &Policy) {
        let freshness = mirror.freshness();
        let (mut rules, before) = self.rules.borrow().clone();
        let mut updated = FromCluster::clone(&rules);
        let parts = mirror.update(&mut updated, local, self.rule_limit);
        if !parts.is_empty() {
            rules = Arc::new(updated);
        }
        if !parts.is_empty() || freshness != before {
            self.rules.send_replace((rules, freshness));
        }
        // Even an empty list is saved, as a node that has had it is ready after a restart.
        let knows_more = self.known.replace(mirror.known.len()) < mirror.known.len();
        self.unsaved.borrow_mut().extend(if knows_more { Part::VARIANTS } else { &parts });
    }

    pub async fn keep_publishing(
        &self,
        shared: &Shared,
        mut local: watch::Receiver<Arc<Policy>>,
    ) -> Infallible {
        let mut news = shared.news.subscribe();
        let mut shortfalls = Vec::new();
        local.mark_changed();
        loop {
            tokio::select! {
                Ok(()) = local.changed() => drop(shared.mirror.borrow_mut().changed.insert(Part::Policies)),
                _ = news.changed() => {}
            }
            let can_go = |_: &()| {
                let mirror = shared.mirror.borrow();
                mirror.has_current_rules() || !mirror.changed.contains(&Part::Policies)
            };
            let _ = timeout(CATCH_UP, news.wait_for(can_go)).await.map(drop);
            let local = Arc::clone(&local.borrow());
            let mut mirror = shared.mirror.borrow_mut();
            self.publish(&mut mirror, &local);
            show_shortfalls(&mirror, &mut shortfalls);
            shared.settled.send_replace(());
        }
    }

    /// False if it has failed.
    pub async fn save(&self, shared: &Shared) -> bool {
        let _turn = self.saving.lock().await;
        let parts = self.unsaved.take();
        if parts.is_empty() {
            return true;
        }
        let saving = self.copy.save(&shared.mirror.borrow(), &parts);
        let Err(error) = saving.await else {
            health::recover(Feature::Store, "copy");
            return true;
        };
        let reason = format!(
            "after a restart without the API server, an older policy would be in force: {error:#}"
        );
        health::degrade(Feature::Store, "copy", reason);
        self.unsaved.borrow_mut().extend(parts);
        false
    }

    pub async fn keep_saving(&self, shared: &Shared) -> Infallible {
        let mut settled = shared.settled.subscribe();
        loop {
            let _ = settled.changed().await;
            while !self.save(shared).await {
                sleep(SAVE_RETRY).await;
            }
        }
    }
}

/// A policy's status is one node's word. A node whose own files keep it from following says so.
fn show_shortfalls(mirror: &Mirror, shown: &mut Vec<String>) {
    let mut now = Vec::new();
    for (id, resource) in mirror.policies.all() {
        if resource.falls_short_of_its_status() {
            let reason = format!("this node differs from its status. {}", resource.finding.message);
            health::degrade(Feature::Kubernetes, now.push_mut(id.to_string()), reason);
        }
    }
    for subject in shown.iter().filter(|subject| !now.contains(subject)) {
        health::recover(Feature::Kubernetes, subject);
    }
    *shown = now;
}
