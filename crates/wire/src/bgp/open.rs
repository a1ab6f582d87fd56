//! OPEN messages.

use std::net::Ipv4Addr;

use anyhow::{Result, ensure};
use bytes::Bytes;
use routewarden_core::Asn;

use super::{AS_TRANS, Checks, Encoding, HEADER, LONGEST, OPEN, counted, message, number, split};

/// Types of parameter, and codes of capabilities.
const CAPABILITIES: u32 = 2;
const LONG_PARAMETERS: u8 = 255;
const MULTIPROTOCOL: u32 = 1;
const ROUTE_REFRESH: u32 = 2;
const EXTENDED_NEXT_HOP: u32 = 5;
const EXTENDED_MESSAGES: u32 = 6;
const FOUR_BYTE_AS: u32 = 65;
const ADD_PATH: u32 = 69;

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
    pub extended_messages: bool,
}

impl Open {
    /// Reads a whole message. Capabilities that cannot be read are passed over.
    pub fn decode(message: &[u8]) -> Result<Open> {
        let (kind, message) = split(&mut &*message)?;
        ensure!(kind == OPEN, "another message came in place of an OPEN");
        let body = &mut &message[HEADER..];
        ensure!(number(body, 1, "the version")? == 4, "an OPEN is not of BGP version 4");
        let mut open = Open {
            asn: Asn(number(body, 2, "an AS number")?),
            hold_time: number(body, 2, "the hold time")? as u16,
            router_id: number(body, 4, "the router id")?.into(),
            four_byte_as: false,
            families: [false; 2],
            sends_path_ids: [false; 2],
            takes_path_ids: [false; 2],
            extended_messages: false,
        };
        let mut width = 1;
        if let [1..=255, LONG_PARAMETERS, rest @ ..] = *body {
            (*body, width) = (rest, 2);
        }
        let parameters = &mut counted(body, width, "the parameters")?;
        while !parameters.is_empty() {
            let kind = number(parameters, 1, "a parameter")?;
            let value = &mut counted(parameters, width, "a parameter")?;
            while kind == CAPABILITIES
                && let (Ok(code), Ok(capability)) = (number(value, 1, ""), counted(value, 1, ""))
            {
                open.note_capability(code, capability);
            }
        }
        Ok(open)
    }

    fn note_capability(&mut self, code: u32, value: &[u8]) {
        match (code, value) {
            (MULTIPROTOCOL, &[0, afi @ (1 | 2), _, 1]) => self.families[usize::from(afi - 1)] = true,
            (FOUR_BYTE_AS, &[a, b, c, d]) => {
                (self.asn, self.four_byte_as) = (Asn(u32::from_be_bytes([a, b, c, d])), true)
            }
            (EXTENDED_MESSAGES, _) => self.extended_messages = true,
            (ADD_PATH, _) => {
                for entry in value.chunks(4) {
                    if let [0, afi @ (1 | 2), 1, ways @ 1..=3] = *entry {
                        let at = usize::from(afi - 1);
                        (self.sends_path_ids[at], self.takes_path_ids[at]) = (ways & 2 != 0, ways & 1 != 0);
                    }
                }
            }
            _ => {}
        }
    }

    /// Writes the message. It also offers route refresh and IPv6 next hops for IPv4, but never
    /// graceful restart: our routes must go when we do.
    pub fn encode(&self) -> Bytes {
        let (mut offers, mut add_path) =
            (vec![(ROUTE_REFRESH, vec![]), (EXTENDED_NEXT_HOP, vec![0, 1, 0, 1, 0, 2])], Vec::new());
        for (at, afi) in [(0, 1), (1, 2)] {
            offers.extend(self.families[at].then(|| (MULTIPROTOCOL, vec![0, afi, 0, 1])));
            let ways = u8::from(self.sends_path_ids[at]) << 1 | u8::from(self.takes_path_ids[at]);
            add_path.extend((ways != 0).then_some([0, afi, 1, ways]));
        }
        offers.extend(self.extended_messages.then(|| (EXTENDED_MESSAGES, vec![])));
        offers.extend(self.four_byte_as.then(|| (FOUR_BYTE_AS, self.asn.0.to_be_bytes().into())));
        offers.extend((!add_path.is_empty()).then(|| (ADD_PATH, add_path.concat())));
        let item = |code: u32, value: &[u8]| [&[code as u8, value.len() as u8], value].concat();
        let parameter =
            item(CAPABILITIES, &Vec::from_iter(offers.iter().flat_map(|(code, value)| item(*code, value))));
        let [asn, hold_time] =
            [u16::try_from(self.asn.0).unwrap_or(AS_TRANS), self.hold_time].map(u16::to_be_bytes);
        let fixed = [&[4][..], &asn, &hold_time, &self.router_id.octets(), &[parameter.len() as u8]];
        message(OPEN, &[fixed.concat(), parameter].concat())
    }

    /// The longest message that this speaker takes from us.
    pub fn longest_message(&self) -> usize {
        if self.extended_messages { u16::MAX.into() } else { LONGEST }
    }

    /// How the updates are encoded that this speaker sends to `receiver`.
    pub fn encoding_towards(&self, receiver: &Open) -> Encoding {
        let path_ids = [0, 1].map(|at| self.sends_path_ids[at] && receiver.takes_path_ids[at]);
        Encoding { four_byte_as: self.four_byte_as && receiver.four_byte_as, path_ids, checks: Checks::All }
    }
}

#[test]
fn an_open_reads_the_same_with_long_parameters_and_no_cut_of_it_panics() {
    let open = Open {
        asn: Asn(4_200_000_000),
        hold_time: 9,
        router_id: Ipv4Addr::new(224, 0, 0, 1),
        four_byte_as: true,
        families: [false, true],
        sends_path_ids: [true, false],
        takes_path_ids: [false, true],
        extended_messages: true,
    };
    let short = open.encode();
    let (fixed, capabilities) = (&short[HEADER..HEADER + 9], &short[HEADER + 12..]);
    let capabilities = [&[200, 255][..], &[0; 255], capabilities].concat();
    let length = |extra: u16| (capabilities.len() as u16 + extra).to_be_bytes();
    let long = [fixed, &[255, 255], &length(3), &[2], &length(0), &capabilities].concat();
    assert_eq!(Open::decode(&short).unwrap(), open);
    assert_eq!(Open::decode(&super::message(OPEN, &long)).unwrap(), open);
    assert!((0..long.len()).all(|end| Open::decode(&super::message(OPEN, &long[..end])).is_err()));
}
