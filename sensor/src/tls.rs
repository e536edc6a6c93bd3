//! Certificates and keys from PEM files, for the API's server and for every client.

use std::{
    env,
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{Context as _, Result, ensure};
use rustls::{
    crypto::{CryptoProvider, aws_lc_rs},
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject as _},
};
use ureq::tls::{Certificate, RootCerts, TlsConfig};

const BUNDLES: [&str; 2] =
    ["/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt"];

pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(aws_lc_rs::default_provider())
}

pub fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let read = || {
        let all = CertificateDer::pem_file_iter(path)?.collect::<Result<Vec<_>, _>>()?;
        ensure!(!all.is_empty(), "it has no `BEGIN CERTIFICATE` section");
        Ok(all)
    };
    read().with_context(|| format!("cannot read the certificates in {}", path.display()))
}

pub fn key(path: &Path) -> Result<PrivateKeyDer<'static>> {
    PrivateKeyDer::from_pem_file(path)
        .with_context(|| format!("cannot read an unencrypted private key in {}", path.display()))
}

pub fn system_bundle() -> Option<PathBuf> {
    let named = env::var_os("SSL_CERT_FILE").map(PathBuf::from);
    named.into_iter().chain(BUNDLES.map(PathBuf::from)).find(|path| path.exists())
}

/// The authorities in `file`, or else the system's, of which there may be none.
pub fn authorities(file: Option<&Path>) -> Result<Vec<CertificateDer<'static>>> {
    file.map(Path::to_owned)
        .or_else(system_bundle)
        .map_or(Ok(Vec::new()), |file| certificates(&file))
}

/// For HTTP clients. Mozilla's authorities serve where the system has none.
pub fn for_http(authorities: &[CertificateDer<'_>]) -> TlsConfig {
    let own = authorities.iter().map(|der| Certificate::from_der(der).to_owned());
    let roots = if authorities.is_empty() { RootCerts::WebPki } else { RootCerts::from(own) };
    TlsConfig::builder().root_certs(roots).build()
}

/// Whether a URL's host, with or without a port, is one that needs no TLS.
pub fn is_loopback(host: &str) -> bool {
    let name = host
        .rsplit_once(':')
        .filter(|(_, port)| port.parse::<u16>().is_ok())
        .map_or(host, |(name, _)| name);
    name == "localhost"
        || name
            .trim_matches(['[', ']'])
            .parse::<std::net::IpAddr>()
            .is_ok_and(|address| address.is_loopback())
}
