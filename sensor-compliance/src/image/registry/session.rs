//! Single requests to a registry, with its login and its redirects: over TLS, or over plain HTTP on loopback.

use std::{
    cell::{Cell, OnceCell, RefCell},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context as _, Result, bail, ensure};
use base64::{Engine as _, prelude::BASE64_STANDARD};
use sensor_http::{Client, retry_after, tls};
use ureq::{
    Body,
    http::{Request, Response, StatusCode, Uri},
};

use super::{
    certificates::{self, Certificates},
    challenge::Challenge,
    login::{Login, Logins},
    reference::{api_host, host_of},
    retry::{Busy, Retries},
};
use crate::json;

const ACCEPT: &str = "application/vnd.oci.image.index.v1+json, application/vnd.oci.image.manifest.v1+json, \
    application/vnd.docker.distribution.manifest.list.v2+json, application/vnd.docker.distribution.manifest.v2+json";
const MAX_REDIRECTS: usize = 10;
/// The longest that a server may be silent.
const SILENCE: Duration = Duration::from_secs(30);

pub struct Session {
    /// For the registry and its token server. It has the registry's client certificate.
    own: Client,
    /// For other hosts, to which the registry redirects.
    others: Client,
    host: String,
    /// The scheme and the host of the API.
    origin: String,
    logins: Logins,
    login: OnceCell<Option<Login>>,
    authorization: RefCell<Option<String>>,
    waited: Cell<Duration>,
}

fn client(tls: tls::Client) -> Client {
    Client::new(tls, |limits| {
        limits
            .timeout_connect(Some(Duration::from_secs(15)))
            .timeout_recv_response(Some(SILENCE))
            .timeout_recv_body(Some(Duration::from_secs(1800)))
            .timeout_per_read(Some(SILENCE))
            .timeout_per_write(Some(SILENCE))
    })
    .or_http_proxy()
}

fn origin_of(url: &Uri) -> String {
    let authority = url.authority().map_or("", |it| it.as_str());
    format!("{}://{authority}", url.scheme_str().unwrap_or_default())
}

/// A URL without its query, which may contain a signature.
fn shown(url: &Uri) -> String {
    format!("{}{}", origin_of(url), url.path())
}

/// Resolves a `Location` against the URL that gave it.
fn resolve(base: &Uri, location: &str) -> Result<Uri> {
    let whole = if location.starts_with("//") {
        format!("{}:{location}", base.scheme_str().unwrap_or_default())
    } else if location.starts_with('/') {
        format!("{}{location}", origin_of(base))
    } else if location.split(['?', '/']).next().is_some_and(|first| first.ends_with(':')) {
        location.to_owned()
    } else {
        format!("{}/{location}", shown(base).rsplit_once('/').unwrap_or_default().0)
    };
    whole
        .parse()
        .with_context(|| format!("{} redirects to something that is not a URL", shown(base)))
}

/// An error for anything but a success.
fn success(url: &Uri, reply: Response<Body>) -> Result<Response<Body>> {
    let answer = format!("{} answered {}", shown(url), reply.status());
    match reply.status().as_u16() {
        200..300 => Ok(reply),
        408 | 429 | 500 | 502..=504 => {
            bail!(Busy { answer, pause: retry_after(reply.headers(), jiff::Timestamp::now()) })
        }
        _ => bail!(answer),
    }
}

pub fn with_retries<T>(mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    let mut retries = Retries::default();
    loop {
        match attempt() {
            Err(error) => thread::sleep(retries.pause_after(error, 0)?),
            done => return done,
        }
    }
}

impl Session {
    pub fn new(address: &str, logins: Logins) -> Result<Self> {
        let host = host_of(address)?;
        let Certificates { trust, identity } = certificates::of(host)?;
        let others = client(tls::Client::new(trust.clone(), None));
        let answers_plainly = || {
            let reply = others.send(Request::get(format!("http://{host}/v2/")).body(())?)?;
            anyhow::Ok(reply.status() != StatusCode::BAD_REQUEST)
        };
        let is_plain = tls::is_loopback(host)
            && !address.starts_with("https://")
            && answers_plainly().unwrap_or(false);
        Ok(Self {
            own: client(tls::Client::new(trust, identity)),
            others,
            host: host.to_owned(),
            origin: format!("{}://{}", if is_plain { "http" } else { "https" }, api_host(host)),
            logins,
            login: OnceCell::new(),
            authorization: RefCell::default(),
            waited: Cell::default(),
        })
    }

    /// How long it has waited for the registry in all.
    pub fn waited(&self) -> Duration {
        self.waited.get()
    }

    pub fn timed<T>(&self, wait: impl FnOnce() -> T) -> T {
        let began = Instant::now();
        let outcome = wait();
        self.waited.update(|waited| waited + began.elapsed());
        outcome
    }

    /// Only a registry on loopback may send us to plain HTTP, and only to loopback.
    fn check_scheme(&self, url: &Uri) -> Result<()> {
        let is_local = tls::is_loopback(&self.host) && url.host().is_some_and(tls::is_loopback);
        ensure!(
            url.scheme_str() == Some("https") || (is_local && url.scheme_str() == Some("http")),
            "the registry sends us to {}, which does not use HTTPS",
            origin_of(url)
        );
        Ok(())
    }

