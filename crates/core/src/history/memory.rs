//! Since when each prefix has had each origin, and each origin has been reached by each last link.
//!
//! Each router has a memory of its own. Its task then needs no lock, and a link that one router has seen
//! says little about another's neighbours.

use super::shelf::{Shelf, Value};
use crate::{AsPath, Asn, Claim, Family, Hop, Prefix};

const HOUR: u32 = 3600;
const DAY: u32 = 24 * HOUR;
/// An absence of up to this long is a flap, and the entry goes on ageing.
const FLAP: u32 = HOUR;
/// What has stood is remembered for this long after it has gone.
const KEPT: u32 = 30 * DAY;
/// Past this many bytes, entries that have gone are forgotten early. Those of routes that the router
/// has are never forgotten, and its prefix limits bound them.
const BUDGET: usize = 36_000_000;
/// The room that such a purge leaves, so that it is rare.
const HEADROOM: usize = 2_000_000;

/// How an entry came, which decides whether it counts before it has stood. The numbers are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum State {
    /// It has yet to be graded.
    Fresh = 0,
    /// Nothing spoke against it.
    Plain = 1,
    /// It was there before there was anything to compare it with.
    Given = 2,
    /// It came in a neighbour's first table. It says nothing about a protected prefix.
    Quiet = 3,
    /// A rejected route that was tied to the holder.
    Tied = 4,
    Doubted = 5,
    /// Doubted, on a protected prefix. Time does not clear it.
    Pinned = 6,
    /// The operator has said so.
    Harmless = 7,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Presence {
    /// The number of routes that have it. It is zero until the router has listed them again.
    Here(u32),
    /// Since this time, to the minute.
    Gone(u32),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Entry {
    /// In Unix seconds. Zero stands for always.
    pub since: u32,
    pub state: State,
    presence: Presence,
}

impl Entry {
    /// The time, then three bits of state, one that is set if it has gone, and the count or the minute.
    fn pack(self) -> Value {
        let presence = match self.presence {
            Presence::Here(count) => count.min((1 << 28) - 1),
            Presence::Gone(time) => 1 << 28 | time.div_ceil(60),
        };
        (u64::from(self.since) << 32 | (self.state as u64) << 29 | u64::from(presence)).to_be_bytes()
    }

    fn unpack(value: Value) -> Entry {
        use State::*;
        let word = u64::from_be_bytes(value);
        let number = word as u32 & ((1 << 28) - 1);
        Entry {
            since: (word >> 32) as u32,
            state: [Fresh, Plain, Given, Quiet, Tied, Doubted, Pinned, Harmless][word as usize >> 29 & 7],
            presence: match word >> 28 & 1 {
                0 => Presence::Here(number),
                _ => Presence::Gone(number.saturating_mul(60)),
            },
        }
    }

    /// For how long it has stood by `now`.
    pub fn age(&self, now: u32) -> u32 {
        match self.presence {
            _ if self.since == 0 => u32::MAX,
            Presence::Here(_) => now.saturating_sub(self.since),
            Presence::Gone(time) => time.min(now).saturating_sub(self.since),
        }
    }

    fn absence(&self, now: u32) -> Option<u32> {
        if let Presence::Gone(time) = self.presence { Some(now.saturating_sub(time)) } else { None }
    }

    /// Whether it has stood for `period`, or the operator vouches for it.
    pub fn has_stood(&self, now: u32, period: u32) -> bool {
        self.state == State::Harmless || (self.state != State::Pinned && self.age(now) >= period)
    }

    pub fn is_forgotten(&self, now: u32, period: u32) -> bool {
        self.absence(now).is_some_and(|gone| gone > if self.has_stood(now, period) { KEPT } else { FLAP })
    }
}

/// What one route shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Sighting {
    pub origin: Asn,
    /// The AS before the origin. There is none if the origin is our neighbour.
    pub upstream: Option<Asn>,
}

impl Sighting {
    /// These stand in the place of an origin: for our own AS, for an AS_SET, and for the discard of a
    /// non-routed prefix that nobody announces. All three numbers are reserved.
    pub const OWN: Asn = Asn(u32::MAX - 1);
    pub const SET: Asn = Asn(u32::MAX);
    pub const NON_ROUTED: Asn = Asn(u32::MAX - 2);

