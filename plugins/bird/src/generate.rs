//! Writes the guard in BIRD's language. Only numbers and addresses go into it.

use std::{collections::BTreeMap, fmt::Write};

use anyhow::{Context, Result};
use routewarden_core::{Asn, LargeCommunity, Marks, Neighbor, OnInvalid, PathEndTable, Session};
use routewarden_speaker::{Guard, tags};

use crate::files::Generated;

pub const RTR: &str = "rw_rtr";
/// Stands before the prefix in BIRD's log.
pub const REFUSED: &str = "routewarden refuses ";

pub fn guard(guard: &Guard, sessions: &[Session], version: &str, logs: bool) -> Result<Generated> {
    let ases = Ases::new(guard, sessions);
    let mut generated = Generated {
        import: path_end(&guard.tables.path_end)?,
        export: export(&ases),
        ..Generated::default()
    };
    if guard.policy.on_invalid == OnInvalid::Reject {
        let cache = guard.rtr.as_ref().context("the RTR server is not running")?.address();
        let settle = if version.starts_with("2.") {
            "min settle time 10 ms; max settle time 100 ms;"
        } else {
            "digest settle time 10 ms 100 ms;"
        };
        generated.tables = format!(
            "roa4 table rw_roa4 {{ {settle} }};\n\
             roa6 table rw_roa6 {{ {settle} }};\n\
             protocol rpki {RTR} {{\n  \
               roa4 {{ table rw_roa4; }};\n  \
               roa6 {{ table rw_roa6; }};\n  \
               remote {} port {};\n  \
               retry keep 5;\n\
             }}\n",
            cache.ip(),
            cache.port()
        );
        generated.import += &origin(&ases, guard);
    }
    if logs {
        generated.import = generated.import.replace("reject;", &format!("reject \"{REFUSED}\", net;"));
    }
    Ok(generated)
}

/// The entries of each neighbouring AS. A filter knows a neighbour by its AS alone.
struct Ases {
    entries: BTreeMap<Asn, Vec<Neighbor>>,
    internal: Vec<Asn>,
}

impl Ases {
    fn new(guard: &Guard, sessions: &[Session]) -> Self {
        let mut entries = BTreeMap::<_, Vec<_>>::new();
        for entry in &guard.neighbors {
            entry.asn.into_iter().for_each(|asn| entries.entry(asn).or_default().push(*entry));
        }
        let (internal, external): (Vec<&Session>, _) =
            sessions.iter().partition(|session| session.is_internal());
        for session in external {
            let entry = Neighbor::find(&guard.neighbors, session.asn, Some(session.address));
            entries.entry(session.asn).or_default().push(entry.copied().unwrap_or(Neighbor::UNLISTED));
        }
        let mut internal: Vec<Asn> =
            internal.into_iter().map(|session| session.asn).chain([guard.policy.asn]).collect();
        internal.sort();
        internal.dedup();
        Ases { entries, internal }
    }

    /// A test of `rw_asn`, true for the ASes all of whose sessions pass `test`.
    fn where_all(&self, test: impl Fn(&Neighbor) -> bool) -> String {
        let passing = self.entries.iter().filter(|(_, entries)| entries.iter().all(&test));
        is_in("rw_asn", passing.map(|(asn, _)| asn))
    }

    fn where_any(&self, test: impl Fn(&Neighbor) -> bool) -> String {
        is_in(
            "rw_asn",
            self.entries.iter().filter(|(_, entries)| entries.iter().any(&test)).map(|(asn, _)| asn),
        )
    }
}

/// BIRD has no empty set before version 2.0.11.
fn is_in<'a>(term: &str, members: impl IntoIterator<Item = &'a Asn>) -> String {
    let members: Vec<String> = members.into_iter().map(|asn| asn.0.to_string()).collect();
    if members.is_empty() { "false".into() } else { format!("({term} ~ [{}])", members.join(", ")) }
}

fn has([administrator, first, second]: LargeCommunity) -> String {
    format!("(({administrator}, {first}, {second}) ~ bgp_large_community)")
}