    fn is_own(&self, url: &Uri) -> bool {
        origin_of(url).eq_ignore_ascii_case(&self.origin)
    }

    /// Follows redirects, and gives the last URL with its reply. No other host gets the login.
    fn follow(&self, path: &str, offset: u64) -> Result<(Uri, Response<Body>)> {
        let mut url: Uri = format!("{}{path}", self.origin).parse()?;
        for _ in 0..=MAX_REDIRECTS {
            let mut request = Request::get(&url).header("accept", ACCEPT);
            if offset > 0 {
                request = request.header("range", format!("bytes={offset}-"));
            }
            if let Some(value) = self.authorization.borrow().as_ref()
                && self.is_own(&url)
            {
                request = request.header("authorization", value);
            }
            let client = if self.is_own(&url) { &self.own } else { &self.others };
            let reply = client
                .send(request.body(())?)
                .with_context(|| format!("cannot reach {}", shown(&url)))?;
            if !reply.status().is_redirection() {
                return Ok((url, reply));
            }
            let Some(location) = reply.headers().get("location") else { return Ok((url, reply)) };
            url = resolve(&url, location.to_str()?)?;
            self.check_scheme(&url)?;
        }
        bail!("{path} has more than {MAX_REDIRECTS} redirects")
    }

    /// The content at `path`. A server may honour the offset, and then answers 206.
    pub fn get(&self, path: &str, offset: u64) -> Result<Response<Body>> {
        let is_challenge = |url: &Uri, reply: &Response<Body>| {
            reply.status() == StatusCode::UNAUTHORIZED && self.is_own(url)
        };
        let (url, reply) = self.follow(path, offset)?;
        if !is_challenge(&url, &reply) {
            return success(&url, reply);
        }
        self.authorization.replace(Some(self.answer(Challenge::of(reply.headers()))?));
        let (url, reply) = self.follow(path, offset)?;
        if is_challenge(&url, &reply) {
            return success(&url, reply).with_context(|| self.refusal());
        }
        success(&url, reply)
    }

    fn refusal(&self) -> String {
        match self.login.get() {
            Some(Some(_)) => {
                "the registry has refused the login, or has no such repository".to_owned()
            }
            _ => format!(
                "the registry wants to know who you are, or has no such repository; {}",
                self.logins.advice(&self.host)
            ),
        }
    }

    /// The value of the `Authorization` header that the registry asks for.
    fn answer(&self, challenge: Challenge) -> Result<String> {
        if self.login.get().is_none() {
            let _ = self.login.set(self.logins.find(&self.host)?);
        }
        let login = self.login.get().and_then(Option::as_ref);
        let basic = match login {
            Some(Login::Password(pair)) => Some(format!("Basic {}", BASE64_STANDARD.encode(pair))),
            _ => None,
        };
        let Challenge::Bearer { realm, query } = challenge else {
            return basic.with_context(|| self.refusal());
        };
        let server: Uri = realm.parse().context("the registry's token server has no URL")?;
        self.check_scheme(&server)?;
        let mut form = form_urlencoded::Serializer::new(String::new());
        form.extend_pairs(query);
        let reply = if let Some(Login::IdentityToken(token)) = login {
            form.extend_pairs([
                ("grant_type", "refresh_token"),
                ("client_id", "fanward"),
                ("refresh_token", token),
            ]);
            let request =
                Request::post(&server).header("content-type", "application/x-www-form-urlencoded");
            self.own.send(request.body(form.finish())?)
        } else {
            let joint = if server.query().is_some() { '&' } else { '?' };
            let request = Request::get(format!("{realm}{joint}{}", form.finish()));
            self.own.send(
                basic
                    .iter()
                    .fold(request, |it, value| it.header("authorization", value))
                    .body(())?,
            )
        };
        let reply = reply.with_context(|| format!("cannot reach {}", shown(&server)))?;
        let is_refused = matches!(reply.status().as_u16(), 400 | 401 | 403);
        let reply = success(&server, reply)
            .map_err(|it| if is_refused { it.context(self.refusal()) } else { it })?;
        let grant = json::parse(reply.into_body().into_reader())?;
        let token = ["token", "access_token"]
            .iter()
            .find_map(|key| grant.get(key)?.as_str().filter(|it| !it.is_empty()));
        Ok(format!(
            "Bearer {}",
            token.with_context(|| format!("{} has given no token", shown(&server)))?
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_location_may_be_relative() {
        let base = "https://r.test/v2/a/blobs/sha256:0?x=1".parse().unwrap();
        for (location, expected) in [
            ("https://cdn.test/b?u=https://x/", "https://cdn.test/b?u=https://x/"),
            ("//cdn.test/b", "https://cdn.test/b"),
            ("/b?c", "https://r.test/b?c"),
            ("sha256:1", "https://r.test/v2/a/blobs/sha256:1"),
        ] {
            assert_eq!(resolve(&base, location).unwrap(), expected);
        }
    }

    #[test]
    fn a_remote_registry_cannot_send_us_to_plain_http() {
        let session = Session::new("https://registry.test", Logins::Stored(None)).unwrap();
        let is_taken = |url: &str| session.check_scheme(&url.parse().unwrap()).is_ok();
        assert_eq!(
            ["https://cdn.test/", "http://cdn.test/", "http://127.0.0.1/"].map(is_taken),
            [true, false, false]
        );
    }
}
