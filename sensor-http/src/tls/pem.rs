//! Certificates and keys from PEM files.

use std::path::Path;

use anyhow::{Context as _, Result, ensure};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject as _};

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
