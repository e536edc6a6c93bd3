//! The Helm chart, as Helm renders it.

use std::fs;

use testbed::Chart;

use crate::node::*;

fn with(values: Value) -> Chart {
    Chart::new().values(values)
}

fn everything() -> Chart {
    with(json!({
        "packs": {"credentials": true, "drift": true, "loader": true, "persistence": true},
        "podMonitor": {"enabled": true, "labels": {"release": "monitoring"}, "interval": "30s"},
        "prometheusRule": {"enabled": true, "labels": {"role": "alerts"}},
        "dashboards": {"enabled": true, "label": "board", "labelValue": "yes", "namespace": "grafana"},
        "resourceQuota": {"enabled": true},
    }))
}

/// The one object of a template.
fn object(chart: &Chart, template: &str) -> Value {
    let mut objects = chart.clone().only(template).objects().unwrap();
    assert_eq!(objects.len(), 1, "{template}");
    objects.remove(0)
}

fn pod(chart: &Chart) -> Value {
    object(chart, "daemonset.yaml")["spec"]["template"].take()
}

fn kinds(chart: &Chart) -> Vec<String> {
    let objects = chart.objects().unwrap();
    objects.iter().map(|object| object["kind"].as_str().unwrap().to_owned()).collect()
}

fn variable(pod: &Value, name: &str) -> Option<Value> {
    let variables = pod["spec"]["containers"][0]["env"].as_array().unwrap();
    variables.iter().find(|it| it["name"] == name).map(|it| it["value"].clone())
}

fn read(path: &str) -> String {
    fs::read_to_string(source(path)).unwrap()
}

fn file_names(directory: &str) -> Vec<String> {
    let entries = fs::read_dir(source(directory)).unwrap();
    entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect()
}

/// Checks the objects of Kubernetes' own kinds against the schemas of one version.
fn assert_fits_schemas(chart: &Chart, version: &str) {
    let mut objects = chart.clone().kube_version(&format!("{version}.0")).objects().unwrap();
    objects.retain(|object| object["apiVersion"] != "monitoring.coreos.com/v1");
    let documents: Vec<_> = objects.iter().map(Value::to_string).collect();
    let scratch = Scratch::new();
    let report = python_tool("kubernetes-validate")
        .args(["--strict", "-k", version])
        .arg(scratch.write("all.yaml", documents.join("\n---\n")))
        .run()
        .ok();
    assert_eq!(report.matches("passed for resource").count(), objects.len(), "{report}");
}

#[test]
fn the_chart_passes_helms_lint_and_fits_the_schemas() {
    Chart::new().lint().unwrap();
    everything().lint().unwrap();
    assert!(with(json!({"pack": {}})).lint().unwrap_err().contains("'pack' not allowed"));
    for version in ["1.25", "1.37"] {
        assert_fits_schemas(&everything(), version);
    }
}

#[test]
fn the_chart_has_the_sensors_version() {
    let chart: Value = serde_saphyr::from_str(&read("deploy/helm/fanward/Chart.yaml")).unwrap();
    assert_eq!([&chart["version"], &chart["appVersion"]], [env!("CARGO_PKG_VERSION"); 2]);
}

#[test]
fn the_chart_has_the_definitions_that_the_binary_prints() {
    assert!(
        fanward(&["crds"]).run().ok() == read("deploy/helm/fanward/files/crds.yaml").trim(),
        "run `fanward crds > deploy/helm/fanward/files/crds.yaml`, and `cargo xtask manifests`"
    );
}

#[test]
fn the_kustomization_installs_what_the_chart_does() {
    let kustomization: Value =
        serde_saphyr::from_str(&read("deploy/kubernetes/kustomization.yaml")).unwrap();
    let mut plain = Vec::new();
    for name in kustomization["resources"].as_array().unwrap() {
        let text = read(&format!("deploy/kubernetes/{}", name.as_str().unwrap()));
        plain.extend(text.lines().filter_map(|it| it.strip_prefix("kind: ")).map(str::to_owned));
    }
    let mut expected = kinds(&Chart::new());
    expected.push("Namespace".to_owned());
    plain.sort();
    expected.sort();
    assert_eq!(plain, expected);
    // Kubernetes refuses an update that changes a selector.
    assert_eq!(
        object(&with(json!({"podLabels": {"team": "a"}})), "daemonset.yaml")["spec"]["selector"],
        json!({"matchLabels": {"app.kubernetes.io/name": "fanward"}})
    );
}

