//! The names of registries and of images in them, as Docker resolves them.

use anyhow::{Result, bail, ensure};
use regex::Regex;
use ureq::http::uri::Authority;

/// Docker Hub, where a name without a host is looked for.
pub const HUB: &str = "docker.io";
/// The host of its API, and its other names.
const HUB_API: &str = "registry-1.docker.io";
const HUB_NAMES: [&str; 4] = [HUB, HUB_API, "index.docker.io", "registry.hub.docker.com"];
/// A word that ends so is taken for a mistyped file, and is not sent to the Hub.
const FILE_ENDINGS: [&str; 6] = [".tar", ".gz", ".tgz", ".zst", ".oci", ".json"];

pub fn is_hub(host: &str) -> bool {
    HUB_NAMES.iter().any(|name| name.eq_ignore_ascii_case(host))
}

/// Where a registry's API is.
pub fn api_host(host: &str) -> &str {
    if is_hub(host) { HUB_API } else { host }
}

/// A repository's name in its registry's API.
pub fn api_repository(host: &str, repository: &str) -> String {
    let is_official = is_hub(host) && !repository.contains('/');
    format!("{}{repository}", if is_official { "library/" } else { "" })
}

/// The host and port of `HOST`, or of `https://HOST/` as NeuVector writes it.
pub fn host_of(address: &str) -> Result<&str> {
    let (scheme, rest) = address.split_once("://").unwrap_or(("https", address));
    let host = rest.strip_suffix('/').unwrap_or(rest);
    ensure!(!host.contains('@'), "a registry's address must not hold a login");
    ensure!(
        host.parse::<Authority>().is_ok() && ["http", "https"].contains(&scheme),
        "`{}` is not a registry's address: write it like HOST:PORT or https://HOST/",
        address.escape_debug()
    );
    ensure!(
        scheme == "https" || sensor_http::tls::is_loopback(host),
        "{host} must use HTTPS, as it is not on loopback"
    );
    Ok(host)
}

pub struct Reference {
    /// `None` stands for [`HUB`].
    pub host: Option<String>,
    pub repository: String,
    /// A tag or a digest.
    pub version: String,
}

impl Reference {
    /// `[HOST/]NAME[:TAG][@DIGEST]`.
    pub fn parse(text: &str) -> Result<Self> {
        let names_host = |(host, _): &(&str, &str)| {
            !host.starts_with('.')
                && (host.contains(|c: char| ".:".contains(c) || c.is_ascii_uppercase())
                    || *host == "localhost")
        };
        let (host, name) = text.split_once('/').filter(names_host).unzip();
        let name = name.unwrap_or(text);
        let part = "[a-z0-9]+(?:[._-]+[a-z0-9]+)*";
        let form = format!(
            r"^({part}(?:/{part})*)(?::((?-u:\w)[[:word:].-]*))?(?:@([a-z0-9]+:[0-9a-f]+))?$"
        );
        let is_file = host.is_none() && FILE_ENDINGS.iter().any(|ending| text.ends_with(ending));
        let parts = if is_file { None } else { Regex::new(&form)?.captures(name) };
        let Some(parts) = parts else {
            bail!("there is no such file, and it is not an image's name like [HOST/]NAME[:TAG]");
        };
        let version = parts.get(3).or(parts.get(2)).map_or("latest", |it| it.as_str());
        Ok(Self {
            host: host.map(str::to_owned),
            repository: parts[1].to_owned(),
            version: version.to_owned(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_resolve_as_in_docker() {
        let resolved = |text| {
            let Reference { host, repository, version } = Reference::parse(text).ok()?;
            let host = host.as_deref().unwrap_or(HUB);
            let host_shown = api_host(host).replace(HUB_API, "hub");
            Some(format!("{host_shown} {} {version}", api_repository(host, &repository)))
        };
        for (text, expected) in [
            ("nginx", "hub library/nginx latest"),
            ("nginx:1.27", "hub library/nginx 1.27"),
            ("docker.io/nginx", "hub library/nginx latest"),
            ("index.docker.io/library/nginx:1", "hub library/nginx 1"),
            ("team/my_app:V1", "hub team/my_app V1"),
            ("nginx:1@sha256:0a", "hub library/nginx sha256:0a"),
            ("localhost/app", "localhost app latest"),
            ("Builder/app", "Builder app latest"),
            ("[::1]:5000/a/b:c", "[::1]:5000 a/b c"),
        ] {
            assert_eq!(resolved(text).as_deref(), Some(expected));
        }
        for text in [
            "app.tar",
            "out/app.tar.gz",
            "./app",
            "../app",
            "/app",
            "app/",
            "App",
            "a:",
            "r.test/a/../b",
            "",
        ] {
            assert_eq!(resolved(text), None, "{text}");
        }
    }
}
