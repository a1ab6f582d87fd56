//! OPEN messages.

use std::net::Ipv4Addr;

use anyhow::{Result, anyhow, bail};
use bytes::Bytes;
use netgauze_bgp_pkt::{
    BgpMessage,
    capabilities::{
        AddPathAddressFamily, AddPathCapability, BgpCapability, ExtendedNextHopEncoding,
        ExtendedNextHopEncodingCapability, FourOctetAsCapability, MultiProtocolExtensionsCapability,
    },
    open::{BgpOpenMessage, BgpOpenMessageParameter},
    wire::deserializer::BgpParsingContext,
};
use netgauze_iana::address_family::{AddressFamily, AddressType};
use netgauze_parse_utils::{WritablePdu, reader::SliceReader, traits::ParseFromWithOneInput};
use routewarden_core::Asn;

use super::Encoding;

const UNICAST: [AddressType; 2] = [AddressType::Ipv4Unicast, AddressType::Ipv6Unicast];
/// Stands for a four-byte AS number in a two-byte field (RFC 6793).
const AS_TRANS: u16 = 23456;

/// What a speaker says of itself. The arrays are for IPv4 and IPv6 unicast.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Open {
    pub asn: Asn,
    pub hold_time: u16,
    pub router_id: Ipv4Addr,
    pub four_byte_as: bool,
    pub families: [bool; 2],
    pub sends_path_ids: [bool; 2],
    pub takes_path_ids: [bool; 2],
}

impl Open {
    /// Reads a whole message. Capabilities that cannot be read are passed over.
    pub fn decode(message: &[u8]) -> Result<Open> {
        let mut context =
            BgpParsingContext::new(true, Default::default(), Default::default(), false, false, false, false);
        let parsed = BgpMessage::parse(&mut SliceReader::new(message), &mut context)
            .map_err(|error| anyhow!("a bad OPEN: {error}"))?;
        let BgpMessage::Open(open) = parsed else { bail!("another message came in place of an OPEN") };
        let mut read = Open {
            asn: Asn(open.my_asn4()),
            hold_time: open.hold_time(),
            router_id: open.bgp_id(),
            four_byte_as: false,
            families: [false; 2],
            sends_path_ids: [false; 2],
            takes_path_ids: [false; 2],
        };
        let index = |kind| UNICAST.iter().position(|unicast| *unicast == kind);
        for capability in open.capabilities() {
            match capability {
                BgpCapability::FourOctetAs(_) => read.four_byte_as = true,
                BgpCapability::MultiProtocolExtensions(family) => {
                    index(family.address_type()).into_iter().for_each(|at| read.families[at] = true)
                }
                BgpCapability::AddPath(add_path) => {
                    for (at, family) in add_path
                        .address_families()
                        .iter()
                        .filter_map(|family| Some((index(family.address_type())?, family)))
                    {
                        (read.sends_path_ids[at], read.takes_path_ids[at]) =
                            (family.send(), family.receive());
                    }
                }
                _ => {}
            }
        }
        Ok(read)
    }

    /// Writes the message. It also offers route refresh and IPv6 next hops for IPv4, but never
    /// graceful restart: our routes must go when we do.
    pub fn encode(&self) -> Result<Bytes> {
        let chosen =
            |flags: [bool; 2]| UNICAST.into_iter().zip(flags).filter(|(_, on)| *on).map(|(kind, _)| kind);
        let mut capabilities: Vec<_> = chosen(self.families)
            .map(|kind| BgpCapability::MultiProtocolExtensions(MultiProtocolExtensionsCapability::new(kind)))
            .collect();
        capabilities.push(BgpCapability::RouteRefresh);
        capabilities.extend(
            self.four_byte_as.then(|| BgpCapability::FourOctetAs(FourOctetAsCapability::new(self.asn.0))),
        );
        let next_hops = vec![ExtendedNextHopEncoding::new(AddressType::Ipv4Unicast, AddressFamily::IPv6)];
        capabilities
            .push(BgpCapability::ExtendedNextHopEncoding(ExtendedNextHopEncodingCapability::new(next_hops)));
        let add_path = (0..2).filter(|at| self.sends_path_ids[*at] || self.takes_path_ids[*at]);
        let add_path: Vec<_> = add_path
            .map(|at| {
                AddPathAddressFamily::new(UNICAST[at], self.sends_path_ids[at], self.takes_path_ids[at])
            })
            .collect();
        capabilities
            .extend((!add_path.is_empty()).then(|| BgpCapability::AddPath(AddPathCapability::new(add_path))));

        let short_asn = u16::try_from(self.asn.0).unwrap_or(AS_TRANS);
        let open = BgpOpenMessage::new(
            short_asn,
            self.hold_time,
            self.router_id,
            [BgpOpenMessageParameter::new_capabilities(capabilities)],
        );
        let mut message = Vec::new();
        BgpMessage::Open(open)
            .write(&mut message)
            .map_err(|error| anyhow!("cannot write an OPEN: {error}"))?;
        Ok(message.into())
    }

    /// How the updates are encoded that this speaker sends to `receiver`.
    pub(crate) fn encoding_towards(&self, receiver: &Open) -> Encoding {
        let path_ids = [0, 1].map(|at| self.sends_path_ids[at] && receiver.takes_path_ids[at]);
        Encoding { four_byte_as: self.four_byte_as && receiver.four_byte_as, path_ids }
    }
}
