//! RSA keys, and signing with them through the `rpki` crate.

use anyhow::{Result, bail};
use ring::{
    rand::{SecureRandom, SystemRandom},
    signature::{KeyPair, RSA_PKCS1_SHA256, RsaKeyPair},
};
use rpki::crypto::{
    KeyIdentifier, PublicKey, PublicKeyFormat, Signature, SignatureAlgorithm, Signer, SigningError,
    signer::KeyError,
};
use rsa::{RsaPrivateKey, pkcs1::EncodeRsaPrivateKey, rand_core::OsRng};
use serde::{Deserialize, Serialize};

use crate::{bytes::Blob, objects::fault};

#[derive(Clone, Serialize, Deserialize)]
pub struct PrivateKey {
    /// PKCS #1.
    der: Blob,
    pub(super) public: PublicKey,
}

impl PrivateKey {
    /// The `rsa` crate only makes the key. ring signs, in constant time.
    pub fn generate() -> Result<PrivateKey> {
        let der = Blob(RsaPrivateKey::new(&mut OsRng, 2048)?.to_pkcs1_der()?.as_bytes().to_vec().into());
        let bits = RsaKeyPair::from_der(&der.0).map_err(fault)?.public_key().as_ref().to_vec();
        Ok(PrivateKey { der, public: PublicKey::rsa_from_bits_bytes(bits.into()).map_err(fault)? })
    }

    pub fn id(&self) -> KeyIdentifier {
        self.public.key_identifier()
    }

    fn sign<A: SignatureAlgorithm>(&self, algorithm: A, data: &[u8]) -> Result<Signature<A>> {
        let pair = RsaKeyPair::from_der(&self.der.0).map_err(fault)?;
        let mut signature = vec![0; pair.public().modulus_len()];
        pair.sign(&RSA_PKCS1_SHA256, &SystemRandom::new(), data, &mut signature).map_err(fault)?;
        Ok(Signature::new(algorithm, signature.into()))
    }
}

/// What every act of an authority needs.
#[derive(Clone, Copy)]
pub struct Signing<'a> {
    pub now: i64,
    /// Gives the key of each signed object, which the RFCs want used only once.
    pub fresh_key: &'a dyn Fn() -> Result<PrivateKey>,
}

impl Signer for Signing<'_> {
    type KeyId = PrivateKey;
    type Error = anyhow::Error;

    fn create_key(&self, _: PublicKeyFormat) -> Result<PrivateKey> {
        (self.fresh_key)()
    }

    fn get_key_info(&self, key: &PrivateKey) -> Result<PublicKey, KeyError<Self::Error>> {
        Ok(key.public.clone())
    }

    fn destroy_key(&self, _: &PrivateKey) -> Result<(), KeyError<Self::Error>> {
        Ok(())
    }

    fn sign<A: SignatureAlgorithm, D: AsRef<[u8]> + ?Sized>(
        &self,
        key: &PrivateKey,
        algorithm: A,
        data: &D,
    ) -> Result<Signature<A>, SigningError<Self::Error>> {
        Ok(key.sign(algorithm, data.as_ref())?)
    }

    fn sign_one_off<A: SignatureAlgorithm, D: AsRef<[u8]> + ?Sized>(
        &self,
        algorithm: A,
        data: &D,
    ) -> Result<(Signature<A>, PublicKey)> {
        let key = (self.fresh_key)()?;
        Ok((key.sign(algorithm, data.as_ref())?, key.public))
    }

    fn rand(&self, target: &mut [u8]) -> Result<()> {
        let Ok(()) = SystemRandom::new().fill(target) else { bail!("the system gives no random bytes") };
        Ok(())
    }
}
