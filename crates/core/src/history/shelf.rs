//! A sorted map of fixed-width byte strings, with next to no room to spare.
//!
//! A B-tree would take twice the bytes. Clones share the chunks, so one can be written to disk while
//! the other changes.

use std::sync::Arc;

pub(super) type Value = [u8; 8];
type Record<'a> = (&'a [u8], Value);
/// A chunk, and an offset in it.
type Place = (usize, usize);

const MOST_IN_CHUNK: usize = 256;
/// A chunk grows by this many records at a time.
const GROWTH: usize = 8;

#[derive(Clone, Debug)]
pub(super) struct Shelf {
    key_width: usize,
    /// Each holds at least one record: a key, then its value.
    chunks: Vec<Arc<Vec<u8>>>,
    /// The first key of each chunk, side by side.
    heads: Vec<u8>,
    count: usize,
}

/// How many of the `width`-byte records in `bytes` have a key of at most `key`.
fn count_up_to(bytes: &[u8], width: usize, key: &[u8]) -> usize {
    let (mut low, mut high, start) = (0, bytes.len() / width, leading(key));
    while low < high {
        let middle = (low + high) / 2;
        let other = &bytes[middle * width..][..key.len()];
        let order = leading(other).cmp(&start).then_with(|| other.cmp(key));
        if order.is_le() { low = middle + 1 } else { high = middle }
    }
    low
}

/// Decides most comparisons, with no call of `memcmp`.
fn leading(key: &[u8]) -> u64 {
    key.first_chunk().map_or(0, |bytes| u64::from_be_bytes(*bytes))
}

fn split(record: &[u8]) -> Record<'_> {
    record.split_last_chunk().map_or((record, Value::default()), |(key, value)| (key, *value))
}

impl Shelf {
    pub fn new(key_width: usize) -> Self {
        Shelf { key_width, chunks: Vec::new(), heads: Vec::new(), count: 0 }
    }

    pub fn width(&self) -> usize {
        self.key_width + size_of::<Value>()
    }

    pub fn count(&self) -> usize {
        self.count
    }

    /// The chunk that `key` belongs in, and the offset there just after it.
    fn place(&self, key: &[u8]) -> Place {
        let chunk = count_up_to(&self.heads, self.key_width, key).saturating_sub(1);
        let records = self.chunks.get(chunk).map_or(0, |bytes| count_up_to(bytes, self.width(), key));
        (chunk, records * self.width())
    }

    fn value_before(&self, (chunk, end): Place, key: &[u8]) -> Option<Value> {
        let (found, value) = split(&self.chunks.get(chunk)?[end.checked_sub(self.width())?..end]);
        (found == key).then_some(value)
    }

    pub fn get(&self, key: &[u8]) -> Option<Value> {
        self.value_before(self.place(key), key)
    }

    /// Stores what `change` makes of the value. With `None`, nothing changes.
    pub fn update(&mut self, key: &[u8], change: impl FnOnce(Option<Value>) -> Option<Value>) {
        let ((chunk, end), width) = (self.place(key), self.width());
        let old = self.value_before((chunk, end), key);
        let Some(new) = change(old).filter(|new| Some(*new) != old) else { return };
        if old.is_some() {
            return Arc::make_mut(&mut self.chunks[chunk])[end - new.len()..end].copy_from_slice(&new);
        }
        if self.chunks.is_empty() {
            self.chunks.push(Arc::default());
            self.heads.extend(key);
        }
        let bytes = Arc::make_mut(&mut self.chunks[chunk]);
        if bytes.len() + width > bytes.capacity() {
            bytes.reserve_exact(GROWTH * width);
        }
        bytes.extend(key.iter().chain(&new));
        bytes[end..].rotate_right(width);
        self.heads[chunk * key.len()..][..key.len()].copy_from_slice(&bytes[..key.len()]);
        self.count += 1;
        if bytes.len() > MOST_IN_CHUNK * width {
            let upper = bytes.split_off(MOST_IN_CHUNK / 2 * width);
            bytes.shrink_to_fit();
            let at = (chunk + 1) * key.len();
            self.heads.splice(at..at, upper[..key.len()].iter().copied());
            self.chunks.insert(chunk + 1, Arc::new(upper));
        }
    }