#[test]
fn the_definitions_outlive_the_release_and_can_be_left_out() {
    let definitions = Chart::new().only("crds.yaml").objects().unwrap();
    assert_eq!(definitions.len(), 3);
    for definition in definitions {
        assert_eq!(definition["metadata"]["annotations"]["helm.sh/resource-policy"], "keep");
    }
    let mut others = kinds(&Chart::new());
    others.retain(|kind| kind != "CustomResourceDefinition");
    assert_eq!(kinds(&with(json!({"crds": {"install": false}}))), others);
}

#[test]
fn a_webhook_s_url_comes_from_a_secret() {
    let pod = pod(&with(json!({"webhookSecret": {"name": "chat"}})));
    let variables = pod["spec"]["containers"][0]["env"].as_array().unwrap();
    let from = json!({"secretKeyRef": {"name": "chat", "key": "url"}});
    assert!(variables.contains(&json!({"name": "FANWARD_WEBHOOK", "valueFrom": from})));
}

#[test]
fn without_the_kubernetes_source_the_pod_has_no_roles_and_no_token() {
    let on = pod(&with(json!({"kubernetes": {"namespaceRuleLimit": 2_000_000}})));
    assert_eq!(on["spec"]["serviceAccountName"], "fanward");
    assert_eq!(on["spec"]["automountServiceAccountToken"], true);
    assert_eq!(variable(&on, "FANWARD_KUBERNETES"), Some(json!("true")));
    assert_eq!(variable(&on, "FANWARD_NAMESPACE_RULE_LIMIT"), Some(json!("2000000")));

    let etcd = json!({"name": "FANWARD_ETCD", "value": "https://etcd.example:2379"});
    let chart = with(json!({"kubernetes": {"enabled": false}, "extraEnv": [etcd]}));
    assert_eq!(kinds(&chart), ["ConfigMap", "DaemonSet"]);
    let off = pod(&chart);
    assert_eq!(off["spec"]["serviceAccountName"], Value::Null);
    assert_eq!(off["spec"]["automountServiceAccountToken"], false);
    assert_eq!(variable(&off, "FANWARD_KUBERNETES"), None);
    assert_eq!(variable(&off, "FANWARD_ETCD").as_ref(), Some(&etcd["value"]));
}

#[test]
fn tenants_may_write_their_policies_and_nothing_else() {
    let rules_for = |chart: Chart, role: &str| {
        let label = format!("rbac.authorization.k8s.io/aggregate-to-{role}");
        let mut roles = chart.only("rbac.yaml").objects().unwrap();
        roles.retain(|it| it["metadata"]["labels"][&label] == "true");
        Value::from_iter(roles.iter().flat_map(|it| it["rules"].as_array().unwrap().clone()))
    };
    let read = json!({
        "apiGroups": ["fanward.io"],
        "resources": ["filepolicies", "learnedprofiles"],
        "verbs": ["get", "list", "watch"],
    });
    let write = json!({
        "apiGroups": ["fanward.io"],
        "resources": ["filepolicies"],
        "verbs": ["create", "update", "patch", "delete", "deletecollection"],
    });
    assert_eq!(rules_for(Chart::new(), "view"), json!([read]));
    assert_eq!(rules_for(Chart::new(), "edit"), json!([read, write]));
    assert_eq!(rules_for(Chart::new(), "admin"), json!([read, write]));
    let switched_off = with(json!({"kubernetes": {"aggregateRoles": false}}));
    assert_eq!(rules_for(switched_off, "admin"), json!([]));
}

