//! The VRPs in the four case studies of Heilman et al., "From the Consent of the Routed", as rows of CSV.

pub const MISCONFIGURED: &str = "AS6128,173.251.0.0/17,24,arin\n";
pub const DELETED: &str = "AS51813,79.139.96.0/24,24,ripe\n";
pub const COVERING: &str = "AS43782,79.139.96.0/19,20,ripe\n";
pub const OVERWRITTEN: &str = "AS37688,196.6.174.0/23,23,afrinic\n";
pub const OVERWRITING: &str = "AS37600,2c0f:f668::/32,32,afrinic\n";

/// As many pairs of prefix and origin as LACNIC lost. The paper does not list them.
pub fn lacnic() -> String {
    (0..4217)
        .map(|n| format!("AS{},200.{}.{}.0/24,24,lacnic\n", 27_000 + n % 300, n / 256, n % 256))
        .collect()
}

/// CSV with no rows is refused as cut short, so an empty table is JSON.
pub fn csv(rows: &str) -> String {
    if rows.is_empty() {
        r#"{"roas": []}"#.into()
    } else {
        format!("ASN,IP Prefix,Max Length,Trust Anchor\n{rows}")
    }
}
