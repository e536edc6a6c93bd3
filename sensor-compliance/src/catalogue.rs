//! The built-in checks, from `checks`. They are read for each run, and not kept.

use std::str::FromStr;

use serde::Deserialize;

use crate::{
    Item,
    check::Check,
    expectation::Expectation,
    files,
    probe::{ContainerProbe, HostProbe, ImageProbe, UnknownProbe},
};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Test {
    probe: String,
    expect: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct CheckDefinition {
    id: String,
    title: String,
    level: Option<u8>,
    #[serde(rename = "type")]
    kind: Option<String>,
    needs: Option<String>,
    manual: Option<String>,
    evidence: Option<String>,
    all: Option<Vec<Test>>,
    any: Option<Vec<Test>>,
    remediation: String,
}

/// Panics if the text is invalid.
#[expect(
    clippy::expect_used,
    reason = "the text is compiled in, and `every_catalogue_loads` reads it"
)]
fn load<P: FromStr<Err = UnknownProbe>>(text: &str, category: &str, kind: &str) -> Vec<Check<P>> {
    let written: Vec<CheckDefinition> =
        serde_saphyr::from_str(text).expect("the built-in checks are valid");
    let check = |check: CheckDefinition| {
        let item = Item {
            profile: format!("Level {}", check.level.unwrap_or(1)),
            scored: check.manual.is_none(),
            automated: check.manual.is_none(),
            ..Item::new(
                &check.id,
                category,
                check.kind.as_deref().unwrap_or(kind),
                &check.title,
                &check.remediation,
            )
        };
        let probe = |text: String| {
            text.parse::<P>().unwrap_or_else(|error| panic!("{}: {error}", check.id))
        };
        let test = |test: Test| {
            (probe(test.probe), Expectation::parse(&test.expect).expect("a valid expectation"))
        };
        Check {
            item,
            needs: check.needs.map(probe),
            any: check.any.is_some(),
            tests: check.all.or(check.any).into_iter().flatten().map(test).collect(),
            manual: check.manual.map(|why| (why, check.evidence.map(probe))),
        }
    };
    written.into_iter().map(check).collect()
}

pub fn docker_host() -> Vec<Check<HostProbe>> {
    load(include_str!("../checks/docker-host.yaml"), "docker", "host")
}

pub fn container() -> Vec<Check<ContainerProbe>> {
    load(include_str!("../checks/container.yaml"), "docker", "container")
}

pub fn kubernetes() -> Vec<Check<HostProbe>> {
    load(include_str!("../checks/kubernetes.yaml"), "kubernetes", "master")
}

pub fn image() -> Vec<Check<ImageProbe>> {
    load(include_str!("../checks/image.yaml"), "image", "image")
}

/// Every built-in check, without a result.
pub fn all_checks() -> Vec<Item> {
    let mut items = Vec::from(files::items("I", "image", "image"));
    items.extend(docker_host().into_iter().map(|check| check.item));
    items.extend(container().into_iter().map(|check| check.item));
    items.extend(kubernetes().into_iter().map(|check| check.item));
    items.extend(image().into_iter().map(|check| check.item));
    items.sort_by_key(Item::order);
    items
}

/// The ids of a list such as `D.2.7 D.3.1-22`.
pub fn expand(list: &str) -> impl Iterator<Item = String> {
    list.split_whitespace().flat_map(|range| {
        let (section, numbers) = range.rsplit_once('.').unwrap_or_default();
        let (first, last) = numbers.split_once('-').unwrap_or((numbers, numbers));
        (first.parse().unwrap_or(1u32)..=last.parse().unwrap_or(0))
            .map(move |number| format!("{section}.{number}"))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_catalogue_loads() {
        assert!(!docker_host().is_empty());
        assert!(!container().is_empty());
        assert!(!kubernetes().is_empty());
        assert!(!image().is_empty());
    }

    #[test]
    #[should_panic(expected = "D.0: there is no probe `shares time`")]
    fn a_catalogue_with_an_unknown_probe_does_not_load() {
        let text = "- {id: D.0, title: t, needs: shares time, remediation: r}";
        load::<ContainerProbe>(text, "docker", "container");
    }

    #[test]
    fn every_id_of_both_benchmarks_is_there_once() {
        let expected = "D.1.1.1-18 D.1.2.1-2 D.2.1-18 D.3.1-24 D.4.1-12 D.5.1-32 D.6.1-2 D.7.1-9 I.4.1 I.4.6 I.4.8-10 \
            K.1.1.1-21 K.1.2.1-30 K.1.3.1-7 K.1.4.1-2 K.2.1-7 K.3.1.1-3 K.3.2.1-2 K.4.1.1-10 K.4.2.1-14 K.4.3.1 \
            K.5.1.1-13 K.5.2.1-12 K.5.3.1-2 K.5.4.1-2 K.5.5.1 K.5.6.1-4";
        let checks = all_checks();
        assert_eq!(
            checks.iter().map(|item| item.test_number.clone()).collect::<Vec<_>>(),
            expand(expected).collect::<Vec<_>>()
        );
        let count = |prefix| {
            let own = checks.iter().filter(|item| item.test_number.starts_with(prefix));
            (own.clone().count(), own.filter(|item| item.automated).count())
        };
        assert_eq!([count("D."), count("K.")], [(117, 90), (131, 92)]);
    }
}
