//! Certificates and keys from PEM files, as rustls wants them.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{Context, Result, ensure};
use rustls::{
    ClientConfig, RootCertStore, ServerConfig,
    crypto::CryptoProvider,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    server::{WebPkiClientVerifier, danger::ClientCertVerifier},
};

/// Whom a client trusts, and what it shows. The files are read for each connection, so that a
/// renewed certificate needs no reload.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ClientTls {
    /// In place of the system's authorities.
    pub ca: Option<PathBuf>,
    /// A certificate chain and its private key.
    pub identity: Option<(PathBuf, PathBuf)>,
}

#[expect(deprecated, reason = "it lacks post-quantum secrecy, which public tables have no use for")]
pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

pub fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let read = CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let found = read.with_context(|| format!("cannot read certificates from {}", path.display()))?;
    ensure!(!found.is_empty(), "{} holds no certificate in PEM", path.display());
    Ok(found)
}

pub fn private_key(path: &Path) -> Result<PrivateKeyDer<'static>> {
    PrivateKeyDer::from_pem_file(path)
        .with_context(|| format!("cannot read a private key from {}", path.display()))
}

impl ClientTls {
    pub fn authorities(&self) -> Result<Vec<CertificateDer<'static>>> {
        self.ca.as_deref().map_or_else(|| Ok(rustls_native_certs::load_native_certs().certs), certificates)
    }

    pub fn config(&self) -> Result<Arc<ClientConfig>> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(self.authorities()?);
        let builder = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots);
        Ok(Arc::new(match &self.identity {
            Some((chain, key)) => builder.with_client_auth_cert(certificates(chain)?, private_key(key)?)?,
            None => builder.with_no_client_auth(),
        }))
    }
}

/// What a server shows, and whose clients it admits.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MutualTls {
    pub certificate: PathBuf,
    pub key: PathBuf,
    pub ca: PathBuf,
}

impl MutualTls {
    pub fn config(&self) -> Result<ServerConfig> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(certificates(&self.ca)?);
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider()).build();
        verifying(&self.certificate, &self.key, verifier.with_context(|| self.ca.display().to_string())?)
    }
}

pub fn server_config(chain: &Path, key: &Path) -> Result<Arc<ServerConfig>> {
    verifying(chain, key, WebPkiClientVerifier::no_client_auth()).map(Arc::new)
}

fn verifying(chain: &Path, key: &Path, clients: Arc<dyn ClientCertVerifier>) -> Result<ServerConfig> {
    let config = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?
        .with_client_cert_verifier(clients)
        .with_single_cert(certificates(chain)?, private_key(key)?);
    config.with_context(|| format!("{} does not fit {}", key.display(), chain.display()))
}

/// A certificate's common name, if it has a short one, and its SHA-256 fingerprint.
pub fn describe(certificate: &CertificateDer) -> String {
    const COMMON_NAME: &[u8] = &[6, 3, 0x55, 4, 3];
    let name = webpki::EndEntityCert::try_from(certificate).ok().and_then(|parsed| {
        let at = memchr::memmem::find(parsed.subject(), COMMON_NAME)?;
        let [_, length @ ..128, rest @ ..] = &parsed.subject()[at + COMMON_NAME.len()..] else { return None };
        Some(format!("{:?} ", String::from_utf8_lossy(rest.get(..usize::from(*length))?)))
    });
    let fingerprint = hex::encode(ring::digest::digest(&ring::digest::SHA256, certificate));
    format!("{}with certificate {fingerprint}", name.unwrap_or_default())
}
