//! Incidents as messages for Slack and Microsoft Teams.
//!
//! A container chooses its files' names and its command lines. They go only into the parts of a message
//! that take no markup, so they cannot mention a channel or dress up a link.

use sensor_text::text::visible_start;
use serde_json::{Value, json};

use crate::reporting::incident::Incident;

/// In characters. Slack takes 2,000 in a field, and escaping may make five of one.
const MAX_VALUE: usize = 380;

/// Our own words, with names that only the node's owner chooses.
fn title(incident: &Incident) -> String {
    cut(&format!("{} on {}: {}", incident.level, incident.host_name, incident.message))
}

fn cut(text: &str) -> String {
    visible_start(text, MAX_VALUE)
}

/// There are at most ten, which is what a section of Slack's takes.
fn facts(incident: &Incident) -> Vec<(&'static str, String)> {
    let rule =
        incident.rule_filter.as_ref().map(|filter| format!("{} ({filter})", incident.rule_id));
    let count = (incident.count > 1).then(|| incident.count.to_string());
    let facts = [
        ("File", incident.file_path.as_ref()),
        ("Reason", incident.reason.as_ref()),
        ("Command", incident.proc_cmd.as_ref().or(incident.proc_path.as_ref())),
        ("Workload", incident.workload_name.as_ref()),
        ("Namespace", incident.workload_domain.as_ref()),
        ("Group", Some(&incident.group)),
        ("Rule", rule.as_ref().or(incident.test_number.as_ref())),
        ("Count", count.as_ref()),
        ("Time", Some(&incident.reported_at)),
        ("Incident", Some(&incident.id)),
    ];
    let filled =
        |(name, value): (_, Option<&String>)| Some((name, cut(value.filter(|it| !it.is_empty())?)));
    facts.into_iter().filter_map(filled).collect()
}

pub fn slack(incident: &Incident) -> Value {
    let escaped = |text: &str| text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    let plain = |text: &str| json!({"type": "plain_text", "text": escaped(text), "emoji": false});
    let fields =
        facts(incident).into_iter().map(|(name, value)| plain(&format!("{name}: {value}")));
    json!({
        // Notifications show this. Some servers that take Slack's form read it as Markdown.
        "text": escaped(&title(incident)),
        "mrkdwn": false,
        "unfurl_links": false,
        "unfurl_media": false,
        "blocks": [{"type": "section", "text": plain(&title(incident)), "fields": Value::from_iter(fields)}],
    })
}

/// An Adaptive Card, as a workflow's webhook takes it.
pub fn teams(incident: &Incident) -> Value {
    // A text run takes no Markdown, but `{{DATE(…)}}` and `{{TIME(…)}}` would be worked out.
    let run = |text: &str, weight| json!({"type": "TextRun", "text": text.replace("{{", "{\u{200b}{\u{200b}"), "weight": weight});
    let line = |runs: Vec<Value>| json!({"type": "RichTextBlock", "inlines": runs});
    let mut body = vec![line(vec![run(&title(incident), "Bolder")])];
    for (name, value) in facts(incident) {
        body.push(line(vec![run(&format!("{name}: "), "Bolder"), run(&value, "Default")]));
    }
    json!({
        "type": "message",
        "attachments": [{
            "contentType": "application/vnd.microsoft.card.adaptive",
            "content": {"type": "AdaptiveCard", "version": "1.2", "body": body},
        }],
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn incident(text: &str) -> Incident {
        let text = Some(text.to_owned());
        Incident {
            level: "Critical".to_owned(),
            host_name: "node".to_owned(),
            message: "File access was denied.".to_owned(),
            file_path: text.clone(),
            reason: text.clone(),
            proc_cmd: text.clone(),
            workload_name: text,
            ..Incident::default()
        }
    }

    #[test]
    fn a_containers_text_stays_text() {
        let incident = incident("/<!channel> [a](b)\n{{{DATE(x)}}");
        let slack = slack(&incident);
        assert_eq!(slack["text"], "Critical on node: File access was denied.");
        assert_eq!(
            slack["blocks"][0]["fields"][0],
            json!({"type": "plain_text", "text": r"File: /&lt;!channel&gt; [a](b)\n{{{DATE(x)}}", "emoji": false})
        );
        let run = &teams(&incident)["attachments"][0]["content"]["body"][1]["inlines"][1];
        let text = run["text"].as_str().unwrap();
        assert_eq!((&run["type"], text.contains("{{")), (&json!("TextRun"), false));
        assert_eq!(text.replace('\u{200b}', ""), r"/<!channel> [a](b)\n{{{DATE(x)}}");
    }

    #[test]
    fn the_longest_text_keeps_to_their_limits() {
        for text in ["&", "\u{1f600}", "{", "\u{1}"].map(|it| it.repeat(5000)) {
            let slack = slack(&incident(&text));
            let fields = slack["blocks"][0]["fields"].as_array().unwrap();
            assert!(fields.iter().all(|it| it["text"].as_str().unwrap().chars().count() <= 2000));
            assert!(teams(&incident(&text)).to_string().len() < 28_000);
        }
    }
}
