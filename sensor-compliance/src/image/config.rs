//! Facts from an image's configuration and history, which host and container checks use too.

use serde_json::Value;

/// Whether an image's or a container's `Config` has a health check that is not turned off.
pub fn has_health_check(config: &Value) -> bool {
    config["Healthcheck"]["Test"][0].as_str().is_some_and(|kind| kind != "NONE")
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
    let root =
        steps.iter().position(|step| !has_no_layer(step)).filter(|at| steps[*at].ends_with(" /"));
    (0..steps.len())
        .filter(|at| steps[*at].starts_with("ADD ") && Some(*at) != root)
        .map(|at| at + 1)
        .collect()
}
