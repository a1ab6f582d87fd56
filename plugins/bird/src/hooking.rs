//! Works out the edits that hook the operator's files. `unhooking` undoes each, to the byte.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    ops::Range,
};

use anyhow::Result;
use routewarden_core::Neighbor;
use routewarden_driver::edit::{Edit, FileEdit, Site};

use crate::{
    calls::Passage,
    config::{Channel, Config, Place, Statement},
    generators::generator_advice,
    hook::{self, ADDED, TABLE_PART, WAS_ALL, WAS_BARE, WAS_WHERE},
    loading::Running,
    protocols::Protocol,
    review::wrong_argument,
    tokens::tokenize,
    watched::{Reach, Watched},
};

pub const HOOK_FILE: &str = "routewarden/hook.conf";

/// One of the hook's functions, and the rules that call it.
#[derive(Clone, Copy)]
struct Call {
    function: &'static str,
    kind: &'static str,
    direction: &'static str,
}

const CALLS: [Call; 3] = [
    Call { function: "rw_import", kind: "bgp", direction: "import" },
    Call { function: "rw_export", kind: "bgp", direction: "export" },
    Call { function: "rw_kernel", kind: "kernel", direction: "export" },
];

struct Editor<'a> {
    config: &'a Config,
    protocols: &'a [Protocol],
    entries: Vec<Neighbor>,
    reach: Reach,
    /// The sources of all the tables in the policy.
    listed: BTreeSet<String>,
    /// `None` for one that must not be edited.
    texts: Vec<Option<String>>,
    /// For each file, what takes the place of which bytes.
    splices: BTreeMap<usize, Vec<(Range<usize>, String)>>,
    /// The statements to be added to each channel, by its file and its first byte.
    additions: BTreeMap<(usize, usize), (&'a Place, BTreeSet<String>)>,
    left: Vec<String>,
}

pub fn plan(running: &Running, site: &Site<'_>, hook: &str) -> Result<Edit> {
    let (config, main) = (&running.files.config, &running.files.path);
    let present = config.hook_file();
    let path = present.cloned().unwrap_or_else(|| main.with_file_name(HOOK_FILE));
    let mut editor = Editor::new(config, &running.protocols, &site.router.neighbors);
    editor.reach = running.files.review.reach.clone();
    editor
        .listed
        .extend(site.router.siblings().flat_map(|table| config.reach(&Watched::of_table(table)).sources));
    editor.left.extend(config.unread.iter().map(|path| format!("{} cannot be read", path.display())));
    let watched = &running.files.watched;
    let (hook, part) = hook.split_at(hook.find(TABLE_PART).unwrap_or(hook.len()));
    if hook.is_empty() && present.is_none() {
        let obstacle =
            Some("this table needs the main hook: run `setup` for the router's other entries first".into());
        return Ok(Edit { obstacle, ..Edit::default() });
    }
    let included =
        config.named("protocol", &watched.sessions()[0]).and_then(|it| config.files.get(it.place.file));
    let part_path = included.cloned().unwrap_or_else(|| main.with_file_name(hook::table_file(watched)));
    let mut files = Vec::new();
    for (path, text) in [(&path, hook), (&part_path, part)] {
        let old = fs::read_to_string(path).ok();
        if path != main && !text.is_empty() && old.as_deref() != Some(text) {
            files.push(FileEdit {
                path: path.clone(),
                old,
                new: Some(text.into()),
                group: Some(running.group),
            });
        }
    }
    if let Some(advice) = generator_advice(&fs::read_to_string(main)?) {
        let is_due = present.is_none() || !running.files.review.gaps.is_empty();
        editor.left.extend(is_due.then(|| advice.replace("@HOOK@", &path.to_string_lossy())));
    } else if present.is_some() || editor.include() {
        if !part.is_empty() && included.is_none() {
            editor.include_last(&hook::table_file(watched));
        }
        CALLS.into_iter().for_each(|call| editor.add_calls(call));
        editor.add_options(site.may_reset, running.is_version_2());
    }
    let mut left = std::mem::take(&mut editor.left);
    left.dedup();
    files.extend(editor.finish());
    Ok(Edit { files, left, ..Edit::default() })
}

