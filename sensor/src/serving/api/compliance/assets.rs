//! Each check that fails, with all that fails it in the fleet.

use std::collections::{BTreeMap, BTreeSet};

use axum::{Json, extract::State};
use sensor_compliance::{DOCKER_CIS, Item, KUBERNETES_CIS};
use serde_json::{Value, json};

use crate::serving::{
    api::{Reply, Shared, error::unreadable, off_thread},
    compliance::{Asset, Overview},
};

type Assets<'a> = Vec<(&'a String, &'a Asset)>;

fn by_id(assets: &Assets<'_>) -> Value {
    let entry = |(id, asset): &(&String, &Asset)| {
        ((*id).clone(), json!([{"id": id, "display_name": asset.name, "image": asset.image}]))
    };
    Value::Object(assets.iter().map(entry).collect())
}

fn failing<'a>(assets: &Assets<'a>, check: &str) -> BTreeSet<&'a String> {
    assets.iter().filter(|(_, asset)| asset.failed.contains(check)).map(|(id, _)| *id).collect()
}

/// The first overview is this node's. `silent` are the nodes that have published none.
fn join(overviews: &[Overview], silent: &[String]) -> Value {
    let workloads: Assets<'_> = overviews.iter().flat_map(|it| &it.workloads).collect();
    let images: Assets<'_> = overviews.iter().flat_map(|it| &it.images).collect();
    let checks: BTreeMap<_, _> = overviews.iter().rev().flat_map(|it| &it.failing).collect();
    let check = |(id, item): (&String, &Item)| {
        let nodes = overviews.iter().filter(|it| it.failed_by_node.contains(id)).map(|it| &it.node);
        json!({
            "name": id, "category": item.category, "type": item.kind, "level": item.level, "profile": item.profile,
            "scored": item.scored, "description": item.title, "remediation": item.remediation, "tags": item.tags,
            "workloads": failing(&workloads, id), "nodes": BTreeSet::from_iter(nodes), "images": failing(&images, id),
            "platforms": [],
        })
    };
    let nodes =
        overviews.iter().map(|it| (&it.node, json!([{"id": it.node, "display_name": it.node}])));
    let unchecked = overviews.iter().filter(|it| it.checks == 0).map(|it| &it.node).chain(silent);
    let sum = |count: fn(&Overview) -> usize| overviews.iter().map(count).sum::<usize>();
    let kubernetes = overviews.iter().find_map(|it| it.kubernetes_cis_version.as_deref());
    json!({
        "summary": {
            "checks": sum(|it| it.checks), "judged": sum(|it| it.judged), "errors": sum(|it| it.errors),
            "unchecked_nodes": BTreeSet::from_iter(unchecked),
            "unchecked_registries": Vec::from_iter(overviews.iter().flat_map(|it| &it.unchecked_registries)),
        },
        "compliances": Vec::from_iter(checks.into_iter().map(check)),
        "workloads": by_id(&workloads),
        "nodes": BTreeMap::from_iter(nodes),
        "images": by_id(&images),
        "platforms": {},
        "docker_cis_version": DOCKER_CIS,
        "kubernetes_cis_version": kubernetes.unwrap_or(KUBERNETES_CIS),
    })
}

/// Each check that fails, with the containers, nodes and images that fail it
#[utoipa::path(get, path = "/v1/compliance/asset", responses((status = OK, body = Object)))]
pub async fn assets(State(sensor): Shared) -> Reply<Value> {
    let others = async {
        match &sensor.fleet {
            Some(fleet) => anyhow::Ok((fleet.overviews().await?, fleet.hosts().await?)),
            None => Ok(Default::default()),
        }
    };
    let others = others.await;
    let fleet_error =
        others.as_ref().err().map(|error| format!("only this node is covered: {error:#}"));
    let (mut overviews, hosts) = others.unwrap_or_default();
    off_thread(move || {
        overviews.retain(|it| it.node != sensor.node.id);
        overviews.insert(0, sensor.compliance.overview(&sensor.node.id).map_err(unreadable)?);
        let ids = hosts.into_iter().map(|host| host.id);
        let silent: Vec<_> = ids.filter(|id| overviews.iter().all(|it| it.node != *id)).collect();
        let mut assets = join(&overviews, &silent);
        if let Some(error) = fleet_error
            && let Some(Value::Object(summary)) = assets.get_mut("summary")
        {
            summary.insert("fleet_error".to_owned(), json!(error));
        }
        Ok(Json(assets))
    })
    .await
}
