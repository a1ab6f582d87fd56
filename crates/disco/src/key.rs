//! Ed25519 keys, and the BGP attribute that carries one.

use std::{fmt, str::FromStr};

use anyhow::{Context, Error, Result, anyhow};
use rcgen::KeyPair;
use ring::signature::{ED25519, UnparsedPublicKey};
use serde::{Deserialize, Serialize};

/// A public key, written as 64 hexadecimal digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Key(pub [u8; 32]);

impl Key {
    pub(crate) fn has_signed(&self, message: &[u8], signature: &[u8]) -> bool {
        UnparsedPublicKey::new(&ED25519, self.0).verify(message, signature).is_ok()
    }
}

impl FromStr for Key {
    type Err = Error;

    fn from_str(text: &str) -> Result<Key> {
        let bytes = hex::FromHex::from_hex(text.trim());
        bytes.map(Key).map_err(|_| anyhow!("{text:?} is not a DISCO key, which has 64 hexadecimal digits"))
    }
}

impl TryFrom<String> for Key {
    type Error = Error;

    fn try_from(text: String) -> Result<Key> {
        text.parse()
    }
}

impl From<Key> for String {
    fn from(key: Key) -> String {
        key.to_string()
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

pub struct Secret {
    pair: KeyPair,
    public: Key,
}

impl Secret {
    pub fn generate() -> Result<Secret> {
        Secret::new(KeyPair::generate_for(&rcgen::PKCS_ED25519)?)
    }

    pub fn from_pem(text: &str) -> Result<Secret> {
        let pair = KeyPair::from_pem_and_sign_algo(text, &rcgen::PKCS_ED25519);
        Secret::new(pair.ok().context("not an Ed25519 private key in unencrypted PKCS #8 PEM")?)
    }

    fn new(pair: KeyPair) -> Result<Secret> {
        Ok(Secret { public: Key(pair.public_key_raw().try_into()?), pair })
    }

    pub fn to_pem(&self) -> String {
        self.pair.serialize_pem()
    }

    pub fn public(&self) -> Key {
        self.public
    }

    pub(crate) fn sign(&self, message: &[u8]) -> Result<Vec<u8>> {
        Ok(rcgen::SigningKey::sign(&self.pair, message)?)
    }
}

/// The type code of the attribute. None is assigned to DISCO.
#[derive(Clone, Copy, Debug)]
pub struct AttributeType(u8);

impl FromStr for AttributeType {
    type Err = Error;

    /// A router would take an assigned or squatted code for a malformed attribute of that type.
    fn from_str(text: &str) -> Result<Self> {
        let code = text.parse().ok().filter(|code| matches!(code, 64..=127 | 130..=240 | 244..=255));
        code.map(AttributeType).with_context(|| {
            format!("{text:?} is not a free type: take 255, or one of 64-127, 130-240 and 244-254")
        })
    }
}

impl AttributeType {
    pub fn code(self) -> u8 {
        self.0
    }

    /// The whole attribute: optional and transitive.
    pub fn encode(self, key: Key) -> Vec<u8> {
        [&[0xc0, self.0, 32], &key.0[..]].concat()
    }
}