/// By what its first lines say of it.
fn is_generated(text: &str) -> bool {
    let head = tokenize(text).into_iter().take_while(|token| token.is_comment()).take(10);
    head.map(|comment| comment.text.to_lowercase()).any(|it| {
        ["do not edit", "generated", "managed by", "ansible managed"].iter().any(|sign| it.contains(sign))
    })
}

/// What sets a new first statement off from the brace before it, like the one that is first now.
fn spacing(rest: &str) -> &str {
    let blank = &rest[..rest.len() - rest.trim_start().len()];
    let line = blank.rfind('\n').map(|at| at - usize::from(blank[..at].ends_with('\r')));
    line.map_or(" ", |at| &blank[at..])
}

impl<'a> Editor<'a> {
    fn new(config: &'a Config, protocols: &'a [Protocol], entries: &[Neighbor]) -> Self {
        let is_once = |path| config.files.iter().filter(|other| *other == path).count() == 1;
        let read = |path| fs::read_to_string(path).ok().filter(|text| is_once(path) && !is_generated(text));
        let configured = Vec::from_iter(config.configured(protocols));
        Editor {
            config,
            protocols,
            entries: routewarden_driver::with_roles(entries, &configured),
            reach: Reach::default(),
            listed: BTreeSet::new(),
            texts: config.files.iter().map(read).collect(),
            splices: BTreeMap::new(),
            additions: BTreeMap::new(),
            left: Vec::new(),
        }
    }

    /// The text around a statement. If it cannot be edited, `what` is left to the operator.
    fn text(&mut self, place: &Place, what: &str) -> Option<String> {
        let text = self.texts[place.file].clone().filter(|_| !place.is_split);
        let why = "is generated, included twice or not UTF-8";
        let path = self.config.files[place.file].display();
        self.left.extend(text.is_none().then(|| format!("{path} {why}: {what}")));
        text
    }

    fn splice(&mut self, file: usize, bytes: Range<usize>, text: String) {
        self.splices.entry(file).or_default().push((bytes, text));
    }

    /// It goes on a line of its own, after the plain settings and tables with which the file begins.
    fn include(&mut self) -> bool {
        let line = format!("include \"{HOOK_FILE}\";");
        let Some(text) = self.text(&Place::default(), &format!("add `{line}` before any filter")) else {
            return false;
        };
        let tokens = tokenize(&text);
        let is_code = |word| ["function", "filter", "template", "protocol", "include"].contains(&word);
        let first = tokens.iter().position(|token| is_code(token.text)).unwrap_or(tokens.len());
        // Comments belong to what follows them.
        let before = tokens[..first].iter().rposition(|token| !token.is_comment()).map(|at| &tokens[at]);
        let after = before.map_or(0, |token| token.end());
        let next_line = text[after..].find('\n').map(|at| after + at + 1);
        let is_between = |at: &usize| {
            tokens.get(first).is_none_or(|token| *at <= token.start)
                && tokens.iter().all(|token| *at <= token.start || token.end() <= *at)
        };
        let at = next_line.filter(|_| before.is_some()).filter(is_between).unwrap_or(0);
        self.splice(0, at..at, format!("{line}{}", if text.contains("\r\n") { "\r\n" } else { "\n" }));
        true
    }

    /// A table's part names the table, which may be declared anywhere.
    fn include_last(&mut self, file: &str) {
        let line = format!("include \"{file}\";");
        if let Some(text) = self.text(&Place::default(), &format!("add `{line}` at its end")) {
            let end = if text.contains("\r\n") { "\r\n" } else { "\n" };
            let start = if text.ends_with('\n') { "" } else { end };
            self.splice(0, text.len()..text.len(), format!("{start}{line}{end}"));
        }
    }

