//! One of kube-bench's files of checks, as our checks, whose probes are its shell commands.

use std::{cell::RefCell, collections::HashMap, time::Duration};

use anyhow::{Result, anyhow};
use sensor_text::keyword::Keyword as _;
use serde::Deserialize;

use super::{config::Target, jsonpath};
use crate::{
    Item, Level,
    check::{Check, NoReading, Probed, Reading},
    expectation::{Comparison, Expectation, ExpectationError},
    shell,
};

const TIMEOUT: Duration = Duration::from_secs(60);
const MAX_OUTPUT: usize = 4 << 20;

#[derive(Deserialize)]
struct Controls {
    groups: Option<Vec<Group>>,
}

#[derive(Deserialize)]
struct Group {
    #[serde(rename = "type")]
    kind: Option<String>,
    checks: Option<Vec<CheckDefinition>>,
}

#[derive(Deserialize)]
struct CheckDefinition {
    id: String,
    text: String,
    audit: Option<String>,
    audit_config: Option<String>,
    audit_env: Option<String>,
    #[serde(rename = "type")]
    kind: Option<String>,
    tests: Option<Tests>,
    use_multiple_values: Option<String>,
    remediation: Option<String>,
    scored: Option<String>,
}

#[derive(Deserialize)]
struct Tests {
    bin_op: Option<String>,
    test_items: Option<Vec<TestItem>>,
}

#[derive(Deserialize)]
struct TestItem {
    flag: Option<String>,
    path: Option<String>,
    env: Option<String>,
    set: Option<String>,
    compare: Option<Compare>,
}

#[derive(Deserialize)]
struct Compare {
    op: Option<String>,
    value: Option<String>,
}

fn is_on(word: Option<&String>) -> Option<bool> {
    bool::from_word(word?).ok()
}

/// A flag's value in some output. One without a value is `true` if it is a `--flag`, and else its
/// own text.
fn flag_value(output: &str, flag: &str) -> Option<String> {
    let (_, rest) = output.split_once(flag)?;
    let rest = rest
        .strip_prefix('=')
        .or_else(|| rest.strip_prefix(':').map(|rest| rest.trim_start_matches(' ')))
        .unwrap_or(rest);
    match rest.split(char::is_whitespace).next().unwrap_or_default() {
        "" if flag.starts_with("--") => Some("true".to_owned()),
        "" => Some(flag.to_owned()),
        value => Some(value.to_owned()),
    }
}

struct Auditor<'a> {
    target: &'a Target,
    /// Many checks run the same command.
    outputs: RefCell<HashMap<String, Result<String, NoReading>>>,
}

