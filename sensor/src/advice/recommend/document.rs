//! Writes proposed rules as a policy file or a Kubernetes resource, with comments. Nothing here does I/O.

use std::{collections::BTreeSet, fmt::Write as _};

use sensor_policy::{API_VERSION, Caller, Filter, ResourceId, Subject, resource_name};
use sensor_text::text::{json_line, visible};
use serde_json::json;

use super::purpose::Find;

#[derive(Clone, Copy)]
pub enum Form {
    File,
    Kubernetes,
}

pub struct Proposal {
    pub find: Find,
    pub callers: BTreeSet<Caller>,
    pub ignore_changes_by: BTreeSet<Caller>,
}

fn rule(Proposal { find, callers, ignore_changes_by }: &Proposal) -> String {
    let Find { path, is_directory, purpose } = find;
    let filter = Filter::escape(&path.to_string_lossy()) + if *is_directory { "/" } else { "" };
    let mut text = format!("# {}\n- filter: {}", purpose.comment(), json_line(&filter));
    if *is_directory {
        text += "  recursive: true\n";
    }
    let behavior = if purpose.is_secret() { "block_access" } else { "block_write" };
    let _ = writeln!(text, "  behavior: {behavior}\n  learn: callers");
    text.extend(purpose.technique().map(|id| format!("  attack: [{id}]\n")));
    if !callers.is_empty() {
        text += "  # Learned or listed so far, for the entrypoint alone.\n  callers:\n";
        text.extend(callers.iter().map(|caller| format!("    - {}", json_line(caller))));
    }
    if !ignore_changes_by.is_empty() {
        text += "  # Its regular writers. Their changes are not reported.\n  ignore_changes_by:\n";
        text.extend(ignore_changes_by.iter().map(|it| format!("    - {}", json_line(it))));
    }
    text
}

/// It sets no mode, so that `fanward mode` can.
pub fn write(subject: &Subject, proposals: &[Proposal], notes: &[String], form: Form) -> String {
    let service = &subject.service;
    let mut text = format!(
        "# A policy to start from, for the service {}. Read it before you use it.\n",
        visible(service)
    );
    text += "# Run the service in Discover under real use, then in Monitor, and then in Protect.\n";
    text.extend(notes.iter().map(|note| format!("# {}\n", visible(note))));
    let name = json_line(&resource_name(&format!("recommended-{service}")));
    let (head, indent) = match form {
        Form::File => (format!("version: 1\ngroups:\n  - name: {name}"), "    "),
        Form::Kubernetes => {
            let namespace = Some(subject.namespace.clone()).filter(|it| !it.is_empty());
            let id = ResourceId { namespace, name: String::new() };
            let namespace = id
                .namespace
                .as_ref()
                .map_or(String::new(), |it| format!("  namespace: {}", json_line(it)));
            (
                format!(
                    "apiVersion: {API_VERSION}\nkind: {}\nmetadata:\n  name: {name}{namespace}spec:\n",
                    id.kind()
                ),
                "  ",
            )
        }
    };
    let criterion = if service == "any" || service.contains(['*', '?']) {
        json!({"key": "service", "op": "regex", "value": format!("^{}$", regex::escape(service))})
    } else {
        json!({"key": "service", "op": "=", "value": service})
    };
    let _ = write!(text, "{head}{indent}criteria: {}", json_line(&[criterion]));
    if proposals.is_empty() {
        return format!(
            "{text}{indent}# Nothing was found that needs a rule.\n{indent}rules: []\n"
        );
    }
    let _ = writeln!(text, "{indent}rules:");
    for proposal in proposals {
        text.extend(rule(proposal).lines().map(|line| format!("{indent}  {line}\n")));
    }
    text
}

#[cfg(test)]
mod tests {
    use sensor_policy::{Application, Learned, Origin, Source, parse};

    use super::{super::purpose::Purpose, *};

    #[test]
    fn both_forms_load_and_select_the_service_whatever_its_files_are_called() {
        let proposal = |(path, purpose): (&str, _)| Proposal {
            find: Find { path: path.into(), is_directory: purpose == Purpose::Data, purpose },
            callers: [Caller { uid: Some(1), ..Application::parse("/bin/a\n- b").unwrap().into() }]
                .into(),
            ignore_changes_by: [Application::parse("/bin/db").unwrap().into()].into(),
        };
        let paths = [
            ("/a\n- filter: /b #", Purpose::PrivateKey),
            ("/c\u{2028}.conf", Purpose::Configuration),
            ("/d/[id]/{a,b}$X", Purpose::Data),
        ];
        for (form, namespace) in
            [(Form::File, ""), (Form::Kubernetes, ""), (Form::Kubernetes, "shop")]
        {
            for (service, count) in [("web.shop", 3), ("any", 3), ("My_App", 0)] {
                let subject = Subject {
                    service: service.to_owned(),
                    namespace: namespace.to_owned(),
                    ..Subject::default()
                };
                let text = write(
                    &subject,
                    &paths.map(proposal)[..count],
                    &["x\nversion: 2".to_owned()],
                    form,
                );
                let parsed = parse(
                    &[Source { name: String::new(), bytes: text.clone().into() }],
                    Origin::File,
                );
                let policy = parsed.unwrap_or_else(|error| panic!("{error}: {text}")).policy;
                let rules = |subject| {
                    policy
                        .plan(subject, &Learned::default())
                        .rulings()
                        .iter()
                        .filter(|it| !it.rule().is_predefined())
                        .count()
                };
                assert_eq!([rules(&subject), rules(&Subject::default())], [count, 0], "{text}");
            }
        }
    }
}
