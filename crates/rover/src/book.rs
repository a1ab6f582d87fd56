//! Which prefix to ask about next. No I/O and no clock.
//!
//! The caller goes round the routers' prefixes, again and again. A full table takes hours at any
//! polite rate, so three queues take turns: new prefixes, those with signed answers, and the rest.

use std::collections::{BTreeMap, VecDeque};

use routewarden_core::Prefix;

use crate::{Answer, Memory};

/// What finds no room is queued again in a later round.
const QUEUE_LENGTH: usize = 10_000;
/// In seconds. The wait after a failure doubles up to the second.
const RETRY: (u32, u32) = (2, 300);

#[derive(Default)]
pub struct Book {
    pub memory: Memory,
    entries: BTreeMap<Prefix, Entry>,
    queues: [VecDeque<Prefix>; 3],
    turn: usize,
    round: bool,
    /// The hour in which old memories were last dropped.
    tidied: i64,
}

struct Entry {
    /// In Unix seconds.
    due: u32,
    failures: u8,
    /// It is in a queue, or being asked about.
    busy: bool,
    /// The round in which it was last seen.
    round: bool,
}

impl Book {
    pub fn new(memory: Memory) -> Self {
        Book { memory, ..Book::default() }
    }

    /// Notes that a router has a prefix. It is `covered` if a VRP decides, and its answer can wait.
    pub fn see(&mut self, prefix: Prefix, covered: bool, now: i64) {
        let mut is_new = false;
        let entry = self.entries.entry(prefix).or_insert_with(|| {
            is_new = true;
            Entry { due: 0, failures: 0, busy: false, round: self.round }
        });
        entry.round = self.round;
        if entry.busy || now < entry.due.into() {
            return;
        }
        if is_new && !covered {
            // The latest goes first, since it may be a hijack.
            entry.busy = true;
            self.queues[0].push_front(prefix);
            for waiting in self.queues[0].split_off(self.queues[0].len().min(QUEUE_LENGTH)) {
                self.entries.entry(waiting).and_modify(|entry| entry.busy = false);
            }
            return;
        }
        let queue = &mut self.queues[if self.memory.knows(prefix) { 1 } else { 2 }];
        if queue.len() < QUEUE_LENGTH {
            entry.busy = true;
            queue.push_back(prefix);
        }
    }

    /// Drops the prefixes that were not seen since the last call.
    pub fn end_round(&mut self, now: i64) {
        for (prefix, _) in self.entries.extract_if(.., |_, entry| entry.round != self.round && !entry.busy) {
            self.memory.set_aside(prefix);
        }
        if self.tidied != now / 3600 {
            self.tidied = now / 3600;
            self.memory.forget_old(now);
        }
        self.round = !self.round;
    }

    /// Its outcome must be given to [`Book::note`].
    pub fn next_due(&mut self) -> Option<Prefix> {
        (0..self.queues.len()).find_map(|_| {
            self.turn = (self.turn + 1) % self.queues.len();
            self.queues[self.turn].pop_front()
        })
    }

    /// Takes an answer, or the cause of a failure.
    pub fn note(&mut self, prefix: Prefix, outcome: Result<Answer, String>, now: i64) {
        if let Some(entry) = self.entries.get_mut(&prefix) {
            let retry = now + i64::from((RETRY.0 << entry.failures).min(RETRY.1));
            entry.due = outcome.as_ref().map_or(retry, |answer| answer.due).try_into().unwrap_or(u32::MAX);
            (entry.failures, entry.busy) =
                (if outcome.is_ok() { 0 } else { 8.min(entry.failures + 1) }, false);
        }
        self.memory.note(prefix, outcome, now);
    }

    /// Accepts what has gone missing within a prefix, and asks again. Returns how many concerns that ends.
    pub fn release(&mut self, within: Prefix) -> usize {
        self.entries.range_mut(within.subtree()).for_each(|(_, entry)| entry.due = 0);
        self.memory.release(within)
    }
}

#[cfg(test)]
mod tests {
    use routewarden_core::{Asn, Listed};

