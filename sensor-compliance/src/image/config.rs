//! Facts from an image's configuration and history, which host and container checks use too.

use serde_json::Value;

use crate::json::at;

/// Whether an image's or a container's `Config` has a health check that is not turned off.
pub fn has_health_check(config: &Value) -> bool {
    at(config, "Healthcheck.Test").get(0).and_then(Value::as_str).is_some_and(|kind| kind != "NONE")
}

/// The numbers of the ADD steps of a history, oldest first. A step that adds the image's root
/// file system is left out.
pub fn adds(steps: &[&str]) -> Vec<usize> {
    let steps: Vec<_> = steps
        .iter()
        .map(|step| {
            step.trim()
                .trim_start_matches("/bin/sh -c #(nop)")
                .trim_end_matches("# buildkit")
                .trim()
        })
        .collect();
    let has_no_layer = |step: &str| {
        ["ARG ", "ENV ", "LABEL ", "MAINTAINER "].iter().any(|word| step.starts_with(word))
    };
    let numbered = || (1..).zip(&steps);
    let first_layer = numbered().find(|(_, step)| !has_no_layer(step));
    let root = first_layer.filter(|(_, step)| step.ends_with(" /")).map(|(number, _)| number);
    numbered()
        .filter(|(number, step)| step.starts_with("ADD ") && Some(*number) != root)
        .map(|(number, _)| number)
        .collect()
}