    fn add_calls(&mut self, call: Call) {
        let Call { function, kind, direction } = call;
        let config = self.config;
        // Each statement that is to get the call, with the channels that pass through it.
        let mut sites = BTreeMap::<_, (&Statement, Vec<Channel>)>::new();
        let tables =
            if direction == "import" { self.reach.sources.clone() } else { self.reach.sinks.clone() };
        for channel in config.channels(kind).into_iter().filter(|it| it.is_unicast || direction != "import") {
            match config.follow(&channel, direction, function) {
                (Passage::Open, false) => {}
                _ if !tables.contains(channel.table()) => continue,
                (Passage::Open, true) => {
                    let name = &channel.protocol;
                    self.left.push(format!(
                        "make {function}() the first thing in the {direction} filter of {name}"
                    ));
                    continue;
                }
                (passage, _) => {
                    self.left.extend(wrong_argument(&channel, function, passage));
                    continue;
                }
            }
            let rule = channel.rule(direction);
            let named = rule.filter(|rule| rule.place.inside.is_none()).and_then(|rule| rule.after("filter"));
            let site =
                named.and_then(|name| config.named("filter", name)).or(rule).unwrap_or(channel.last_part);
            let key = (site.place.file, site.place.words.start);
            sites.entry(key).or_insert_with(|| (site, Vec::new())).1.push(channel);
        }
        for (site, channels) in sites.into_values() {
            if !channels.iter().any(|it| tables.contains(it.table())) {
                continue;
            }
            let names =
                Vec::from_iter(channels.iter().map(|it| &*it.protocol).collect::<BTreeSet<_>>()).join(", ");
            let what = format!("begin the {direction} filter of {names} with {function}()");
            let is_apart = |it: &Channel| !tables.contains(it.table()) && !self.listed.contains(it.table());
            if direction == "import" && channels.iter().any(is_apart) {
                self.left.push(format!(
                    "a table that is not listed has the same filter, and needs a copy: {what}"
                ));
                continue;
            }
            match self.argument(call, site, &channels) {
                Ok(argument) => self.add_call(site, &format!("{function}({argument});"), &what),
                Err(cause) => self.left.push(format!("{cause}: {what}")),
            }
        }
    }

