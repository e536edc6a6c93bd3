//! Names the service of a container, nearly as NeuVector does. `neuvector_names` has the differences.

use std::sync::LazyLock;

use regex::Regex;
use sensor_text::text;

use crate::Subject;

pub(super) const SERVICE_LABEL: &str = "io.neuvector.service.name";
/// Keeps a service group's name under the limit on group names.
const MAX_SERVICE: usize = 240;

/// `<service>` or `<service>.<namespace>`, from the rest of `subject` and its pod's name.
pub fn service_name(subject: &Subject, pod: Option<&str>) -> String {
    let service = match pod {
        Some(pod) => format!("{}.{}", of_pod(subject, pod), subject.namespace),
        None => of_container(subject),
    };
    text::start(&sanitise(&service), MAX_SERVICE).to_owned()
}

pub(super) fn sanitise(name: &str) -> String {
    name.replace(char::is_control, "")
        .replace(|c: char| c.is_whitespace() || "/?%&".contains(c), ":")
}

pub(super) fn label<'a>(subject: &'a Subject, key: &str) -> Option<&'a str> {
    subject.labels.get(key).map(String::as_str).filter(|value| !value.is_empty())
}

pub(super) fn of_compose_or_swarm(subject: &Subject) -> Option<String> {
    let label = |key| label(subject, key);
    let compose = label("com.docker.compose.project").zip(label("com.docker.compose.service"));
    (compose.map(|(project, service)| format!("{project}.{service}")))
        .or_else(|| label("com.docker.swarm.service.name").map(str::to_owned))
}

fn of_container(subject: &Subject) -> String {
    (label(subject, SERVICE_LABEL).map(str::to_lowercase))
        .or_else(|| of_compose_or_swarm(subject))
        .or_else(|| Some(repository(&subject.image).to_owned()).filter(|name| !name.is_empty()))
        .unwrap_or_else(|| subject.name.clone())
}

/// An image's name without its registry, tag and digest.
fn repository(image: &str) -> &str {
    let image = image.split('@').next().unwrap_or(image);
    let image = match image.split_once('/') {
        Some((host, rest)) if host.contains(['.', ':']) || host == "localhost" => rest,
        _ => image,
    };
    let image = image.strip_prefix("library/").unwrap_or(image);
    image.split(':').next().unwrap_or(image)
}

fn of_pod(subject: &Subject, pod: &str) -> String {
    if let Some(name) = label(subject, "deploymentconfig") {
        return name.to_owned();
    } else if let Some(name) = label(subject, SERVICE_LABEL) {
        return name.to_lowercase();
    }
    let static_pod = || {
        let name = pod.strip_suffix(&subject.node)?.strip_suffix('-')?;
        before(pod, without_number(name).len())
    };
    before_generated_part(subject, pod)
        .or_else(static_pod)
        .or_else(|| before(pod, pod.rfind('-')?))
        .unwrap_or(pod)
        .to_owned()
}

#[expect(clippy::expect_used, reason = "the expressions are compiled in")]
fn pattern(expression: &'static str) -> Regex {
    Regex::new(expression).expect("a valid expression")
}

fn before(pod: &str, at: usize) -> Option<&str> {
    Some(pod.get(..at)?.trim_end_matches('-')).filter(|name| !name.is_empty())
}

/// A pod's name up to a UUID, its template's hash or a replica's suffix, if it has one.
pub(super) fn before_generated_part<'a>(subject: &Subject, pod: &'a str) -> Option<&'a str> {
    static UUID: LazyLock<Regex> =
        LazyLock::new(|| pattern("[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}"));
    static REPLICA: LazyLock<Regex> =
        LazyLock::new(|| pattern("-([0-9a-f]{6,10}|[0-9]{1,5})-[0-9a-zA-Z]{5}$"));

    (UUID.find(pod).and_then(|uuid| before(pod, uuid.start())))
        .or_else(|| before(pod, pod.find(label(subject, "pod-template-hash")?)?))
        .or_else(|| before(pod, REPLICA.find(pod)?.start()))
}

/// `installer` for `installer-7`.
pub(super) fn without_number(name: &str) -> &str {
    static NUMBER: LazyLock<Regex> = LazyLock::new(|| pattern("-[0-9]+$"));
    NUMBER.find(name).and_then(|number| name.strip_suffix(number.as_str())).unwrap_or(name)
}
