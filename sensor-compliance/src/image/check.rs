//! Evaluates the checks of an image's configuration, and scans its layers.

use anyhow::{Context as _, Result};
use sensor_secrets::Finder;
use serde_json::Value;

use super::{
    config::{adds, has_health_check},
    layers,
    manifest::Manifest,
    source::Source,
};
use crate::{
    Item, Level, catalogue,
    check::Reading,
    files::{self, Incomplete, Scan},
    json::{at, list, parse},
    probe::ImageProbe,
};

/// The results of an image that cannot be read.
pub fn unchecked(cause: &str) -> Vec<Item> {
    let checks = catalogue::image().into_iter().map(|check| check.item);
    let checks = checks.chain(files::items("I", "image", "image"));
    checks.map(|check| check.with(Level::Error, vec![cause.to_owned()])).collect()
}

pub fn check(source: &Source<'_>, manifest: &Manifest, finder: &Finder) -> Result<Vec<Item>> {
    let config = source.blob(&manifest.config).and_then(parse);
    let config = config.context("cannot read the image's configuration")?;
    let steps: Vec<_> =
        list(at(&config, "history")).filter_map(|step| step["created_by"].as_str()).collect();

    let probe = |probe: &ImageProbe| match probe {
        ImageProbe::User => Ok(Reading::of(
            "the user",
            [at(&config, "config.User").as_str().filter(|user| !user.is_empty()).unwrap_or("root")],
        )),
        ImageProbe::HealthCheck => {
            Ok(Reading::of("a health check", [has_health_check(at(&config, "config"))]))
        }
        ImageProbe::Adds => {
            Ok(Reading::of("an ADD", adds(&steps).iter().map(|number| format!("step {number}"))))
        }
    };
    let mut items: Vec<_> = catalogue::image().iter().map(|check| check.evaluate(probe)).collect();

    let mut scan = Scan::leaving_out(finder, || source.waited());
    let variables = list(at(&config, "config.Env"));
    scan.search_variables(variables.filter_map(Value::as_str).map(str::as_bytes));
    steps.iter().zip(1..).for_each(|(step, number)| {
        scan.search("$History".as_ref(), step.as_bytes(), &format!(" of step {number}"))
    });
    let expected = list(at(&config, "rootfs.diff_ids")).count();
    if manifest.layers.len() < expected {
        scan.incomplete =
            Some(Incomplete::UnlistedLayers { listed: manifest.layers.len(), expected });
    }
    for (layer, number) in manifest.layers.iter().zip(1..) {
        if let Err(error) =
            source.blob(layer).and_then(|blob| layers::scan(blob, number, &mut scan))
        {
            scan.incomplete.get_or_insert(Incomplete::UnreadableLayer { number, error });
        }
    }
    items.extend(scan.into_items(files::items("I", "image", "image")));
    Ok(items)
}
