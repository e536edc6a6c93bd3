//! Checks a server's certificate by the rules of the web, with one exception.
//!
//! `openssl req -x509` marks a certificate as an authority's, and may put the host only in its common
//! name. The web's rules refuse both. They are accepted of a certificate that is itself trusted.

use std::sync::Arc;

use anyhow::Result;
use rustls::{
    CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
    client::{
        WebPkiServerVerifier,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_name,
    },
    crypto::CryptoProvider,
    pki_types::{CertificateDer, ServerName, UnixTime},
    server::ParsedCertificate,
};

/// The DER of the identifier that begins a common name.
const COMMON_NAME: [u8; 5] = [6, 3, 0x55, 4, 3];

#[derive(Debug)]
pub struct Verifier {
    web: Arc<WebPkiServerVerifier>,
    trusted: Vec<CertificateDer<'static>>,
}

/// webpki has checked the certificate's dates by the time that it says this.
fn says_it_is_an_authority(error: &Error) -> bool {
    let Error::InvalidCertificate(CertificateError::Other(cause)) = error else { return false };
    matches!(cause.0.downcast_ref(), Some(webpki::Error::CaUsedAsEndEntity))
}

fn says_it_lists_no_names(error: &Error) -> bool {
    matches!(
        error,
        Error::InvalidCertificate(CertificateError::NotValidForNameContext { presented, .. })
            if presented.is_empty()
    )
}

fn common_name(certificate: &CertificateDer<'_>) -> Option<String> {
    let parsed = webpki::EndEntityCert::try_from(certificate).ok()?;
    let subject = parsed.subject();
    let at = subject.windows(COMMON_NAME.len()).position(|it| it == COMMON_NAME)?;
    // A common name has at most 64 characters, so its length is one byte.
    let [_kind, length, rest @ ..] = subject.get(at + COMMON_NAME.len()..)? else { return None };
    Some(String::from_utf8_lossy(rest.get(..usize::from(*length))?).into_owned())
}

fn verify_own_name(certificate: &CertificateDer<'_>, name: &ServerName<'_>) -> Result<(), Error> {
    match verify_server_name(&ParsedCertificate::try_from(certificate)?, name) {
        Err(error) if says_it_lists_no_names(&error) => {
            let own = common_name(certificate).unwrap_or_default();
            if own.eq_ignore_ascii_case(&name.to_str()) {
                return Ok(());
            }
            let presented = vec![format!("the common name {own:?}")];
            Err(CertificateError::NotValidForNameContext { expected: name.to_owned(), presented }
                .into())
        }
        outcome => outcome,
    }
}

impl Verifier {
    pub fn new(
        roots: RootCertStore,
        trusted: Vec<CertificateDer<'static>>,
        provider: Arc<CryptoProvider>,
    ) -> Result<Self> {
        let web = WebPkiServerVerifier::builder_with_provider(roots.into(), provider).build()?;
        Ok(Self { web, trusted })
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let error = match self.web.verify_server_cert(own, intermediates, name, ocsp, now) {
            Ok(verified) => return Ok(verified),
            Err(error) => error,
        };
        let is_authority = says_it_is_an_authority(&error);
        if self.trusted.contains(own) && (is_authority || says_it_lists_no_names(&error)) {
            verify_own_name(own, name).map(|()| ServerCertVerified::assertion())
        } else if is_authority {
            let cause = "invalid peer certificate: it is self-signed or an authority's, and is not one of the trusted certificates";
            Err(Error::General(cause.to_owned()))
        } else {
            Err(error)
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.web.verify_tls12_signature(message, certificate, signed)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.web.verify_tls13_signature(message, certificate, signed)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.web.supported_verify_schemes()
    }
}
