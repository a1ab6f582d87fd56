//! A blocking HTTP client that gives up in time.

use std::{net::IpAddr, sync::Arc, time::Duration};

use anyhow::{Context, Result};
use ureq::{
    Agent, Proxy,
    http::Uri,
    tls::{Certificate, ClientCert, PrivateKey, RootCerts, TlsConfig},
};

use super::tls::{self, ClientTls};

/// The longest that a server may be silent.
const SILENCE: Duration = Duration::from_secs(30);

/// The host of a URL, without the brackets of an IPv6 address.
pub fn host(url: &Uri) -> &str {
    url.host().unwrap_or_default().trim_matches(['[', ']'])
}

/// A URL as it may be shown: without a name and password.
pub fn shown(url: &str) -> String {
    let Some((scheme, rest)) = url.split_once("://") else { return url.into() };
    let authority = rest.split(['/', '?']).next().unwrap_or_default();
    format!("{scheme}://{}", &rest[authority.rfind('@').map_or(0, |at| at + 1)..])
}

/// An agent for one request to `url`, which may take `timeout` in all.
pub fn agent(url: &Uri, files: &ClientTls, timeout: Duration) -> Result<Agent> {
    let owned = |all: Vec<rustls::pki_types::CertificateDer<'_>>| -> Vec<_> {
        all.iter().map(|certificate| Certificate::from_der(certificate).to_owned()).collect()
    };
    let mut identity = None;
    if let Some((chain, key)) = &files.identity {
        let pem = std::fs::read(key).with_context(|| format!("cannot read {}", key.display()))?;
        let key = PrivateKey::from_pem(&pem).with_context(|| key.display().to_string())?;
        identity = Some(ClientCert::new_with_certs(&owned(tls::certificates(chain)?), key));
    }
    let roots = RootCerts::Specific(Arc::new(owned(files.authorities()?)));
    let is_local = host(url) == "localhost" || host(url).parse().is_ok_and(|ip: IpAddr| ip.is_loopback());
    let config = Agent::config_builder()
        .tls_config(
            TlsConfig::builder()
                .unversioned_rustls_crypto_provider(tls::provider())
                .root_certs(roots)
                .client_cert(identity)
                .build(),
        )
        // Or else a redirect could take the request off TLS.
        .https_only(url.scheme_str() == Some("https"))
        .proxy(Proxy::try_from_env().filter(|_| !is_local))
        .http_status_as_error(false)
        .max_redirects(5)
        .user_agent(concat!("routewarden/", env!("CARGO_PKG_VERSION")))
        .timeout_global(Some(timeout))
        .timeout_connect(Some(SILENCE))
        .timeout_per_read(Some(SILENCE));
    Ok(config.build().new_agent())
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_password_is_not_shown() {
        assert_eq!(super::shown("https://me:p@ss@host/a@b"), "https://host/a@b");
        assert_eq!(super::shown("https://host/a@b"), "https://host/a@b");
    }
}
