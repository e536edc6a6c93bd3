//! Evaluates the checks of an image's configuration, and scans its layers.

use anyhow::{Context as _, Result};
use serde_json::Value;

use super::{
    config::{adds, has_health_check},
    layers,
    source::Source,
};
use crate::compliance::{
    Item, catalogue,
    check::Reading,
    files::{self, Incomplete, Scan},
    json::list,
    probe::ImageProbe,
    secrets::Finder,
};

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
            scan.incomplete.get_or_insert(Incomplete::UnreadableLayer { number, error });
        }
    }
    items.extend(scan.into_items(files::items("I", "image", "image")));
    items.iter_mut().for_each(|item| item.workload_image = Some(reference.to_owned()));
    Ok(items)
}