    use super::*;
    use crate::Concern;

    fn prefix(text: &str) -> Prefix {
        text.parse().unwrap()
    }

    fn answer(zone: &str, origins: Option<&[u32]>) -> Result<Answer, String> {
        let origins = origins.map(|all| all.iter().copied().map(Asn).collect());
        Ok(Answer { zone: zone.parse().ok(), origins, due: 60, expires: 1000 })
    }

    fn verdict(book: &Book, of: &str, now: i64) -> Listed {
        book.memory.table(now).validate(prefix(of), Some(Asn(1)))
    }

    #[test]
    fn a_prefix_is_asked_about_once_in_its_ttl_and_sooner_after_a_failure() {
        let (mut book, one) = (Book::default(), prefix("8.0.0.0/8"));
        let mut asked = Vec::new();
        for now in 0..70 {
            book.see(one, false, now);
            book.see(one, false, now);
            while let Some(prefix) = book.next_due() {
                asked.push(now);
                book.note(
                    prefix,
                    if now == 0 { answer("8.in-addr.arpa", None) } else { Err("down".into()) },
                    now,
                );
            }
            book.end_round(now);
        }
        assert_eq!(asked, [0, 60, 62, 66]);
    }

    #[test]
    fn a_new_prefix_passes_a_backlog_and_the_backlog_is_bounded() {
        let mut book = Book::default();
        let all = || (0..30_000_u32).map(|number| Prefix::host(number.to_be_bytes().into()));
        for _ in 0..2 {
            all().for_each(|each| book.see(each, false, 0));
        }
        book.see(prefix("8.0.0.0/9"), false, 0);
        let order: Vec<_> = std::iter::from_fn(|| book.next_due()).collect();
        assert!(order[..2].contains(&prefix("8.0.0.0/9")));
        assert_eq!(order.len(), 2 * QUEUE_LENGTH);
    }

    #[test]
    fn a_failure_gives_unknown_unless_the_answer_is_kept_until_it_expires() {
        let mut book = Book::default();
        book.note(prefix("8.0.0.0/9"), answer("8.in-addr.arpa", Some(&[])), 0);
        book.note(prefix("8.0.0.0/9"), Err("forged".into()), 60);
        book.note(prefix("9.0.0.0/9"), Err("never signed".into()), 60);
        assert_eq!(verdict(&book, "8.0.0.0/9", 60), Listed::Unknown);
        let expected = Concern::Unknown { prefix: prefix("8.0.0.0/9"), cause: "forged", kept_until: None };
        assert_eq!(Vec::from_iter(book.memory.concerns(60)), [expected]);
        book.memory.keeps_signed = true;
        assert_eq!(
            [1000, 1001].map(|now| verdict(&book, "8.0.0.0/9", now)),
            [Listed::Invalid, Listed::Unknown]
        );
        book.note(prefix("8.0.0.0/9"), answer("8.in-addr.arpa", None), 70);
        book.note(prefix("8.0.0.0/9"), Err("down".into()), 80);
        assert_eq!(verdict(&book, "8.0.0.0/9", 80), Listed::Unknown);
    }

    #[test]
    fn an_ancestor_is_not_believed_until_the_loss_of_a_delegation_is_released() {
        let (mut book, metro) = (Book::default(), prefix("8.34.114.0/24"));
        book.note(metro, answer("114.34.8.in-addr.arpa", None), 0);
        book.note(metro, answer("8.in-addr.arpa", Some(&[])), 60);
        assert_eq!(verdict(&book, "8.34.114.0/24", 60), Listed::Unknown);
        assert!(matches!(Vec::from_iter(book.memory.concerns(60))[..], [Concern::DelegationGone { .. }]));
        assert_eq!([prefix("9.0.0.0/8"), metro].map(|within| book.release(within)), [0, 1]);
        book.note(metro, answer("8.in-addr.arpa", Some(&[])), 70);
        assert_eq!(verdict(&book, "8.34.114.0/24", 70), Listed::Invalid);
    }
}
