//! Which proxy a URL needs, by `HTTPS_PROXY` and `NO_PROXY`.

use std::env;

use anyhow::{Context as _, Result};
use hyper_util::client::proxy::matcher::Matcher;
use ureq::{Proxy, ProxyProtocol, http::Uri};

use crate::tls;

pub struct Proxies {
    /// The variable's name, and its value.
    proxy: Option<(&'static str, String)>,
    exceptions: String,
}

fn first_set(names: &[&'static str]) -> Option<(&'static str, String)> {
    let value = |name| env::var(name).ok().filter(|value| !value.trim().is_empty());
    names.iter().find_map(|name| Some((*name, value(name)?)))
}

/// An entry of `NO_PROXY` without its port and its star, unless it is for another port.
fn host_pattern(entry: &str, port: u16) -> Option<&str> {
    let entry = entry.strip_prefix('*').filter(|it| it.starts_with('.')).unwrap_or(entry);
    let with_port =
        entry.rsplit_once(':').filter(|(host, _)| !host.contains(':') || host.ends_with(']'));
    match with_port {
        Some((host, own)) => (own.parse() == Ok(port)).then_some(host.trim_matches(['[', ']'])),
        None => Some(entry),
    }
}

impl Proxies {
    pub fn of_environment() -> Self {
        Self {
            proxy: first_set(&["HTTPS_PROXY", "https_proxy"]),
            exceptions: first_set(&["NO_PROXY", "no_proxy"]).unwrap_or_default().1,
        }
    }

    pub fn or_http_proxy(self) -> Self {
        let other = || first_set(&["ALL_PROXY", "all_proxy", "HTTP_PROXY", "http_proxy"]);
        Self { proxy: self.proxy.or_else(other), ..self }
    }

    fn is_exception(&self, url: &Uri) -> bool {
        let port = url.port_u16().unwrap_or(443);
        let entries = self.exceptions.split([',', ' ']).filter(|entry| !entry.is_empty());
        let patterns = Vec::from_iter(entries.filter_map(|entry| host_pattern(entry, port)));
        patterns.contains(&"*")
            || Matcher::builder()
                .all("proxy")
                .no(patterns.join(","))
                .build()
                .intercept(url)
                .is_none()
    }

    /// Plain HTTP and loopback go directly.
    pub fn for_url(&self, url: &Uri) -> Result<Option<Proxy>> {
        let Some((name, value)) = &self.proxy else { return Ok(None) };
        let is_remote =
            url.scheme_str() == Some("https") && !url.host().is_some_and(tls::is_loopback);
        if !is_remote || self.is_exception(url) {
            return Ok(None);
        }
        let proxy = Proxy::new(value.trim()).ok();
        let proxy =
            proxy.filter(|it| matches!(it.protocol(), ProxyProtocol::Http | ProxyProtocol::Https));
        // Its value may contain a password.
        proxy
            .map(Some)
            .with_context(|| format!("{name} is not like http://HOST:PORT or https://HOST:PORT"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn proxies(value: &str, exceptions: &str) -> Proxies {
        Proxies {
            proxy: Some(("HTTPS_PROXY", value.to_owned())),
            exceptions: exceptions.to_owned(),
        }
    }

    #[test]
    fn no_proxy_takes_names_domains_ports_and_networks() {
        for (exceptions, url, is_proxied) in [
            ("", "https://chat.test/x", true),
            ("", "http://chat.test/x", false),
            ("", "https://127.0.0.1:8443/", false),
            ("", "https://localhost/", false),
            ("*", "https://10.1.2.3/", false),
            ("a.test, CHAT.test", "https://chat.test/", false),
            ("chat.test", "https://eu.chat.test/", false),
            ("chat.test", "https://notchat.test/", true),
            (".svc", "https://alerts.ns.svc/", false),
            ("*.svc", "https://alerts.ns.svc/", false),
            ("chat.test:443", "https://chat.test/", false),
            ("chat.test:8443", "https://chat.test/", true),
            ("10.0.0.0/8", "https://10.1.2.3/", false),
            ("10.0.0.0/8", "https://11.1.2.3/", true),
            ("fd00::/8", "https://[fd00::1]/", false),
            ("[fd00::1]:443", "https://[fd00::1]/", false),
        ] {
            let proxy =
                proxies("proxy.test:3128", exceptions).for_url(&url.parse().unwrap()).unwrap();
            assert_eq!(proxy.is_some(), is_proxied, "{url} with {exceptions}");
        }
    }

    #[test]
    fn a_proxy_that_cannot_be_used_is_an_error_without_its_password() {
        for value in ["socks5://me:s3cr3t@proxy.test", "http://me:s3cr3t@no such host"] {
            let error =
                proxies(value, "").for_url(&"https://chat.test/".parse().unwrap()).unwrap_err();
            assert!(format!("{error:#}").starts_with("HTTPS_PROXY is not like"));
            assert!(!format!("{error:#}").contains("s3cr3t"));
        }
    }
}
