//! The hook: its text, and the test that BIRD's configuration uses it throughout.

use std::{collections::BTreeSet, net::SocketAddr};

use anyhow::{Context, Result, bail, ensure};
use routewarden_core::Asn;
use routewarden_speaker::{RouterSettings, bgp};

use crate::config::{Config, Statement};

/// The protocols that take our routes, and that show us BIRD's.
///
/// When an ADD-PATH session opens, BIRD 3.0 and 3.1 send it their filtered routes too, and never
/// withdraw them. If the same session later refuses a route, as one does its own, BIRD can abort.
pub const SESSIONS: [&str; 2] = ["rw_session", "rw_watch"];
/// Far deeper than any real chain of templates.
const DEEPEST: usize = 32;

pub fn session_address(router: &RouterSettings) -> SocketAddr {
    router.session.unwrap_or(([127, 0, 0, 1], 1790).into())
}

pub fn watch_address(router: &RouterSettings) -> SocketAddr {
    let session = session_address(router);
    SocketAddr::new(session.ip(), session.port().wrapping_add(1))
}

/// Only numbers, addresses and our own password go into it: no text of the policy file does.
pub fn text(router: &RouterSettings, asn: Asn) -> Result<String> {
    let address = session_address(router);
    Ok(include_str!("hook.conf")
        .replace("@ADDRESS@", &address.ip().to_string())
        .replace("@PORT@", &address.port().to_string())
        .replace("@WATCH_PORT@", &watch_address(router).port().to_string())
        .replace("@SOURCE@", &router.session_source().to_string())
        .replace("@ASN@", &asn.0.to_string())
        .replace("@PASSWORD@", &bgp::new_password()?))
}

impl Config {
    pub fn password(&self) -> Result<String> {
        let session =
            self.named("protocol", SESSIONS[0]).context("BIRD's configuration does not include the hook")?;
        let password = self.options(session).into_iter().find_map(|option| option.after("password"));
        Ok(password.context("the protocol rw_session has no password")?.trim_matches('"').into())
    }

    pub fn local_role(&self, protocol: &str) -> Option<&str> {
        let options = self.options(self.named("protocol", protocol)?);
        options.into_iter().rfind(|option| option.begins(&["local", "role"]))?.after("role")
    }

    pub fn merges_paths(&self) -> bool {
        self.protocols("kernel").any(|kernel| is_on(&self.options(kernel), &["merge", "paths"]))
    }

    /// Fails if any route could pass a neighbour's or the kernel's filter without our function.
    pub fn verify(&self) -> Result<()> {
        self.password()?;
        ensure!(self.generated_in.is_some(), "the hook lacks its `include` lines");
        for (name, asn, channel) in self.channels("bgp") {
            let needs = |direction, function| self.needs_call(&name, &channel, direction, function, asn);
            needs("export", "rw_export")?;
            if is_on_master(&channel) && needs("import", "rw_import")? {
                for option in [&["import", "table"][..], &["import", "keep", "filtered"]] {
                    ensure!(
                        is_on(&channel, option),
                        "a channel of the protocol {name} lacks `{} on`",
                        option.join(" ")
                    );
                }
            }
        }
        for (name, _, channel) in self.channels("kernel") {
            self.needs_call(&name, &channel, "export", "rw_kernel", None)?;
        }
        Ok(())
    }

    /// Warnings about export filters that test where a route came from.
    pub fn warnings(&self) -> Vec<String> {
        let warnings = self.channels("bgp").into_iter().filter_map(|(name, _, channel)| {
            let words = self.expand(rule(&channel, "export")?);
            let tested =
                words.into_iter().find(|word| matches!(*word, "proto" | "from" | "gw" | "ifname"))?;
            Some(format!(
                "the export filter of {name} tests `{tested}`, which differs on routewarden's routes"
            ))
        });
        warnings.collect::<BTreeSet<_>>().into_iter().collect()
    }

    /// Tests that a channel calls `function` before it accepts. Returns whether any route can pass.
    fn needs_call(
        &self,
        name: &str,
        channel: &[&Statement],
        direction: &str,
        function: &str,
        asn: Option<&str>,
    ) -> Result<bool> {
        let words = match rule(channel, direction) {
            Some(rule) if rule.after(direction) != Some("none") => self.expand(rule),
            None if direction == "import" => Vec::new(),
            _ => return Ok(false),
        };
        let call = words
            .iter()
            .position(|word| *word == function || *word == "accept")
            .filter(|at| words[*at] == function);
        let Some(call) = call else {
            bail!("the {direction} filter of the protocol {name} does not begin with {function}()")
        };
        let number = |word: &str| word.parse::<u32>().ok();
        if let (Some(given), Some(asn)) =
            (words.get(call + 2).copied().and_then(number), asn.and_then(number))
        {
            ensure!(
                given == asn,
                "the protocol {name} calls {function}({given}), but its neighbour is AS{asn}"
            );
        }
        Ok(true)
    }

