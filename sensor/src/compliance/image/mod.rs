//! Checks an image that is not running. Its layers are streamed, and nothing is unpacked.

mod layers;
mod registry;
mod source;

use anyhow::{Context as _, Result};
use serde_json::Value;

use self::source::Source;
use super::{
    Item, catalogue,
    check::Reading,
    files::{self, Scan},
    json::list,
    probe::ImageProbe,
    secrets::Finder,
};

/// Whether an image's or a container's `Config` has a health check that is not turned off.
pub fn has_health_check(config: &Value) -> bool {
    config["Healthcheck"]["Test"][0].as_str().is_some_and(|kind| kind != "NONE")
}

/// The numbers of the ADD steps of a history, oldest first, but for one that makes the image's root.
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

/// `reference` is a tar file, an OCI layout, or `HOST/NAME[:TAG][@DIGEST]`.
pub fn check_image(reference: &str) -> Result<Vec<Item>> {
    let source = Source::open(reference)?;
    let manifest = source.manifest()?;
    let config = source.json(&manifest.config).context("cannot read the image's configuration")?;
    let steps: Vec<_> =
        list(&config["history"]).filter_map(|step| step["created_by"].as_str()).collect();

    let probe = |probe: &ImageProbe| match probe {
        ImageProbe::User => Ok(Reading::of(
            "the user",
            [config["config"]["User"].as_str().filter(|user| !user.is_empty()).unwrap_or("root")],
        )),
        ImageProbe::HealthCheck => {
            Ok(Reading::of("a health check", [has_health_check(&config["config"])]))
        }
        ImageProbe::Adds => {
            Ok(Reading::of("an ADD", adds(&steps).iter().map(|number| format!("step {number}"))))
        }
    };
    let mut items: Vec<_> = catalogue::image().iter().map(|check| check.evaluate(probe)).collect();

    let finder = Finder::new();
    let mut scan = Scan::new(&finder);
    let variables = list(&config["config"]["Env"]);
    scan.search_variables(variables.filter_map(Value::as_str).map(str::as_bytes));
    steps.iter().zip(1..).for_each(|(step, number)| {
        scan.search("$History".as_ref(), step.as_bytes(), &format!(" of step {number}"))
    });
    for (layer, number) in manifest.layers.iter().zip(1..) {
        if let Err(error) =
            source.blob(layer).and_then(|blob| layers::scan(blob, number, &mut scan))
        {
            scan.incomplete
                .get_or_insert_with(|| format!("layer {number} cannot be read: {error:#}"));
        }
    }
    items.extend(scan.into_items(files::items("I", "image", "image")));
    items.iter_mut().for_each(|item| item.workload_image = Some(reference.to_owned()));
    Ok(items)
}
