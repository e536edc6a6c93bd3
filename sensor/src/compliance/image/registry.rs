//! Pulls manifests and blobs from a registry: over TLS, or over plain HTTP from loopback.

use std::{cell::RefCell, env, io::Read, time::Duration};

use anyhow::{Context as _, Result, bail, ensure};
use base64::{Engine as _, prelude::BASE64_STANDARD};
use ureq::{
    Agent, Body,
    http::{Response, StatusCode},
};

use crate::compliance::json;

const ACCEPT: &str = "application/vnd.oci.image.index.v1+json, application/vnd.oci.image.manifest.v1+json, \
    application/vnd.docker.distribution.manifest.list.v2+json, application/vnd.docker.distribution.manifest.v2+json";
/// `user:password`. It is not a flag, because other users can see a process's arguments.
const CREDENTIALS: &str = "FANWARD_REGISTRY_AUTH";

pub struct Registry {
    agent: Agent,
    /// Up to the repository's name.
    base: String,
    /// A tag or a digest.
    pub version: String,
    authorization: RefCell<Option<String>>,
}

impl Registry {
    pub fn new(reference: &str) -> Result<Self> {
        let names_host = |(host, _): &(&str, &str)| {
            (host.contains(['.', ':']) && !host.starts_with('.')) || *host == "localhost"
        };
        let Some((host, name)) = reference.split_once('/').filter(names_host) else {
            bail!(
                "there is no file {reference}, and it does not name a registry, as HOST/NAME:TAG does"
            );
        };
        let (name, digest) =
            name.split_once('@').map_or((name, None), |(name, digest)| (name, Some(digest)));
        let (name, tag) = name.split_once(':').unwrap_or((name, "latest"));
        let config = Agent::config_builder()
            .http_status_as_error(false)
            .timeout_connect(Some(Duration::from_secs(15)))
            .timeout_recv_response(Some(Duration::from_secs(30)))
            .timeout_recv_body(Some(Duration::from_secs(180)))
            .tls_config(crate::tls::for_http(&crate::tls::authorities(None)?));
        let agent = if crate::tls::is_loopback(host) {
            config.proxy(None)
        } else {
            config.https_only(true)
        }
        .build()
        .new_agent();
        let plain = crate::tls::is_loopback(host)
            && agent
                .get(format!("http://{host}/v2/"))
                .call()
                .is_ok_and(|reply| reply.status() != StatusCode::BAD_REQUEST);
        let base = format!("{}://{host}/v2/{name}", if plain { "http" } else { "https" });
        Ok(Self {
            agent,
            base,
            version: digest.unwrap_or(tag).to_owned(),
            authorization: RefCell::default(),
        })
    }

    /// `kind` is `manifests` or `blobs`.
    pub fn get(&self, kind: &str, name: &str) -> Result<Box<dyn Read>> {
        let url = format!("{}/{kind}/{name}", self.base);
        let call = || {
            let request = self.agent.get(&url).header("accept", ACCEPT);
            let request = self
                .authorization
                .borrow()
                .iter()
                .fold(request, |request, value| request.header("authorization", value));
            request.call().with_context(|| format!("cannot reach {url}"))
        };
        let mut reply = call()?;
        if reply.status() == StatusCode::UNAUTHORIZED {
            self.authorization.replace(Some(self.sign_in(&reply)?));
            reply = call()?;
        }
        ensure!(reply.status().is_success(), "{url} answered {}", reply.status());
        Ok(Box::new(reply.into_body().into_reader()))
    }

    fn sign_in(&self, challenge: &Response<Body>) -> Result<String> {
        let basic = env::var(CREDENTIALS)
            .ok()
            .map(|pair| format!("Basic {}", BASE64_STANDARD.encode(pair)));
        let challenge = challenge
            .headers()
            .get("www-authenticate")
            .and_then(|value| value.to_str().ok())
            .unwrap_or_default();
        let field = |name: &str| challenge.split_once(&format!("{name}=\""))?.1.split('"').next();
        let refused = || {
            format!("the registry wants to know who you are; set {CREDENTIALS} to user:password")
        };
        let realm = match field("realm") {
            Some(realm) if challenge.to_lowercase().starts_with("bearer") => realm,
            _ => return basic.with_context(refused),
        };
        let request = self.agent.get(realm).query_pairs(
            ["service", "scope"].into_iter().filter_map(|name| Some((name, field(name)?))),
        );
        let reply = basic
            .iter()
            .fold(request, |request, value| request.header("authorization", value))
            .call()?;
        ensure!(reply.status().is_success(), refused());
        let grant = json::parse(reply.into_body().into_reader())?;
        Ok(format!(
            "Bearer {}",
            grant["token"].as_str().or(grant["access_token"].as_str()).with_context(refused)?
        ))
    }
}
