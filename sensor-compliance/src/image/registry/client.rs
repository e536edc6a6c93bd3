//! Pulls lists, manifests and blobs from a registry.

use std::{io::Read, rc::Rc, time::Duration};

use anyhow::{Context as _, Result, bail, ensure};
use sha2::{Digest as _, Sha256};
use ureq::{Body, http::Response};

use super::{
    download::Download,
    login::Logins,
    reference::{api_repository, host_of},
    session::{Session, with_retries},
};
use crate::json;

/// The most repositories of a registry, and the most tags of a repository.
const MAX_NAMES: usize = 100_000;
const MAX_NAME: usize = 255;

pub struct Registry {
    pub host: String,
    session: Rc<Session>,
}

/// The target of a `Link` header's `rel="next"`.
fn next_page(reply: &Response<Body>) -> Option<String> {
    let links = reply.headers().get_all("link").into_iter().filter_map(|it| it.to_str().ok());
    let next =
        links.flat_map(|it| it.split('<')).find(|it| it.replace('"', "").contains("rel=next"))?;
    Some(next.split_once('>')?.0.to_owned())
}

impl Registry {
    pub fn connect(address: &str, logins: Logins) -> Result<Self> {
        Ok(Self {
            host: host_of(address)?.to_owned(),
            session: Session::new(address, logins)?.into(),
        })
    }

    /// How long it has waited for the registry in all.
    pub fn waited(&self) -> Duration {
        self.session.waited()
    }

    fn path(&self, repository: &str, rest: &str) -> String {
        format!("/v2/{}/{rest}", api_repository(&self.host, repository))
    }

    /// A small document, with the path of its next page. It is fetched anew if it breaks.
    fn document(&self, path: &str) -> Result<(Vec<u8>, Option<String>)> {
        with_retries(|| {
            let reply = self.session.get(path, 0)?;
            let next = next_page(&reply);
            Ok((json::bytes(reply.into_body().into_reader())?, next))
        })
    }

    /// `kind` is `manifests` or `blobs`.
    pub fn part(&self, repository: &str, kind: &str, digest: &str) -> Result<Box<dyn Read>> {
        Ok(Box::new(Download::begin(
            &self.session,
            self.path(repository, &format!("{kind}/{digest}")),
        )?))
    }

    /// `version` is a tag or a digest.
    pub fn manifest(&self, repository: &str, version: &str) -> Result<Vec<u8>> {
        let (bytes, _) = self.document(&self.path(repository, &format!("manifests/{version}")))?;
        if let Some(digest) = version.strip_prefix("sha256:") {
            let is_right = hex::encode(Sha256::digest(&bytes)) == digest;
            ensure!(is_right, "its manifest does not have the digest {version}");
        }
        Ok(bytes)
    }

    pub fn repositories(&self) -> Result<Vec<String>> {
        self.all_pages("/v2/_catalog", "repositories")
    }

    pub fn tags(&self, repository: &str) -> Result<Vec<String>> {
        self.all_pages(&self.path(repository, "tags/list"), "tags")
    }

    fn all_pages(&self, first: &str, key: &str) -> Result<Vec<String>> {
        let mut names = Vec::new();
        let mut path = first.to_owned();
        for _ in 0..MAX_NAMES / 10 {
            let (page, next) = self.document(&path)?;
            let page = json::parse(&page[..])?;
            let listed =
                page.get(key).with_context(|| format!("the answer to {path} has no `{key}`"))?;
            let listed = json::values_of(listed);
            ensure!(
                listed.iter().all(|it| it.len() <= MAX_NAME),
                "the answer to {first} has a name that is too long"
            );
            names.extend(listed);
            let Some(next) = next else { return Ok(names) };
            // Only its path is taken, so that the login goes to no other host.
            let (_, rest) = next.split_once("/v2/").context("the next page is not in /v2/")?;
            path = format!("/v2/{rest}");
            if names.len() > MAX_NAMES {
                break;
            }
        }
        bail!("the list at {first} is too long")
    }
}