    /// The records with a key of at most `key`, from the greatest down.
    pub fn down_from(&self, key: &[u8]) -> impl Iterator<Item = Record<'_>> + use<'_> {
        let ((chunk, end), width) = (self.place(key), self.width());
        let first = self.chunks.get(chunk).map(|bytes| &bytes[..end]);
        let parts = first.into_iter().chain(self.chunks[..chunk].iter().rev().map(|bytes| &bytes[..]));
        parts.flat_map(move |bytes| bytes.rchunks_exact(width)).map(split)
    }

    /// The records with a key above `low` and of at most `high`, in two parts: from `middle` down, and
    /// after it up.
    pub fn around(
        &self,
        [low, middle, high]: [&[u8]; 3],
    ) -> (impl Iterator<Item = Record<'_>> + use<'_>, impl Iterator<Item = Record<'_>> + use<'_>) {
        let ([low, middle, high], width) = ([low, middle, high].map(|key| self.place(key)), self.width());
        let parts = |(first, start): Place, (last, end): Place| {
            let chunks = self.chunks.get(first..=last).unwrap_or_default().iter().enumerate();
            chunks.map(move |(number, bytes)| {
                &bytes[if number == 0 { start } else { 0 }..if first + number == last {
                    end
                } else {
                    bytes.len()
                }]
            })
        };
        (
            parts(low, middle).rev().flat_map(move |bytes| bytes.rchunks_exact(width)).map(split),
            parts(middle, high).flat_map(move |bytes| bytes.chunks_exact(width)).map(split),
        )
    }

    /// Adds a record whose key is greater than any other.
    pub fn push(&mut self, key: &[u8], value: Value) {
        let full = MOST_IN_CHUNK * self.width();
        if self.chunks.last().is_none_or(|last| last.len() >= full) {
            self.chunks.push(Arc::new(Vec::with_capacity(full)));
            self.heads.extend(key);
        }
        if let Some(last) = self.chunks.last_mut() {
            Arc::make_mut(last).extend(key.iter().chain(&value));
        }
        self.count += 1;
    }

    /// Replaces each value, or drops its record. Old chunks are freed as the new ones fill.
    pub fn rewrite(&mut self, mut change: impl FnMut(Value) -> Option<Value>) {
        let old = std::mem::replace(self, Shelf::new(self.key_width));
        for chunk in old.chunks {
            for (key, value) in chunk.chunks_exact(self.width()).map(split) {
                change(value).inspect(|value| self.push(key, *value));
            }
        }
    }

    /// All records in order, in runs.
    pub fn parts(&self) -> impl Iterator<Item = &[u8]> {
        self.chunks.iter().map(|bytes| &bytes[..])
    }

    /// The bytes that it takes from the allocator.
    pub fn heap_size(&self) -> usize {
        const PER_CHUNK: usize = 80;
        self.heads.capacity() + self.chunks.iter().map(|bytes| bytes.capacity() + PER_CHUNK).sum::<usize>()
    }
}

#[test]
fn it_agrees_with_a_btree() {
    let (mut random, mut shelf) = (fastrand::Rng::with_seed(1), Shelf::new(9));
    let mut model = std::collections::BTreeMap::<[u8; 9], Value>::new();
    let key_of = |number: u16| [0, 0, 0, 0, 0, 0, 0, (number >> 8) as u8, number as u8];
    for round in 0..20_000 {
        let (number, reach) = (random.u16(1000..10_000), if round % 50 == 0 { 1000 } else { 5 });
        let (key, value) = (key_of(number), random.u64(..).to_be_bytes());
        assert_eq!(shelf.get(&key), model.get(&key).copied());
        let pair = |(key, value): (&[u8; 9], &Value)| (key.to_vec(), *value);
        let owned = |(key, value): (&[u8], Value)| (key.to_vec(), value);
        assert!(shelf.down_from(&key).map(owned).take(3).eq(model.range(..=key).rev().map(pair).take(3)));
        let (low, high) = (number - random.u16(1..reach), number + random.u16(1..reach));
        let (below, above) = shelf.around([&key_of(low), &key, &key_of(high)]);
        assert!(below.map(owned).eq(model.range(key_of(low + 1)..=key).rev().map(pair)));
        assert!(above.map(owned).eq(model.range(key_of(number + 1)..=key_of(high)).map(pair)));
        shelf.update(&key, |_| Some(value));
        model.insert(key, value);
        if round % 5000 == 4000 {
            shelf.rewrite(|value| Some(value).filter(|_| value[0] > 100));
            model.retain(|_, value| value[0] > 100);
        }
        assert_eq!(shelf.count(), model.len());
    }
}