impl Auditor<'_> {
    fn output(&self, script: Option<&String>) -> Result<String, NoReading> {
        let Some(script) = script.filter(|script| !script.trim().is_empty()) else {
            return Ok(String::new());
        };
        let run = || match shell::run(shell::sh(script), TIMEOUT, MAX_OUTPUT) {
            Ok(ran) if ran.truncated => {
                Err(NoReading::Error("the audit command printed too much".to_owned()))
            }
            Ok(ran) if ran.status.success() => Ok(ran.output),
            Ok(ran) => Err(NoReading::error(
                format!("the audit command ended with {}", ran.status),
                format!("{:.200}", ran.output.trim()),
            )),
            Err(error) => Err(NoReading::error("the audit command", error)),
        };
        self.outputs.borrow_mut().entry(script.clone()).or_insert_with(run).clone()
    }

    /// The flag in the audit's output, or else the path in the configuration, or else the variable.
    fn probe(&self, check: &CheckDefinition, item: &TestItem) -> Probed {
        let output = self.output(check.audit.as_ref())?;
        let what = [&item.flag, &item.path, &item.env]
            .into_iter()
            .flatten()
            .next()
            .cloned()
            .unwrap_or_else(|| "the output".to_owned());
        let find = |text: &str| match &item.flag {
            Some(flag) => flag_value(text, flag),
            None => (item.path.is_none() && item.env.is_none() && !text.is_empty())
                .then(|| text.trim().to_owned()),
        };
        if is_on(check.use_multiple_values.as_ref()) == Some(true) && !output.trim().is_empty() {
            // Every line has to pass, so one without the flag is as bad as none with it.
            let found: Vec<_> = output.trim_end().lines().map(find).collect();
            let whole =
                is_on(item.set.as_ref()) == Some(false) || found.iter().all(Option::is_some);
            let values = if whole { found } else { Vec::new() };
            return Ok(Reading::of(what, values.into_iter().flatten()));
        }
        let mut value = find(&output);
        if let (None, Some(path)) = (&value, &item.path) {
            let config = match self.output(check.audit_config.as_ref()) {
                Err(NoReading::Error(cause))
                    if cause.contains("No such file") && !output.trim().is_empty() =>
                {
                    String::new()
                }
                config => config?,
            };
            let config = sensor_text::yaml::document(config.as_bytes())
                .map_err(|cause| NoReading::error("the configuration", cause))?;
            value = Some(
                jsonpath::render(path, &config).map_err(|cause| NoReading::error(path, cause))?,
            )
            .filter(|found| !found.is_empty());
        }
        if let (None, Some(name)) = (&value, &item.env) {
            let audit = check.audit.as_deref().unwrap_or_default();
            let bin = |(variable, bin): &(String, String)| {
                if audit.contains(bin) { self.target.running.get(variable) } else { None }
            };
            let lines = match &check.audit_env {
                Some(_) => {
                    self.output(check.audit_env.as_ref())?.lines().map(str::to_owned).collect()
                }
                None => self
                    .target
                    .variables
                    .iter()
                    .find_map(bin)
                    .map(|daemon| daemon.environment())
                    .unwrap_or_default(),
            };
            value = lines
                .iter()
                .find_map(|line| Some(line.strip_prefix(name)?.strip_prefix('=')?.to_owned()));
        }
        Ok(Reading::of(what, value))
    }

    fn evaluate(&self, written: &CheckDefinition, skipped: bool) -> Item {
        let kind = if self.target.name == "node" { "worker" } else { "master" };
        let remediation = written.remediation.as_deref().unwrap_or_default().trim();
        let items = written.tests.iter().flat_map(|tests| &tests.test_items).flatten();
        let manual = written.kind.as_deref() == Some("manual") || items.clone().next().is_none();
        let item = Item {
            scored: is_on(written.scored.as_ref()).unwrap_or(false),
            automated: !manual,
            ..Item::new(
                &format!("K.{}", written.id),
                "kubernetes",
                kind,
                written.text.trim(),
                remediation,
            )
        };
        if skipped || written.kind.as_deref() == Some("skip") {
            return item.with(Level::Info, vec!["the benchmark skips it".to_owned()]);
        }
        match &self.target.obstacle {
            Some(NoReading::NotApplicable(why)) => {
                return item.with(Level::Info, vec![format!("does not apply: {why}")]);
            }
            Some(NoReading::Error(cause)) => return item.with(Level::Error, vec![cause.clone()]),
            None => {}
        }
        let test = |test: &'_ TestItem| match test
            .compare
            .as_ref()
            .and_then(|compare| Some((compare.op.as_ref()?, &compare.value)))
        {
            _ if is_on(test.set.as_ref()) == Some(false) => Ok(Expectation::Unset),
            Some((op, value)) => {
                Comparison::new(op, value.as_deref().unwrap_or_default()).map(Expectation::Is)
            }
            None => Ok(Expectation::Set),
        };
        let tests = match items
            .map(|item| Ok((item, test(item)?)))
            .collect::<Result<_, ExpectationError>>()
        {
            Ok(tests) => tests,
            Err(error) => return item.with(Level::Error, vec![error.to_string()]),
        };
        let any = written.tests.as_ref().is_some_and(|tests| tests.bin_op.as_deref() == Some("or"));
        let manual = manual.then(|| ("The benchmark gives no test for it.".to_owned(), None));
        Check { item, needs: None, tests, any, manual }.evaluate(|item| self.probe(written, item))
    }
}

pub fn run(text: &str, target: &Target) -> Result<Vec<Item>> {
    let text = target.variables.iter().fold(text.to_owned(), |text, (name, value)| {
        text.replace(name, &if value.contains(' ') { format!("'{value}'") } else { value.clone() })
    });
    // kube-bench's own reader is this lenient, and its files rely on that.
    let options = serde_saphyr::options! { with_snippet: false, duplicate_keys: serde_saphyr::DuplicateKeyPolicy::LastWins };
    let controls: Controls =
        serde_saphyr::from_str_with_options(&text, options).map_err(|error| anyhow!("{error}"))?;
    let auditor = Auditor { target, outputs: RefCell::default() };
    let groups = controls.groups.iter().flatten();
    let checks = groups.flat_map(|group| {
        group.checks.iter().flatten().map(|check| (check, group.kind.as_deref() == Some("skip")))
    });
    Ok(checks.map(|(check, skipped)| auditor.evaluate(check, skipped)).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flag_is_found_by_substring_and_read_up_to_a_space() {
        for (output, flag, expected) in [
            ("x --a=1,2 --b", "--a", Some("1,2")),
            ("x --a=1 --b", "--b", Some("true")),
            ("permissions=600\n", "permissions", Some("600")),
            ("mode: Webhook", "mode", Some("Webhook")),
            ("root:root\n", "root:root", Some("root:root")),
            ("--gates=A=false,B=true", "A", Some("false,B=true")),
            ("x", "--a", None),
        ] {
            assert_eq!(flag_value(output, flag).as_deref(), expected, "{flag} in {output}");
        }
    }
}