    pub fn of(path: &AsPath) -> Sighting {
        let last_two = path.hops().fold((None, None), |(_, last), hop| (last, Some(hop)));
        match last_two {
            (_, None) => Sighting { origin: Self::OWN, upstream: None },
            // A path cannot pose as one of the three.
            (_, Some(Hop::As(origin))) if origin >= Self::NON_ROUTED => {
                Sighting { origin: Self::SET, upstream: None }
            }
            (_, Some(Hop::Set(_))) => Sighting { origin: Self::SET, upstream: None },
            (None, Some(Hop::As(origin))) => Sighting { origin, upstream: None },
            (Some(Hop::As(upstream)), Some(Hop::As(origin))) => Sighting { origin, upstream: Some(upstream) },
            (Some(Hop::Set(_)), Some(Hop::As(origin))) => Sighting { origin, upstream: Some(Self::SET) },
        }
    }

    pub fn route(self, prefix: Prefix) -> Key {
        Key::Route(prefix, self.origin)
    }

    pub fn claim(self, prefix: Prefix) -> Claim {
        Claim { prefix, origin: self.origin, upstream: self.upstream }
    }

    pub fn link(self) -> Option<Key> {
        Some(Key::Link(self.upstream?, self.origin))
    }

    pub fn keys(self, prefix: Prefix) -> impl Iterator<Item = Key> {
        [self.route(prefix)].into_iter().chain(self.link())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Key {
    Route(Prefix, Asn),
    /// An AS, and the origin behind it.
    Link(Asn, Asn),
}

/// The widths of the keys of IPv4 routes, IPv6 routes and links.
const WIDTHS: [usize; 3] = [9, 21, 8];

impl Key {
    /// Its shelf, and bytes that sort as prefixes do: the address, the length and the origin.
    fn encode(self) -> (usize, [u8; 21]) {
        let mut bytes = [0; 21];
        let (shelf, origin) = match self {
            Key::Route(prefix, origin) => {
                let shelf = prefix.family() as usize;
                bytes[..16].copy_from_slice(&prefix.bits().to_be_bytes());
                bytes[WIDTHS[shelf] - 5] = prefix.length();
                (shelf, origin)
            }
            Key::Link(upstream, origin) => {
                bytes[..4].copy_from_slice(&upstream.0.to_be_bytes());
                (2, origin)
            }
        };
        bytes[WIDTHS[shelf] - 4..WIDTHS[shelf]].copy_from_slice(&origin.0.to_be_bytes());
        (shelf, bytes)
    }
}

/// A prefix with an origin.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Remembered {
    pub prefix: Prefix,
    pub origin: Asn,
    pub entry: Entry,
}

impl Remembered {
    fn decode((key, value): (&[u8], Value)) -> Option<Remembered> {
        let (rest, origin) = key.split_last_chunk()?;
        let (length, address) = rest.split_last()?;
        let address = match <[u8; 4]>::try_from(address) {
            Ok(v4) => v4.into(),
            Err(_) => <[u8; 16]>::try_from(address).ok()?.into(),
        };
        let prefix = Prefix::truncating(address, (*length).into()).ok()?;
        Some(Remembered { prefix, origin: Asn(u32::from_be_bytes(*origin)), entry: Entry::unpack(value) })
    }
}

#[derive(Debug, thiserror::Error)]
#[error("it is damaged: {0}")]
pub struct MemoryError(&'static str);

/// What one router has had. A clone costs little, and shares the entries.
#[derive(Clone, Debug)]
pub struct Memory {
    shelves: [Shelf; 3],
    /// In Unix seconds. While it is zero, whatever is entered has always stood.
    now: u32,
    /// No route of another AS is older than this.
    oldest: u32,
    /// The size at which the next purge is due.
    limit: usize,
    revision: u64,
}

impl Default for Memory {
    fn default() -> Self {
        Memory { shelves: WIDTHS.map(Shelf::new), now: 0, oldest: u32::MAX, limit: BUDGET, revision: 0 }
    }
}

impl Memory {
    pub fn now(&self) -> u32 {
        self.now
    }

    /// Its time never goes back.
    pub fn set_time(&mut self, now: u32) {
        self.now = self.now.max(now);
    }

    /// It grows with each change that is worth saving.
    pub fn revision(&self) -> u64 {
        self.revision
    }

    /// The number of prefixes with their origins, and of links.
    pub fn counts(&self) -> (usize, usize) {
        (self.shelves[0].count() + self.shelves[1].count(), self.shelves[2].count())
    }

    pub fn heap_size(&self) -> usize {
        self.shelves.iter().map(Shelf::heap_size).sum()
    }

    fn size(&self) -> usize {
        self.shelves.iter().map(|shelf| shelf.count() * shelf.width()).sum()
    }

    /// Enters a route as one that has always stood.
    pub fn presume(&mut self, prefix: Prefix, path: &AsPath) {
        for key in Sighting::of(path).keys(prefix) {
            self.enter(key, State::Given, DAY);
            self.edit(key, |entry| entry.since = 0);
        }
    }

    /// Whether the router has a route for the prefix from that origin.
    pub fn has(&self, prefix: Prefix, origin: Option<Asn>) -> bool {
        let entry = self.get(Key::Route(prefix, origin.unwrap_or(Sighting::SET)));
        entry.is_some_and(|entry| matches!(entry.presence, Presence::Here(1..)))
    }

    pub(crate) fn has_learned_before(&self, time: u32) -> bool {
        self.oldest < time
    }

    pub(crate) fn get(&self, key: Key) -> Option<Entry> {
        let (shelf, bytes) = key.encode();
        self.shelves[shelf].get(&bytes[..WIDTHS[shelf]]).map(Entry::unpack)
    }

    fn update(&mut self, key: Key, change: impl FnOnce(Option<Entry>) -> Option<Entry>) {
        let (shelf, bytes) = key.encode();
        self.shelves[shelf].update(&bytes[..WIDTHS[shelf]], |old| {
            let old = old.map(Entry::unpack);
            let new = change(old)?;
            let gist = |entry: Entry| (entry.since, entry.state, entry.absence(0));
            self.revision += u64::from(old.map(gist) != Some(gist(new)));
            if !matches!(key, Key::Route(_, Sighting::OWN)) {
                self.oldest = self.oldest.min(new.since);
            }
            Some(new.pack())
        });
    }

    pub(crate) fn edit(&mut self, key: Key, change: impl FnOnce(&mut Entry)) {
        self.update(key, |mut entry| {
            change(entry.as_mut()?);
            entry
        });
    }

    /// Counts one more route with this key, and returns its entry. A new entry gets `state`.
    pub(crate) fn enter(&mut self, key: Key, state: State, period: u32) -> Entry {
        if self.size() > self.limit {
            self.purge(period);
        }
        let now = self.now;
        let mut entered = Entry { since: now, state, presence: Presence::Here(1) };
        self.update(key, |old| {
            if let Some(old) = old.filter(|old| !old.is_forgotten(now, period)) {
                let count = if let Presence::Here(count) = old.presence { count } else { 0 };
                entered = Entry { presence: Presence::Here(count + 1), ..old };
            }
            Some(entered)
        });
        entered
    }

    pub(crate) fn leave(&mut self, key: Key) {
        let gone = Presence::Gone(self.now);
        self.edit(key, |entry| match entry.presence {
            Presence::Here(count @ 2..) => entry.presence = Presence::Here(count - 1),
            Presence::Here(_) => entry.presence = gone,
            Presence::Gone(_) => {}
        });
    }

    fn rewrite(&mut self, change: impl Fn(Entry) -> Option<Entry>) {
        for shelf in &mut self.shelves {
            shelf.rewrite(|value| change(Entry::unpack(value)).map(Entry::pack));
        }
        self.revision += 1;
    }

    /// For a new connection, on which the router lists its routes again.
    pub(crate) fn reset_counts(&mut self) {
        self.rewrite(|entry| match entry.presence {
            Presence::Here(_) => Some(Entry { presence: Presence::Here(0), ..entry }),
            Presence::Gone(_) => Some(entry),
        });
    }

    /// Forgets what has been gone for long. What the router has not listed again went at `unlisted`.
    pub(crate) fn sweep(&mut self, period: u32, unlisted: u32) {
        let now = self.now;
        self.rewrite(|mut entry| {
            if entry.presence == Presence::Here(0) {
                entry.presence = Presence::Gone(unlisted);
            }
            Some(entry).filter(|entry| !entry.is_forgotten(now, period))
        });
    }

    /// What never stood goes first, so that a flood pushes out nothing that has.
    fn purge(&mut self, period: u32) {
        let now = self.now;
        for longest in [KEPT, 7 * DAY, DAY, 0] {
            if self.size() > BUDGET - HEADROOM {
                self.rewrite(|entry| {
                    let stays = |gone| gone < longest && entry.has_stood(now, period);
                    entry.absence(now).is_none_or(stays).then_some(entry)
                });
            }
        }
        self.limit = BUDGET.max(self.size() + HEADROOM);
    }

    /// The entries of `prefix` and of all that sorts before it, nearest first.
    pub(crate) fn down_from(&self, prefix: Prefix) -> impl Iterator<Item = Remembered> {
        let (shelf, key) = Key::Route(prefix, Asn(u32::MAX)).encode();
        self.shelves[shelf].down_from(&key[..WIDTHS[shelf]]).filter_map(Remembered::decode)
    }

    /// Of the `most` entries on each side of `prefix` that are at or under `within`, those that `wanted`
    /// passes. Most fail it, and their prefixes are never decoded. `within` holds `prefix`, and is no default.
    pub(crate) fn around(
        &self,
        prefix: Prefix,
        within: Prefix,
        most: usize,
        wanted: impl Fn(Asn, &Entry) -> bool,
    ) -> impl Iterator<Item = Remembered> {
        let (shelf, last) = (prefix.family() as usize, *within.subtree().end());
        let mut keys = [within, prefix, last].map(|prefix| Key::Route(prefix, Asn(u32::MAX)).encode().1);
        keys[0][WIDTHS[shelf] - 5] = within.length().saturating_sub(1);
        let (below, above) = self.shelves[shelf].around(keys.each_ref().map(|key| &key[..WIDTHS[shelf]]));
        let is_wanted = move |(key, value): &(&[u8], Value)| {
            key.last_chunk()
                .is_some_and(|origin| wanted(Asn(u32::from_be_bytes(*origin)), &Entry::unpack(*value)))
        };
        below.take(most).chain(above.take(most)).filter(is_wanted).filter_map(Remembered::decode)
    }

    /// The prefixes that have entries and are or cover `prefix`, longest first.
    pub(crate) fn holding(&self, prefix: Prefix) -> impl Iterator<Item = Prefix> {
        let mut bound = Some(prefix);
        std::iter::from_fn(move || {
            loop {
                let limit = bound?;
                let found = self.down_from(limit).next()?.prefix;
                if found.contains(limit) {
                    bound = found.parent();
                    return Some(found);
                }
                bound = Some(limit.shared_with(found));
            }
        })
    }

    /// Gives `write` the stored form: the time, and for IPv4, IPv6 and links the number of records and
    /// those records in order. Numbers take four bytes, high byte first.
    pub fn encode<E>(&self, mut write: impl FnMut(&[u8]) -> Result<(), E>) -> Result<(), E> {
        write(&self.now.to_be_bytes())?;
        for shelf in &self.shelves {
            write(&(shelf.count() as u32).to_be_bytes())?;
            shelf.parts().try_for_each(&mut write)?;
        }
        Ok(())
    }

    pub fn decode(mut bytes: &[u8]) -> Result<Memory, MemoryError> {
        fn number(bytes: &mut &[u8]) -> Result<u32, MemoryError> {
            let (word, rest) = bytes.split_first_chunk().ok_or(MemoryError("it is cut short"))?;
            *bytes = rest;
            Ok(u32::from_be_bytes(*word))
        }
        let mut memory = Memory { now: number(&mut bytes)?, ..Memory::default() };
        for (index, shelf) in memory.shelves.iter_mut().enumerate() {
            let length = (number(&mut bytes)? as usize).saturating_mul(shelf.width());
            let records = bytes.split_off(..length).ok_or(MemoryError("it is cut short"))?;
            let mut last: &[u8] = &[];
            for (key, value) in records.chunks_exact(shelf.width()).filter_map(<[u8]>::split_last_chunk) {
                let is_canonical =
                    |it: Remembered| Key::Route(it.prefix, it.origin).encode().1.starts_with(key);
                if key <= last
                    || (index < Family::ALL.len()
                        && !Remembered::decode((key, *value)).is_some_and(is_canonical))
                {
                    return Err(MemoryError("a record is out of order, or has no prefix"));
                }
                if !key.ends_with(&Sighting::OWN.0.to_be_bytes()) {
                    memory.oldest = memory.oldest.min(Entry::unpack(*value).since);
                }
                shelf.push(key, *value);
                last = key;
            }
        }
        memory.limit = BUDGET.max(memory.size() + HEADROOM);
        if bytes.is_empty() { Ok(memory) } else { Err(MemoryError("bytes follow its last record")) }
    }
}