    fn argument(&self, call: Call, site: &Statement, channels: &[Channel]) -> Result<String, &'static str> {
        let config = self.config;
        if site.begins(&["filter"]) && !config.is_only_for(site, call) {
            return Err("its filter serves another purpose too, and needs a copy");
        }
        let sessions =
            || channels.iter().flat_map(|channel| config.sessions_of(&channel.protocol, self.protocols));
        let is_interior = |channel: &Channel| config.is_interior(channel);
        let holds =
            |outer: &&Statement| outer.block.iter().flat_map(|it| &it.block).any(|it| std::ptr::eq(it, site));
        let in_template = config.statements.iter().find(holds).is_some_and(|it| it.begins(&["template"]));
        let only_as =
            channels[0].neighbor_as.filter(|asn| channels.iter().all(|it| it.neighbor_as == Some(*asn)));
        let is_customer = |session| {
            Neighbor::of(&self.entries, &session)
                .is_some_and(|entry| entry.is_customer() && !entry.default_only)
        };
        Ok(match (call.function, only_as) {
            ("rw_kernel", _) => String::new(),
            // The next user of a template or a named filter will be of another AS.
            ("rw_import", Some(asn)) if !in_template && site.begins(&["import"]) => asn.to_string(),
            ("rw_import", _) => "rw_any".into(),
            (_, Some(asn)) if !in_template || is_interior(&channels[0]) => asn.to_string(),
            _ if channels.iter().any(is_interior) => {
                return Err(
                    "the neighbours within your AS or confederation need an export filter for each AS",
                );
            }
            _ if sessions().next().is_some() && sessions().all(is_customer) => "rw_customers".into(),
            _ => "rw_any".into(),
        })
    }

    fn add_call(&mut self, site: &'a Statement, call: &str, what: &str) {
        let place = &site.place;
        let Some(text) = self.text(place, what) else { return };
        if matches!(&*site.words[0], "ipv4" | "ipv6") {
            return self.add_to_channel(place, format!("import filter {{ {call} accept; }};"));
        }
        if let Some(at) = place.inside {
            return self.splice(place.file, at..at, format!("{}{call}", spacing(&text[at..])));
        }
        let (start, end) = (place.words.start, place.words.end);
        let kind = tokenize(&text[start..end]).into_iter().find(|it| matches!(it.text, "all" | "where"));
        let Some(kind) = kind else { return self.left.push(format!("its filter cannot be found: {what}")) };
        let bytes = start + kind.start..start + kind.end();
        if kind.text == "all" {
            self.splice(place.file, bytes, format!("filter {{ {call} accept; {WAS_ALL} }}"));
        } else {
            self.splice(place.file, bytes, format!("filter {{ {call} if"));
            self.splice(place.file, end..end, format!(" then accept; reject; {WAS_WHERE} }}"));
        }
    }

    fn add_to_channel(&mut self, place: &'a Place, statement: String) {
        let key = (place.file, place.words.start);
        self.additions.entry(key).or_insert((place, BTreeSet::new())).1.insert(statement);
    }

    fn add_options(&mut self, may_reset: bool, is_version_2: bool) {
        let (config, channels) = (self.config, self.config.channels("bgp"));
        let is_up = |channel: &Channel| {
            config.running_as(&channel.protocol, self.protocols).any(|protocol| protocol.established)
        };
        let sources = self.reach.sources.clone();
        for channel in channels.iter().filter(|it| it.is_unicast && sources.contains(it.table())) {
            if config.follow(channel, "import", "rw_import").0 == Passage::Closed {
                continue;
            }
            let has_table = |channel: &Channel| config.is_on(&channel.options, &["import", "table"]);
            let mut sharers = channels.iter().filter(|other| {
                std::ptr::eq(other.last_part, channel.last_part)
                    || channel
                        .last_part
                        .block
                        .iter()
                        .any(|it| other.options.iter().any(|own| std::ptr::eq(*own, it)))
            });
            // BIRD 3 restarts a session for either option, unless it has an import table already.
            let resets = !is_version_2 && sharers.any(|other| is_up(other) && !has_table(other));
            for (option, is_wanted) in [("import keep filtered", true), ("import table", may_reset)] {
                let words = Vec::from_iter(option.split(' '));
                let what = format!("give {} `{option} on;`", channel.protocol);
                if !is_wanted || config.is_on(&channel.options, &words) {
                } else if channel.options.iter().any(|it| it.begins(&words)) {
                    self.left.push(format!("you have turned an option off: {what}"));
                } else if resets && !may_reset {
                    self.left
                        .push(format!("BIRD 3 would reset the session: {what}, or add --reset-sessions"));
                } else if self.text(&channel.last_part.place, &what).is_some() {
                    self.add_to_channel(&channel.last_part.place, format!("{option} on;"));
                }
            }
        }
    }

    fn finish(mut self) -> Vec<FileEdit> {
        for (place, statements) in std::mem::take(&mut self.additions).into_values() {
            let text = self.texts[place.file].as_deref().unwrap_or_default();
            let gap = place.inside.map_or(" ", |at| spacing(&text[at..]));
            let added =
                String::from_iter(statements.iter().map(|statement| format!("{gap}{statement} {ADDED}")));
            match place.inside {
                Some(at) => self.splice(place.file, at..at, added),
                None => self.splice(
                    place.file,
                    place.words.end..place.words.end,
                    format!(" {{{added} {WAS_BARE} }}"),
                ),
            }
        }
        let edit = |(file, mut splices): (usize, Vec<(Range<usize>, String)>)| {
            let old = self.texts[file].as_ref()?;
            let mut new = old.clone();
            splices.sort_by_key(|(bytes, _)| bytes.start);
            splices.into_iter().rev().for_each(|(bytes, text)| new.replace_range(bytes, &text));
            FileEdit::of(&self.config.files[file], old, new)
        };
        self.splices.into_iter().filter_map(edit).collect()
    }
}

