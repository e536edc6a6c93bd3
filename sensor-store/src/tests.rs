//! What both policy stores must do. Each test gets two handles on one store, as two sensors have.

use std::{sync::Arc, time::Duration};

use futures_util::future::join_all;
use parking_lot::Mutex;
use sensor_etcd::{Client, Options};
use sensor_policy::{Caller, LearnedEntry, Topic, group_from_json};
use serde_json::{Value, json};
use testbed::{EtcdCluster, Scratch};

use crate::*;

type Pair = [Arc<dyn PolicyStore>; 2];

fn in_both_stores(test: impl AsyncFn(Pair)) {
    let scratch = Scratch::new();
    let cluster = EtcdCluster::start(&scratch, 1, None);
    let embedded = || {
        let (database, contents) = Database::open(&scratch.path("state.db")).unwrap();
        Arc::new(Embedded::new(Arc::new(database.into()), contents.into())) as _
    };
    let etcd = || {
        let client =
            Client::new(Options { urls: cluster.urls.clone(), ..Options::default() }, 0).unwrap();
        Arc::new(Etcd::new(client.into(), "/test")) as _
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    for pair in [[embedded(), embedded()], [etcd(), etcd()]] {
        runtime
            .block_on(async { tokio::time::timeout(Duration::from_secs(120), test(pair)).await })
            .unwrap();
    }
}

fn put(name: &str, comment: &str) -> Edit {
    Edit::Put(group_from_json(&json!({"name": name, "comment": comment}).to_string()).unwrap())
}

fn topic(filter: &str) -> Topic {
    Topic {
        service_group: "nv.a".into(),
        rule_group: "g".into(),
        filter: filter.into(),
        recursive: false,
    }
}

/// With no state, the entry is undated.
fn entry(filter: &str, application: &str, state: Option<&str>) -> LearnedEntry {
    let teaching = state.map(|state| json!({"state": state, "at": "2027-01-02T00:00:00Z", "node": "n", "workload": "w", "workload_id": "i"}));
    LearnedEntry {
        topic: topic(filter),
        caller: Caller::from_stored(application).unwrap(),
        teaching: serde_json::from_value(json!(teaching)).unwrap(),
    }
}

fn learn(filter: &str, application: &str) -> Edit {
    Edit::Learn(entry(filter, application, None))
}

fn summary(stored: &Stored) -> Value {
    let entries = stored
        .learned
        .entries()
        .map(|it| format!("{} {}", it.topic.filter, it.caller))
        .collect::<Vec<_>>();
    let groups = stored.groups.values().map(|group| format!("{} {}", group.name, group.comment));
    json!([Value::from_iter(groups), entries, stored.settings])
}

/// Follows a store while `writes` runs, until it has the revision that they end with.
async fn followed(store: &dyn PolicyStore, writes: impl Future<Output = u64>) -> Arc<Stored> {
    let (latest, mut seen) = tokio::sync::watch::channel(None::<Arc<Stored>>);
    let take = |stored| drop(latest.send_replace(Some(stored)));
    let arrival = async {
        seen.changed().await.unwrap();
        let revision = writes.await;
        seen.wait_for(|it| it.as_ref().unwrap().revision == revision)
            .await
            .unwrap()
            .clone()
            .unwrap()
    };
    tokio::select! {
        ended = store.follow(None, &take) => panic!("{ended:?}"),
        stored = arrival => stored,
    }
}

#[test]
#[ignore = "it needs root"]
fn every_kind_of_edit_reaches_a_follower_and_a_newcomer() {
    in_both_stores(async |[one, other]| {
        let odd = "/a\",\n]é";
        let writes = async {
            assert_eq!(one.revision().await.unwrap(), 0);
            let first = [
                put("a", "1"),
                put("a", "2"),
                put("ab", ""),
                put("b", ""),
                learn("/a", "/x"),
                learn("/a", "/y"),
                learn(odd, "/z"),
            ];
            let revision = one.commit(0, &first).await.unwrap().unwrap();
            let second = [
                Edit::Delete("b".into()),
                Edit::Forget(entry("/a", "/x", None)),
                Edit::Forget(entry("/a", "/y", None)),
                Edit::Set("s".into(), "[1]".into()),
            ];
            one.commit(revision, &second).await.unwrap().unwrap()
        };
        let expected = json!([["a 2", "ab "], [format!("{odd} /z")], {"s": "[1]"}]);
        assert_eq!(summary(&*followed(&*other, writes).await), expected);
        assert_eq!(
            summary(&*followed(&*one, async { other.revision().await.unwrap() }).await),
            expected
        );
    });
}

#[test]
#[ignore = "it needs root"]
fn a_late_write_takes_back_no_approval_and_an_entry_is_forgotten_in_all_its_states() {
    in_both_stores(async |[one, other]| {
        let writes = async {
            let mut revision = 0;
            for state in ["waiting", "approved", "learned"] {
                let edits = ["/x", "/x]{"].map(|it| Edit::Learn(entry("/a", it, Some(state))));
                revision = one.commit(0, &edits).await.unwrap().unwrap();
            }
            one.commit(revision, &[Edit::Forget(entry("/a", "/x", None))]).await.unwrap().unwrap()
        };
        let follower = followed(&*other, writes).await;
        let newcomer = followed(&*one, async { other.revision().await.unwrap() }).await;
        for stored in [follower, newcomer] {
            assert_eq!(
                Vec::from_iter(stored.learned.entries()),
                [entry("/a", "/x]{", Some("approved"))]
            );
        }
    });
}

#[test]
#[ignore = "it needs root"]
fn an_edit_conflicts_with_a_later_edit_and_never_with_learning() {
    in_both_stores(async |[one, other]| {
        let base = one.commit(0, &[put("a", "first")]).await.unwrap().unwrap();
        assert_eq!(other.commit(0, &[put("a", "lost"), put("b", "lost")]).await.unwrap(), None);
        assert!(other.commit(0, &[learn("/a", "/x")]).await.unwrap() > Some(base));
        let last = one.commit(base, &[put("c", "")]).await.unwrap().unwrap();
        assert_eq!(
            summary(&*followed(&*other, async { last }).await),
            json!([["a first", "c "], ["/a /x"], {}])
        );
    });
}

#[test]
#[ignore = "it needs root"]
fn of_many_commits_at_once_one_edit_wins_and_all_learning_merges() {
    in_both_stores(async |pair| {
        let pair = &pair;
        let winners = &Mutex::new(0);
        let race = |index: usize| async move {
            let entries: Vec<_> =
                (0..200).map(|more| learn(&format!("/{index}"), &format!("/{more}"))).collect();
            pair[index % 2].commit(0, &entries).await.unwrap().unwrap();
            let won = pair[index % 2].commit(0, &[put(&format!("g{index}"), "")]).await.unwrap();
            *winners.lock() += usize::from(won.is_some());
        };
        let writes = async {
            join_all((0..8).map(race)).await;
            pair[1].revision().await.unwrap()
        };
        let stored = followed(&*pair[0], writes).await;
        assert_eq!(
            (*winners.lock(), stored.groups.len(), stored.learned.entries().count()),
            (1, 1, 1600)
        );
    });
}

#[test]
fn the_edits_between_two_states_make_one_of_the_other() {
    let state = |edits: &[Edit]| {
        let mut stored = Stored::default();
        edits.iter().for_each(|edit| stored.apply(edit));
        stored
    };
    let mut before = state(&[
        put("a", "1"),
        put("b", ""),
        put("c", ""),
        learn("/a", "/x"),
        learn("/a", "/y"),
        learn("/b", "/x"),
    ]);
    let after = state(&[
        put("a", "2"),
        put("c", ""),
        learn("/a", "/y"),
        learn("/b", "/x"),
        Edit::Set("s".into(), "1".into()),
    ]);
    let edits = before.edits_to(&after);
    edits.iter().for_each(|edit| before.apply(edit));
    assert_eq!((edits.len(), summary(&before)), (4, summary(&after)));
}