#[test]
fn a_wrong_value_is_refused_with_its_name() {
    for (values, message) in [
        (json!({"podMonitr": {}}), "'podMonitr' not allowed"),
        (json!({"packs": {"credential": true}}), "'credential' not allowed"),
        (
            json!({"policy": {"defaultMode": "block"}}),
            "'/policy/defaultMode': value must be one of",
        ),
        (json!({"kubernetes": {"enabled": "no"}}), "'/kubernetes/enabled': got string"),
        (json!({"policy": {"files": {"web.txt": "version: 1"}}}), "'web.txt' does not match"),
        (json!({"policy": {"files": {"base.yaml": "version: 1"}}}), "writes base.yaml itself"),
        (json!({"podLabels": {"app.kubernetes.io/name": "x"}}), "remove it from podLabels"),
        (json!({"extraEnv": [{"name": "FANWARD_POLICY"}]}), "sets FANWARD_POLICY itself"),
        (json!({"extraEnv": [{"name": "FANWARD_ETCD"}]}), "set kubernetes.enabled to false"),
        (json!({"extraArgs": ["--etcd=https://e:2379"]}), "set kubernetes.enabled to false"),
        (json!({"priorityClassName": "", "resourceQuota": {"enabled": true}}), "needs a priority"),
    ] {
        let error = with(values).render().unwrap_err();
        assert!(error.contains(message), "{error}");
    }
}

#[test]
fn the_policy_has_the_inline_groups_the_files_and_the_chosen_packs() {
    let groups = json!([{
        "name": "web",
        "criteria": [{"key": "image", "op": "=", "value": "*"}],
        "rules": [{"filter": "/secrets/", "behavior": "block_access", "number": 17}],
    }]);
    let more = "# {{ not a template }}\nversion: 1\n---\nversion: 1\n";
    let policy = json!({"defaultMode": "protect", "groups": groups, "files": {"more.yaml": more}});
    let chart = with(json!({"policy": policy, "packs": {"loader": true}})).namespace("security");
    let mut files = object(&chart, "policy.yaml")["data"].take();
    let base = files.as_object_mut().unwrap().remove("base.yaml").unwrap();
    assert_eq!(
        serde_saphyr::from_str::<Value>(base.as_str().unwrap()).unwrap(),
        json!({
            "version": 1,
            "default_mode": "protect",
            "system_namespaces": ["kube-system", "security"],
            "groups": groups,
        })
    );
    assert_eq!(files, json!({"more.yaml": more, "pack-loader.yaml": read("packs/loader.yaml")}));
}

#[test]
fn the_packs_dashboards_and_alerts_arrive_whole_from_a_packaged_chart() {
    let scratch = Scratch::new();
    let chart = everything().packaged(&scratch.directory("charts")).unwrap();
    assert_eq!(chart.render().unwrap(), everything().render().unwrap());

    let policy = object(&chart, "policy.yaml");
    for name in file_names("packs") {
        assert_eq!(policy["data"][format!("pack-{name}")], read(&format!("packs/{name}")));
    }

    let maps = chart.clone().only("dashboards.yaml").objects().unwrap();
    let names = file_names("dashboards/grafana");
    assert_eq!(maps.len(), names.len());
    for name in names {
        let key = format!("fanward-{name}");
        let map = maps.iter().find(|map| map["data"][&key].is_string()).unwrap();
        assert_eq!(map["data"][&key], read(&format!("dashboards/grafana/{name}")));
        assert_eq!(map["metadata"]["labels"]["board"], "yes");
        assert_eq!(map["metadata"]["namespace"], "grafana");
    }

    let rule = object(&chart, "prometheusrule.yaml");
    let alerts: Value = serde_saphyr::from_str(&read("dashboards/prometheus/alerts.yaml")).unwrap();
    assert_eq!(rule["spec"], alerts);
    assert_eq!(rule["metadata"]["labels"]["role"], "alerts");
}

#[test]
fn the_pod_monitor_takes_labels_and_fits_the_operators_models() {
    let monitor = object(&everything(), "podmonitor.yaml");
    assert_eq!(monitor["metadata"]["labels"]["release"], "monitoring");
    assert_eq!(monitor["spec"]["podMetricsEndpoints"][0]["interval"], "30s");
    let scratch = Scratch::new();
    let report = python_tool("python")
        .arg(source("tests/schemas/podmonitor.py"))
        .arg(scratch.write("monitor.yaml", monitor.to_string()))
        .run();
    assert_eq!(report.ok(), "valid");
}

