//! `fanward status`, `workloads`, `groups`, `rules` and `nodes`.

use std::process::ExitCode;

use anyhow::Result;
use clap::Args;
use sensor_text::text::visible;
use serde_json::{Value, json};

use super::{
    client::Client,
    output::{self, Json, cell, each},
};

#[derive(Args)]
pub struct Overview {
    #[command(flatten)]
    output: Json,
    #[command(flatten)]
    sensor: Client,
}

/// An entry of `unidentified`, for people.
pub fn unidentified_line(entry: &Value) -> String {
    let [id, cgroup, reason] = ["id", "cgroup", "reason"].map(|key| cell(&entry[key]));
    format!("{id:.12} is not guarded: {reason} (cgroup {cgroup})")
}

/// What a `--cgroup-prefix` leaves out, for people.
pub fn prefix_line(prefix: &str) -> String {
    format!("containers in cgroups that do not begin with {prefix} are not looked for or guarded")
}

impl Overview {
    fn show(&self, path: &str, table: impl FnOnce(&Value) -> String) -> Result<ExitCode> {
        let reply = self.sensor.get(path)?;
        if self.output.json { output::print_json(&reply) } else { output::print(&table(&reply)) }
            .map(|()| ExitCode::SUCCESS)
    }

    pub fn status(self) -> Result<ExitCode> {
        self.show("/v1/status", |status| {
            let own = ["version", "node", "ready", "kernel"].map(|key| (key, cell(&status[key])));
            let features = status["features"].as_object().into_iter().flatten();
            let features = features.map(|(name, value)| (name.as_str(), cell(value)));
            let engines = each(&status["runtimes"]).map(|it| {
                (
                    "engine",
                    format!("{}: {}{}", cell(&it["socket"]), cell(&it["kind"]), cell(&it["error"])),
                )
            });
            let degraded = each(&status["degraded"]).map(|it| {
                (
                    "degraded",
                    format!(
                        "{}: {}",
                        [cell(&it["feature"]), cell(&it["subject"])].join(" ").trim_end(),
                        cell(&it["reason"])
                    ),
                )
            });
            let policy = &status["policy"];
            let age = if policy["stale"] == true { ", stale" } else { "" };
            let policy = (
                "policy",
                format!(
                    "revision {} of the {} store{age}",
                    policy["revision"],
                    cell(&policy["store"])
                ),
            );
            let unidentified =
                each(&status["unidentified"]).map(|it| ("unidentified", unidentified_line(it)));
            let rows = own.into_iter().chain([policy]).chain(features).chain(unidentified);
            let prefix = status["cgroup_prefix"].as_str().map(|it| ("cgroups", prefix_line(it)));
            let rows = rows.chain(prefix).chain(engines).chain(degraded);
            output::table(rows.map(|(name, value)| [name.to_owned(), value]))
        })
    }

    pub fn workloads(self) -> Result<ExitCode> {
        let columns = [
            ("ID", "id"),
            ("NAME", "name"),
            ("POD", "pod_name"),
            ("IMAGE", "image"),
            ("MODE", "profile_mode"),
            ("GUARD", "guard"),
            ("GROUPS", "groups"),
        ];
        self.show("/v1/workload", |reply| {
            let mut workloads: Vec<_> = each(&reply["workloads"]).cloned().collect();
            for it in &mut workloads {
                it["id"] = json!(format!("{:.12}", cell(&it["id"])));
                it["profile_mode"] = json!(cell(&it["profile_mode"]).to_lowercase());
            }
            let note = |it: &Value| {
                let [id, guard] = ["id", "guard"].map(|key| cell(&it[key]));
                Some(visible(&format!("{id} is {guard}: {}", it["reason"].as_str()?)) + "\n")
            };
            output::table_of(&columns, &workloads)
                + &String::from_iter(workloads.iter().filter_map(note))
        })
    }

    pub fn rules(self) -> Result<ExitCode> {
        let columns = [
            ("NUMBER", "number"),
            ("GROUP", "group"),
            ("FILTER", "filter"),
            ("BEHAVIOR", "behavior"),
            ("WORKLOADS", "workloads"),
            ("FILES", "files"),
            ("ALLOWED", "allowed"),
            ("DENIED", "denied"),
            ("VIOLATIONS", "violations"),
        ];
        self.show("/v1/rule", |reply| {
            let mut rules: Vec<_> = each(&reply["rules"]).cloned().collect();
            let mut notes = String::new();
            for rule in &mut rules {
                if rule["predefined"] == true {
                    rule["group"] = json!("(predefined)");
                }
                if rule["recursive"] == true {
                    rule["filter"] = json!(cell(&rule["filter"]) + " (recursive)");
                }
                if rule["workloads_uncounted"] != 0 {
                    rule["files"] = json!(format!("{} or more", rule["files"]));
                }
                if rule["behavior"] == "block_drift" {
                    rule["files"] = Value::Null;
                }
                if let Some(reason) = rule["partial"].as_str() {
                    notes += &format!(
                        "rule {} is only partly in force: {}\n",
                        rule["number"],
                        visible(reason)
                    );
                }
                if let Some(warning) = rule["warning"].as_str() {
                    notes += &format!("rule {}: {}\n", rule["number"], visible(warning));
                }
            }
            output::table_of(&columns, &rules) + &notes
        })
    }

    pub fn unlearned(self) -> Result<ExitCode> {
        let columns = [
            ("SERVICE", "service_group"),
            ("RULE", "rule_number"),
            ("FILTER", "rule_filter"),
            ("PROGRAM", "program"),
            ("REASON", "reason"),
        ];
        self.sensor.flush()?;
        self.show("/v1/unlearned", |reply| {
            output::table_of(&columns, &Vec::from_iter(each(&reply["unlearned"]).cloned()))
        })
    }

    pub fn nodes(self) -> Result<ExitCode> {
        let columns = [
            ("NAME", "name"),
            ("VERSION", "version"),
            ("HEALTH", "health"),
            ("REVISION", "policy_revision"),
            ("DEGRADED", "degraded"),
        ];
        self.show("/v1/host", |reply| {
            output::table_of(&columns, &Vec::from_iter(each(&reply["hosts"]).cloned()))
        })
    }

    pub fn groups(self) -> Result<ExitCode> {
        let columns = [
            ("NAME", "name"),
            ("TYPE", "cfg_type"),
            ("MODE", "profile_mode"),
            ("MEMBERS", "members"),
            ("CRITERIA", "criteria"),
        ];
        self.show("/v1/group", |reply| {
            let mut groups: Vec<_> = each(&reply["groups"]).cloned().collect();
            for group in &mut groups {
                group["members"] = json!(each(&group["members"]).count());
                let criteria = each(&group["criteria"])
                    .map(|it| ["key", "op", "value"].map(|part| cell(&it[part])).join(" "));
                group["criteria"] = json!(criteria.collect::<Vec<_>>().join(", "));
            }
            output::table_of(&columns, &groups)
        })
    }
}
