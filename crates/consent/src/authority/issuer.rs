//! One certified key, and the objects that it signs.

use std::time::{Duration, SystemTime};

use anyhow::Result;
use bcder::Oid;
use bytes::Bytes;
use routewarden_core::{Asn, Vrp};
use rpki::{
    crypto::{DigestAlgorithm, PublicKey, RpkiSignatureAlgorithm},
    repository::{
        cert::{KeyUsage, Overclaim, TbsCert},
        crl::{CrlEntry, TbsCertList},
        manifest::{FileAndHash, ManifestContent},
        roa::RoaBuilder,
        sigobj::SignedObjectBuilder,
        x509::{Serial, Time, Validity},
    },
    uri::Rsync,
};
use serde::{Deserialize, Serialize};

use super::{Grant, PrivateKey, Request, Signing};
use crate::{
    Resources,
    bytes::{Blob, Hash},
    extras::DEAD_TYPE,
    objects::fault,
};

/// Only manifests are meant to expire, but stock validators want a date on everything.
const LIFETIME: i64 = 10 * 365 * 86_400;
const MANIFEST_LIFETIME: i64 = 86_400;
/// For validators whose clocks are behind.
const BACKDATED: i64 = 300;

fn time(seconds: i64) -> Time {
    (SystemTime::UNIX_EPOCH + Duration::from_secs(seconds.unsigned_abs())).into()
}

fn validity(signing: Signing<'_>, lifetime: i64) -> Validity {
    Validity::new(time(signing.now - BACKDATED), time(signing.now + lifetime))
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Issuer {
    pub key: PrivateKey,
    pub repository: Rsync,
    pub grant: Grant,
}

/// Without an issuer, it is a trust anchor's, and `key` signs it itself.
pub(super) fn certify(
    key: &PrivateKey,
    issuer: Option<&Issuer>,
    request: &Request,
    resources: &Resources,
    signing: Signing<'_>,
) -> Result<Blob> {
    let subject: PublicKey = request.key.clone();
    let (name, serial) = (key.public.to_subject_name(), Serial::short_random(&signing, 4)?);
    let mut cert = TbsCert::new(
        serial,
        name,
        validity(signing, LIFETIME),
        None,
        subject,
        KeyUsage::Ca,
        Overclaim::Refuse,
    );
    cert.set_basic_ca(Some(true));
    cert.set_ca_repository(Some(request.repository.clone()));
    cert.set_rpki_manifest(Some(request.repository.join(format!("{}.mft", request.id()).as_bytes())?));
    cert.set_v4_resources(resources.0.to_ip_resources_v4());
    cert.set_v6_resources(resources.0.to_ip_resources_v6());
    cert.set_as_resources(resources.0.to_as_resources());
    if let Some(issuer) = issuer {
        cert.set_authority_key_identifier(Some(key.id()));
        cert.set_crl_uri(Some(issuer.uri(&issuer.own("crl"))?));
        cert.set_ca_issuer(Some(issuer.grant.uri.clone()));
    }
    Ok(Blob(cert.into_cert(&signing, key).map_err(fault)?.to_captured().into_bytes()))
}

impl Issuer {
    /// The name of its one file of a type.
    pub fn own(&self, extension: &str) -> String {
        format!("{}.{extension}", self.key.id())
    }

    pub fn uri(&self, name: &str) -> Result<Rsync> {
        Ok(self.repository.join(name.as_bytes())?)
    }

    fn builder(&self, name: &str, lifetime: i64, signing: Signing<'_>) -> Result<SignedObjectBuilder> {
        let (serial, crl) = (Serial::short_random(&signing, 4)?, self.uri(&self.own("crl"))?);
        let mut builder = SignedObjectBuilder::new(
            serial,
            validity(signing, lifetime),
            crl,
            self.grant.uri.clone(),
            self.uri(name)?,
        );
        builder.set_signing_time(time(signing.now));
        Ok(builder)
    }

    pub fn roa(&self, name: &str, asn: Asn, vrps: &[Vrp], signing: Signing<'_>) -> Result<Blob> {
        let mut roa = RoaBuilder::new(asn.0.into());
        for vrp in vrps {
            let (prefix, longest) = (vrp.prefix(), vrp.max_length());
            roa.push_addr(prefix.address(), prefix.length(), (longest > prefix.length()).then_some(longest));
        }
        let roa = roa.finalize(self.builder(name, LIFETIME, signing)?, &signing, &self.key).map_err(fault)?;
        Ok(Blob(roa.to_captured().into_bytes()))
    }

    pub fn dead(&self, statement: Bytes, signing: Signing<'_>) -> Result<Blob> {
        use bcder::{Mode, encode::Values};
        let mut builder = self.builder(&self.own(crate::extras::DEAD), LIFETIME, signing)?;
        builder.set_v4_resources_inherit();
        builder.set_v6_resources_inherit();
        builder.set_as_resources_inherit();
        let object =
            builder.finalize(Oid(DEAD_TYPE.into()), statement, &signing, &self.key).map_err(fault)?;
        Ok(Blob(object.encode_ref().to_captured(Mode::Der).into_bytes()))
    }

    pub fn crl(&self, number: u64, revoked: &[(Serial, i64)], signing: Signing<'_>) -> Result<Blob> {
        let entries: Vec<_> =
            revoked.iter().map(|(serial, since)| CrlEntry::new(*serial, time(*since))).collect();
        let (period, name) = (validity(signing, MANIFEST_LIFETIME), self.key.public.to_subject_name());
        let list = TbsCertList::new(
            RpkiSignatureAlgorithm::default(),
            name,
            period.not_before(),
            period.not_after(),
            entries,
            self.key.id(),
            number.into(),
        );
        Ok(Blob(list.into_crl(&signing, &self.key).map_err(fault)?.to_captured().into_bytes()))
    }

    pub fn manifest<'a>(
        &self,
        number: u64,
        files: impl Iterator<Item = (&'a String, &'a Blob)>,
        signing: Signing<'_>,
    ) -> Result<Blob> {
        let files: Vec<_> =
            files.map(|(name, file)| FileAndHash::new(name.as_bytes(), Hash::of(&file.0).0)).collect();
        let period = validity(signing, MANIFEST_LIFETIME);
        let content = ManifestContent::new(
            number.into(),
            period.not_before(),
            period.not_after(),
            DigestAlgorithm::default(),
            &files,
        );
        let manifest = content.into_manifest(
            self.builder(&self.own("mft"), MANIFEST_LIFETIME, signing)?,
            &signing,
            &self.key,
        );
        Ok(Blob(manifest.map_err(fault)?.to_captured().into_bytes()))
    }
}