#[test]
fn the_quota_covers_the_pods_priority_class() {
    let chart = with(json!({"resourceQuota": {"enabled": true}})).kube_version("v1.33.5-gke.100");
    assert_eq!(pod(&chart)["spec"]["priorityClassName"], "system-node-critical");
    assert_eq!(
        object(&chart, "resourcequota.yaml")["spec"]["scopeSelector"]["matchExpressions"],
        json!([{"scopeName": "PriorityClass", "operator": "In", "values": ["system-node-critical"]}])
    );
}

#[test]
fn the_pod_takes_the_users_settings() {
    let digest = format!("sha256:{}", "a".repeat(64));
    let term = json!({"matchExpressions": [{"key": "pool", "operator": "Exists"}]});
    let required =
        json!({"requiredDuringSchedulingIgnoredDuringExecution": {"nodeSelectorTerms": [term]}});
    let values = json!({
        "image": {"repository": "example/fanward", "digest": digest},
        "imagePullSecrets": [{"name": "pull"}],
        "seLinuxType": "super_t",
        "extraCapabilities": ["SYS_NICE"],
        "stateHostPath": "/local/fanward",
        "resources": {"limits": {"memory": "1Gi"}},
        "nodeSelector": {"pool": "a"},
        "tolerations": [{"key": "gpu", "operator": "Exists"}],
        "affinity": {"nodeAffinity": required},
        "podLabels": {"team": "security"},
        "podAnnotations": {"note": "yes"},
        "extraArgs": ["--cluster-name=shop"],
        "extraVolumes": [{"name": "tls", "secret": {"secretName": "tls"}}],
        "extraVolumeMounts": [{"name": "tls", "mountPath": "/tls"}],
    });
    let chart = with(values.clone());
    assert_fits_schemas(&chart, "1.37");
    let pod = pod(&chart);
    assert_eq!(pod["metadata"]["labels"]["team"], "security");
    assert_eq!(pod["metadata"]["annotations"], values["podAnnotations"]);
    let spec = &pod["spec"];
    for key in ["imagePullSecrets", "tolerations", "affinity"] {
        assert_eq!(spec[key], values[key]);
    }
    assert_eq!(spec["nodeSelector"], json!({"kubernetes.io/os": "linux", "pool": "a"}));
    assert_eq!(spec["volumes"][2]["hostPath"]["path"], "/local/fanward");
    assert_eq!(spec["volumes"][4], values["extraVolumes"][0]);
    let container = &spec["containers"][0];
    assert_eq!(container["image"], format!("example/fanward@{digest}"));
    assert_eq!(container["args"], json!(["run", "--cluster-name=shop"]));
    assert_eq!(container["resources"]["limits"], json!({"memory": "1Gi"}));
    assert_eq!(container["volumeMounts"][4], values["extraVolumeMounts"][0]);
    assert_eq!(container["securityContext"]["seLinuxOptions"]["type"], "super_t");
    assert_eq!(container["securityContext"]["capabilities"]["add"][4], "SYS_NICE");
}

#[test]
fn an_older_kubernetes_gets_only_the_fields_that_it_has() {
    let surge = json!({"maxSurge": 1, "maxUnavailable": 0});
    for (version, update, has_profile_field) in [
        ("1.21.14", &json!({"maxUnavailable": 1}), false),
        ("1.22.0", &surge, false),
        ("1.29.9", &surge, false),
        ("v1.30.0-eks-1", &surge, true),
    ] {
        let set = object(&Chart::new().kube_version(version), "daemonset.yaml");
        assert_eq!(&set["spec"]["updateStrategy"]["rollingUpdate"], update, "{version}");
        let pod = &set["spec"]["template"];
        let field = &pod["spec"]["containers"][0]["securityContext"]["appArmorProfile"];
        let annotation = &pod["metadata"]["annotations"]["container.apparmor.security.beta.kubernetes.io/fanward"];
        assert_eq!(field["type"] == "Unconfined", has_profile_field, "{version}");
        assert_eq!(annotation == "unconfined", !has_profile_field, "{version}");
    }
    let notes = Chart::new().kube_version("1.20.2").notes().unwrap();
    assert!(notes.contains("not guarded in between"), "{notes}");
}