fn origin(ases: &Ases, guard: &Guard) -> String {
    let customer = ases.where_all(Neighbor::is_customer);
    let trusted = ases.where_all(|entry| entry.is_trusted(&guard.policy));
    let preventive: String = Marks::PREVENTIVE.large_communities().map(has).collect();
    // `last` is 0 after an AS_SET, which matches no VRP. A route of our own AS is left alone.
    format!(
        "if bgp_path.len > 0 then {{\n  \
           if (net.type = NET_IP4 && roa_check(rw_roa4, net, bgp_path.last) = ROA_INVALID)\n  \
           || (net.type = NET_IP6 && roa_check(rw_roa6, net, bgp_path.last) = ROA_INVALID) then {{\n    \
             if {customer} && ((65535, 666) ~ bgp_community) then bgp_community.add((65535, 65281));\n    \
             else if !({trusted} && {preventive}) then reject;\n  \
           }}\n\
         }}\n"
    )
}

/// The last link and non-transit ASes. A deeper test is left to overrides.
fn path_end(table: &PathEndTable) -> Result<String> {
    let mut text = String::new();
    if table.records().len() == 0 {
        return Ok(text);
    }
    // BIRD 2.0.12 makes a symbol of each keyword in every branch, unless an outer scope has used
    // it, and then searches them all. It would stand still for minutes on 40,000 records.
    text += "if false then reject net;\n";
    text += "if delete(bgp_path, bgp_path.last).len > 0 then {\n  rw_before = delete(bgp_path, bgp_path.last).last;\n  case bgp_path.last {\n";
    for record in table.records() {
        write!(text, "    {}: ", record.origin.0)?;
        let unlisted = |neighbors| format!("!{}", is_in("rw_before", neighbors));
        if record.prefixes.is_empty() {
            writeln!(text, "if {} then reject;", unlisted(&record.neighbors))?;
            continue;
        }
        // A chain of `else` would overflow BIRD's parser, so 0 marks a link that a list has passed.
        // Before that, it stands for an AS_SET. BIRD 3.1 takes only one statement in a branch.
        text += "{ if rw_before = 0 then reject;\n";
        // Sorted backwards, a list comes before any that holds it.
        for list in record.prefixes.iter().rev() {
            let (prefix, fails) = (list.prefix, unlisted(&list.neighbors));
            writeln!(
                text,
                "      if rw_before > 0 && net ~ {prefix} then {{ if {fails} then reject; rw_before = 0; }}"
            )?;
        }
        writeln!(text, "      if rw_before > 0 && {} then reject; }}", unlisted(&record.neighbors))?;
    }
    let stubs = table.records().filter(|record| !record.transit).map(|record| &record.origin);
    // BIRD would match a member of an AS_SET too, and such an AS gives no transit.
    let through_stub = is_in("delete(bgp_path, bgp_path.last)", stubs);
    writeln!(
        text,
        "  }}\n  if bgp_path.last = bgp_path.last_nonaggregated && {through_stub} then reject;\n}}"
    )?;
    Ok(text)
}

/// Takes our tags off a route that the neighbour may have. The hook rejects any that keeps them.
fn export(ases: &Ases) -> String {
    let internal = is_in("rw_asn", &ases.internal);
    let customer = ases.where_all(Neighbor::is_customer);
    let default_only = ases.where_any(|entry| entry.default_only);
    let [administrator, except, _] = tags::except(Asn::ZERO);
    let barred = [
        has(tags::SILENT),
        format!("(({administrator}, {except}, rw_asn) ~ bgp_large_community)"),
        format!("({} && !{internal})", has(tags::TO_INTERNAL)),
        format!("({} && !{internal} && !{customer})", has(tags::TO_DOWNSTREAM)),
        format!("({} && (!{customer} || {default_only}))", has(tags::TO_CUSTOMERS)),
        format!("({} && ({internal} || {default_only}))", has(tags::TO_EXTERNAL)),
        format!("({} && {internal})", has(tags::REFLECTED)),
    ];
    format!(
        "if !({})\nthen bgp_large_community.delete([({administrator}, 0, *), ({administrator}, 2..4, *)]);\n",
        barred.join("\n  || ")
    )
}
