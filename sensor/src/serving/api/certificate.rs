//! The API's certificate, which is read again when its files change.

use std::{path::PathBuf, sync::Arc};

use anyhow::{Context as _, Result};
use parking_lot::Mutex;
use rustls::ServerConfig;
use sensor_http::tls;
use tokio_rustls::TlsAcceptor;

use crate::{
    reporting::health::{self, Feature},
    sources::control::files::Signature,
};

pub struct Certificate {
    /// The chain and the key.
    files: [PathBuf; 2],
    current: Mutex<([Signature; 2], TlsAcceptor)>,
}

fn read([chain, key]: &[PathBuf; 2]) -> Result<TlsAcceptor> {
    let config = ServerConfig::builder_with_provider(tls::provider())
        .with_safe_default_protocol_versions()?;
    let config =
        config.with_no_client_auth().with_single_cert(tls::certificates(chain)?, tls::key(key)?);
    let config = config
        .with_context(|| format!("{} is not the key of {}", key.display(), chain.display()))?;
    Ok(Arc::new(config).into())
}

fn sign(files: &[PathBuf; 2]) -> [Signature; 2] {
    files.each_ref().map(|file| Signature::of(file))
}

impl Certificate {
    pub fn load(files: [PathBuf; 2]) -> Result<Arc<Self>> {
        Ok(Arc::new(Self { current: Mutex::new((sign(&files), read(&files)?)), files }))
    }

    pub(super) fn acceptor(&self) -> TlsAcceptor {
        let mut current = self.current.lock();
        let now = sign(&self.files);
        if current.0 != now {
            current.0 = now;
            match read(&self.files) {
                Ok(acceptor) => {
                    current.1 = acceptor;
                    health::recover(Feature::Tls, "");
                }
                Err(error) => health::degrade(
                    Feature::Tls,
                    "",
                    format!("the certificate before stays in use: {error:#}"),
                ),
            }
        }
        current.1.clone()
    }
}
