//! The specification's test vectors, as the docs give them. OpenSSL made their signatures.
#![allow(clippy::unwrap_used)]

use jiff::Timestamp;
use routewarden_core::Asn;
use routewarden_signed::{Document, Keys, Ledger, Refusal, Signed, SigningKey, Statement};
use serde_json::{Value, json};

/// The key, the document, and the message of each of its two entries.
fn blocks() -> Vec<&'static str> {
    let vectors = include_str!("../../../docs/signed-records.md").split_once("### Test vectors").unwrap().1;
    vectors.split("```").skip(1).step_by(2).map(|block| block.split_once('\n').unwrap().1).collect()
}

fn keys() -> Keys {
    [(Asn(64501), blocks()[0].parse().unwrap())].into_iter().collect()
}

fn time(text: &str) -> Option<Timestamp> {
    Some(text.parse().unwrap())
}

#[test]
fn the_vectors_have_their_messages_and_verify() {
    let document: Document = serde_json::from_str(blocks()[1]).unwrap();
    assert_eq!(document.signed_path_end.iter().map(Signed::message).collect::<Vec<_>>(), blocks()[2..]);
    for signed in &document.signed_path_end {
        assert_eq!(signed.verify(&keys(), time("2026-02-01T00:00:00Z")), Ok(()));
    }
    assert_eq!(serde_json::from_value::<Document>(json!(document)).unwrap(), document);
}

#[test]
fn the_signature_covers_every_field() {
    let record = serde_json::from_str::<Value>(blocks()[1]).unwrap()["signed_path_end"][0].take();
    for (field, value) in [
        ("issued", json!("2026-01-01T00:00:00.001Z")),
        ("expires", json!("2036-01-01T00:00:00Z")),
        ("transit", json!(true)),
        ("neighbors", json!([64496])),
        ("prefixes", json!([])),
    ] {
        let mut altered = record.clone();
        altered[field] = value;
        let altered: Signed = serde_json::from_value(altered).unwrap();
        assert_eq!(altered.verify(&keys(), None), Err(Refusal::Altered), "{field}");
    }
}

#[test]
fn the_newest_statement_stands_in_whatever_order_they_come() {
    let key = SigningKey::generate().unwrap();
    let keys: Keys = [(Asn(1), key.public())].into_iter().collect();
    let at = |second| Timestamp::from_second(second).unwrap();
    let record = |neighbor, issued, expires| {
        let record = serde_json::from_value(json!({"origin": 1, "neighbors": [neighbor]})).unwrap();
        Statement::record(record, at(issued), at(expires)).unwrap().sign(&key).unwrap()
    };
    let withdrawal = |issued| Statement::withdrawal(Asn(1), at(issued)).sign(&key).unwrap();
    for (older, newer, stands) in [
        (record(9, 1, 99), record(2, 2, 99), true),
        (withdrawal(1), record(2, 2, 99), true),
        (record(2, 2, 99), withdrawal(2), true),
        (record(2, 2, 99), record(3, 2, 99), true),
        (record(2, 1, 99), record(3, 2, 5), false),
    ] {
        for order in [[&older, &newer], [&newer, &older]] {
            let mut ledger = Ledger::default();
            order.into_iter().for_each(|signed| _ = ledger.offer(signed, "source", &keys, Some(at(50))));
            let standing = ledger.standing(&keys, Some(at(50))).next().map(|(signed, _)| signed);
            assert_eq!(standing, stands.then_some(&newer));
        }
    }
}
