//! Whom a client trusts, and how it proves who it is.

use std::{env, path::PathBuf, sync::Arc, time::SystemTime};

use anyhow::{Context as _, Result, ensure};
use parking_lot::Mutex;
use rustls::{
    ClientConfig, ClientConnection, RootCertStore,
    client::danger::ServerCertVerifier,
    crypto::{CryptoProvider, aws_lc_rs},
    pki_types::CertificateDer,
};

use super::{pem, verifier::Verifier};

const BUNDLES: [&str; 2] =
    ["/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt"];

pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(aws_lc_rs::default_provider())
}

#[derive(Clone, Debug)]
pub struct Trust {
    /// PEM files of authorities, or of servers' own certificates.
    files: Vec<PathBuf>,
    /// Whether Mozilla's authorities, which are built in, count too.
    has_built_in: bool,
}

impl Trust {
    /// The system's authorities. The built-in ones serve where it has none, as in our own image.
    pub fn system() -> Self {
        let named = env::var_os("SSL_CERT_FILE").map(PathBuf::from);
        Self::first_of(named.into_iter().chain(BUNDLES.map(PathBuf::from)))
    }

    fn first_of(mut bundles: impl Iterator<Item = PathBuf>) -> Self {
        let bundle = bundles.find(|path| path.exists());
        Self { has_built_in: bundle.is_none(), files: Vec::from_iter(bundle) }
    }

    /// Only what is in `file`, or else the system's authorities.
    pub fn in_file(file: Option<PathBuf>) -> Self {
        file.map_or_else(Self::system, |file| Self { files: vec![file], has_built_in: false })
    }

    pub fn and(mut self, files: impl IntoIterator<Item = PathBuf>) -> Self {
        self.files.extend(files);
        self
    }

    fn read(&self) -> Result<(RootCertStore, Vec<CertificateDer<'static>>)> {
        let mut roots = RootCertStore::empty();
        let mut certificates = Vec::new();
        for file in &self.files {
            let found = pem::certificates(file)?;
            let (usable, _) = roots.add_parsable_certificates(found.iter().cloned());
            ensure!(usable > 0, "{} has no certificate that can be parsed", file.display());
            certificates.extend(found);
        }
        if self.has_built_in {
            roots.extend(webpki_roots::TLS_SERVER_ROOTS.iter().cloned());
        }
        Ok((roots, certificates))
    }

    pub fn verifier(&self) -> Result<Arc<dyn ServerCertVerifier>> {
        let (roots, certificates) = self.read()?;
        Ok(Arc::new(Verifier::new(roots, certificates, provider())?))
    }
}

/// The PEM files of a client certificate.
#[derive(Clone, Debug)]
pub struct Identity {
    pub certificate: PathBuf,
    pub key: PathBuf,
}

/// When each file was last modified.
type Times = Vec<Option<SystemTime>>;

/// It reads its files again once one has changed, so certificates can be rotated.
#[derive(Debug)]
pub struct Client {
    trust: Trust,
    identity: Option<Identity>,
    last_read: Mutex<Option<(Times, Arc<ClientConfig>)>>,
}

impl Client {
    pub fn new(trust: Trust, identity: Option<Identity>) -> Self {
        Self { trust, identity, last_read: Mutex::default() }
    }

    fn read(&self) -> Result<ClientConfig> {
        let builder = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .dangerous()
            .with_custom_certificate_verifier(self.trust.verifier()?);
        let Some(Identity { certificate, key }) = &self.identity else {
            return Ok(builder.with_no_client_auth());
        };
        builder.with_client_auth_cert(pem::certificates(certificate)?, pem::key(key)?).with_context(
            || format!("cannot use {} with the key {}", certificate.display(), key.display()),
        )
    }

    pub fn config(&self) -> Result<Arc<ClientConfig>> {
        let own = self.identity.iter().flat_map(|it| [&it.certificate, &it.key]);
        let files = self.trust.files.iter().chain(own);
        let times: Times = files.map(|file| file.metadata().ok()?.modified().ok()).collect();
        let mut last_read = self.last_read.lock();
        if let Some((_, config)) = last_read.as_ref().filter(|(then, _)| *then == times) {
            return Ok(Arc::clone(config));
        }
        let (_, config) = last_read.insert((times, Arc::new(self.read()?)));
        Ok(Arc::clone(config))
    }

    /// `host` is as in a URL, without the port.
    pub fn connection(&self, host: &str) -> Result<ClientConnection> {
        let name = host.trim_matches(['[', ']']).to_owned().try_into()?;
        Ok(ClientConnection::new(self.config()?, name)?)
    }
}

#[cfg(test)]
mod tests {
    use std::{path::Path, process::Command, time::Duration};

    use rustls::pki_types::UnixTime;

    use super::*;

    #[test]
    fn the_built_in_authorities_serve_only_where_there_is_no_bundle() {
        let (roots, _) = Trust::first_of(["/no/bundle".into()].into_iter()).read().unwrap();
        assert!(roots.len() > 100);
        assert!(!Trust::first_of(["/".into()].into_iter()).has_built_in);
        assert!(!Trust::in_file(Some("/ca.pem".into())).has_built_in);
    }

    /// As `openssl req -x509` makes it.
    fn self_signed(directory: &Path, subject: &str, extension: Option<&str>) -> PathBuf {
        let file = tempfile::NamedTempFile::new_in(directory).unwrap().keep().unwrap().1;
        let mut openssl = Command::new("openssl");
        openssl.args("req -x509 -newkey ed25519 -nodes -days 2 -keyout /dev/null".split(' '));
        openssl.args(extension.into_iter().flat_map(|it| ["-addext", it]));
        assert!(
            openssl.args(["-subj", subject, "-out"]).arg(&file).output().unwrap().status.success()
        );
        file
    }

    #[test]
    fn a_self_signed_certificate_counts_only_if_it_is_trusted_for_its_own_name_and_time() {
        let directory = tempfile::tempdir().unwrap();
        let make = |subject, extension| self_signed(directory.path(), subject, extension);
        let listed = make("/CN=other.test", Some("subjectAltName=DNS:logs.test,IP:127.0.0.1"));
        let common = make("/O=us/CN=Logs.test", None);
        let plain = make("/CN=logs.test", Some("basicConstraints=CA:FALSE"));
        for (trusted, shown, host, days_on, fault) in [
            (&listed, &listed, "logs.test", 0, None),
            (&listed, &listed, "127.0.0.1", 0, None),
            (&common, &common, "logs.test", 0, None),
            (&plain, &plain, "logs.test", 0, None),
            (&listed, &listed, "other.test", 0, Some("not valid for name")),
            (&common, &common, "127.0.0.1", 0, Some(r#"the common name "Logs.test""#)),
            (&listed, &listed, "logs.test", 3, Some("expired")),
            (&common, &listed, "logs.test", 0, Some("not one of the trusted")),
        ] {
            let verifier = Trust::in_file(Some(trusted.clone())).verifier().unwrap();
            let now = Duration::from_secs(UnixTime::now().as_secs() + days_on * 86_400);
            let certificate = &pem::certificates(shown).unwrap()[0];
            let name = host.try_into().unwrap();
            let outcome = verifier.verify_server_cert(
                certificate,
                &[],
                &name,
                &[],
                UnixTime::since_unix_epoch(now),
            );
            let error = outcome.err().map(|error| error.to_string());
            assert_eq!(error.is_some(), fault.is_some(), "{host}: {error:?}");
            assert!(
                error.iter().zip(fault).all(|(error, fault)| error.contains(fault)),
                "{error:?}"
            );
        }
    }
}