impl Config {
    /// Whether every rule that names a filter is one that `call` belongs in.
    fn is_only_for(&self, filter: &Statement, call: Call) -> bool {
        let names_it = |rule: &Statement| rule.after("filter") == filter.after("filter");
        self.statements.iter().filter(|it| it.begins(&["protocol"]) || it.begins(&["template"])).all(
            |protocol| {
                let is_kind = protocol.words.get(1).is_some_and(|kind| kind == call.kind);
                protocol.block.iter().all(|channel| {
                    let is_plain = matches!(&channel.words[..], [word] if word == "ipv4" || word == "ipv6");
                    let fits = |rule: &Statement| {
                        is_kind && rule.begins(&[call.direction]) && (is_plain || call.direction == "export")
                    };
                    !names_it(channel) && channel.block.iter().all(|rule| !names_it(rule) || fits(rule))
                })
            },
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::unhooking::without_hook;

    /// Returns the hooked text, and what was left.
    fn hook(text: &str) -> (String, Vec<String>) {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("bird.conf");
        fs::write(&path, text).unwrap();
        let config = Config::read(&path).unwrap();
        let mut editor = Editor::new(&config, &[], &[]);
        if editor.include() {
            CALLS.into_iter().for_each(|call| editor.add_calls(call));
            editor.add_options(false, true);
        }
        let left = std::mem::take(&mut editor.left);
        (editor.finish().pop().and_then(|edit| edit.new).unwrap_or(text.into()), left)
    }

    const VARIED: &str = "# Ours.\nrouter id 192.0.2.1; /* the\nloopback */\n\n# Tests\n\
        filter up_in\nint n;\n{ # first\n\taccept;\n}\n\
        protocol kernel {ipv4{export all;};}\n\
        template bgp t { local as 1; ipv4 {\n    import filter up_in;\n    export where net ~ [ 10.0.0.0/8{8,24} ] # own\n ;\n  }; }\n\
        protocol bgp a from t { neighbor 192.0.2.2 as 2; }\n\
        protocol bgp b from t { neighbor 192.0.2.3 as 3; ipv4 { export filter {\n\n      accept; }; }; }\n\
        protocol bgp 'c-1' { local as 1; neighbor 192.0.2.4 internal; ipv4; ipv6 {export all;}; }";

    #[test]
    fn every_form_of_rule_is_hooked_once_and_comes_back_to_the_byte() {
        for text in [VARIED.to_string(), VARIED.replace('\n', "\r\n")] {
            let (hooked, left) = hook(&text);
            assert_eq!(left, [""; 0]);
            let include = format!("include \"{HOOK_FILE}\";");
            let whole = Config::of(&hooked.replace(&include, include_str!("hook.conf")));
            let review = whole.review();
            assert_eq!(
                (review.gaps, review.ways_round, review.bare_kernel),
                (vec![], vec![], None),
                "{hooked}"
            );
            assert_eq!(without_hook(&hooked, |name| name == HOOK_FILE), text, "{hooked}");
        }
    }

    #[test]
    fn what_cannot_be_edited_safely_is_listed() {
        for (good, bad, cause) in [
            ("# Ours.", "# Ansible managed", "is generated"),
            ("ipv6 {export all;}", "ipv6 {export filter up_in;}", "serves another purpose"),
            (
                "192.0.2.3 as 3; ipv4 { export filter",
                "192.0.2.3 as 1; ipv6 { export filter",
                "within your AS",
            ),
            (
                "import filter up_in;",
                "import filter up_in; import keep filtered off;",
                "turned an option off",
            ),
        ] {
            let (_, left) = hook(&VARIED.replace(good, bad));
            assert!(left.iter().any(|it| it.contains(cause)), "{bad}: {left:?}");
        }
    }
}