    /// The words of a statement in order, with the operator's filters and functions filled in at
    /// their first use.
    fn expand<'a>(&'a self, statement: &'a Statement) -> Vec<&'a str> {
        enum Next<'a> {
            Word(&'a str),
            Block(&'a [Statement]),
        }
        let (mut words, mut used) = (Vec::new(), BTreeSet::new());
        let mut stack = vec![Next::Block(std::slice::from_ref(statement))];
        while let Some(next) = stack.pop() {
            match next {
                Next::Block(block) => {
                    for inner in block.iter().rev() {
                        stack.push(Next::Block(&inner.block));
                        stack.extend(inner.words.iter().rev().map(|word| Next::Word(word)));
                    }
                }
                Next::Word(word) => {
                    words.push(word);
                    if word.starts_with(|c: char| !c.is_ascii_digit())
                        && !word.starts_with("rw_")
                        && used.insert(word)
                    {
                        let definition = self.named("function", word).or_else(|| self.named("filter", word));
                        stack.extend(definition.map(|definition| Next::Block(&definition.block)));
                    }
                }
            }
        }
        words
    }

    fn named(&self, keyword: &str, name: &str) -> Option<&Statement> {
        let at = if matches!(keyword, "protocol" | "template") { 2 } else { 1 };
        self.statements.iter().find(|statement| {
            statement.begins(&[keyword]) && statement.words.get(at).is_some_and(|word| word == name)
        })
    }

    fn protocols(&self, kind: &str) -> impl Iterator<Item = &Statement> {
        self.statements.iter().filter(move |statement| {
            statement.begins(&["protocol", kind])
                && statement.after(kind).is_none_or(|name| !SESSIONS.contains(&name))
        })
    }

    /// A protocol's options, after those of its templates. A later one replaces an earlier one.
    fn options<'a>(&'a self, protocol: &'a Statement) -> Vec<&'a Statement> {
        let parent = |child: &&Statement| {
            child
                .after("from")
                .and_then(|name| self.named("template", name).or_else(|| self.named("protocol", name)))
        };
        let lineage: Vec<_> = std::iter::successors(Some(protocol), parent).take(DEEPEST).collect();
        lineage.into_iter().rev().flat_map(|statement| &statement.block).collect()
    }

    /// The unicast channels of a kind of protocol: its name, its neighbour's AS and their options.
    fn channels(&self, kind: &str) -> Vec<(String, Option<&str>, Vec<&Statement>)> {
        let mut channels = Vec::new();
        for protocol in self.protocols(kind) {
            let name = protocol.after(kind).filter(|name| *name != "from").unwrap_or(kind);
            let options = self.options(protocol);
            let asn = options
                .iter()
                .rev()
                .filter(|option| option.begins(&["neighbor"]))
                .find_map(|option| option.after("as"));
            for family in ["ipv4", "ipv6"] {
                let mut parts = options.iter().filter(|option| option.words == [family]).peekable();
                if parts.peek().is_some() {
                    channels.push((name.to_string(), asn, parts.flat_map(|part| &part.block).collect()));
                }
            }
        }
        channels
    }
}

/// A channel's `import` or `export` rule.
fn rule<'a>(channel: &[&'a Statement], direction: &str) -> Option<&'a Statement> {
    let is_rule = |option: &&Statement| {
        ["all", "none", "filter", "where", "in"].iter().any(|kind| option.begins(&[direction, kind]))
    };
    channel.iter().copied().rfind(is_rule)
}

fn is_on(options: &[&Statement], words: &[&str]) -> bool {
    let setting = options.iter().rfind(|option| option.begins(words));
    setting.is_some_and(|option| {
        !matches!(option.words.get(words.len()).map(String::as_str), Some("off" | "no" | "0"))
    })
}

fn is_on_master(channel: &[&Statement]) -> bool {
    let table = channel.iter().rfind(|option| option.begins(&["table"]));
    table.is_none_or(|option| matches!(option.after("table"), Some("master4" | "master6")))
}

#[cfg(test)]
mod tests {
    use super::*;

    const OPERATOR: &str = r#"
        function outbound(int asn) int unused; { rw_export(asn); if net.len > 24 then reject; }
        filter inbound { rw_import(64496); accept; } # rw_export in a comment counts for nothing
        template bgp upstream { local as 64500; ipv4 { import table; import keep filtered on; import filter inbound; }; }
        protocol bgp one from upstream { neighbor 192.0.2.1 as 64496; ipv4 { export filter { outbound(64496); accept; }; }; }
        protocol bgp quiet { neighbor 192.0.2.2 as 64497; ipv6 { import none; export none; }; }
        protocol kernel { ipv4 { export filter { rw_kernel(); accept; }; }; }
    "#;

    fn config(operator: &str) -> Config {
        Config {
            generated_in: Some("/".into()),
            ..Config::of(&format!("{}{operator}", include_str!("hook.conf")))
        }
    }

    #[test]
    fn calls_are_found_through_templates_filters_and_functions() {
        config(OPERATOR).verify().unwrap();
        assert_eq!(config(OPERATOR).password().unwrap(), "@PASSWORD@");
        assert!(config(OPERATOR).warnings().is_empty());
    }

    #[test]
    fn any_way_round_the_hook_is_a_fault() {
        for (good, bad, cause) in [
            ("rw_export(asn);", "/* rw_export(asn); */", "export filter of the protocol one"),
            ("rw_export(asn);", "print \"rw_export\";", "export filter of the protocol one"),
            ("{ outbound(", "{ if net.len < 9 then accept; outbound(", "export filter of the protocol one"),
            ("export none", "export all", "export filter of the protocol quiet"),
            ("import none;", "", "import filter of the protocol quiet"),
            ("rw_import(64496)", "rw_import(64499)", "its neighbour is AS64496"),
            ("filtered on", "filtered off", "`import keep filtered on`"),
            ("import table;", "", "`import table on`"),
            ("rw_kernel();", "", "rw_kernel()"),
        ] {
            let fault = config(&OPERATOR.replace(good, bad)).verify().unwrap_err().to_string();
            assert!(fault.contains(cause), "{fault}");
        }
    }

    #[test]
    fn an_export_filter_that_tests_the_source_draws_a_warning() {
        let warnings = config(&OPERATOR.replace("net.len > 24", "proto = \"two\"")).warnings();
        assert!(matches!(&warnings[..], [warning] if warning.contains("of one tests `proto`")));
    }
}
