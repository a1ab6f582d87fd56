//! Follows a packet from every AS, by longest match.

use routewarden_core::Prefix;

use super::{
    graph::Node,
    network::{Network, Next},
};

/// Where a packet ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Victim,
    Attacker,
    Dropped,
    Looped,
}

impl Network<'_> {
    /// The fate of each node's packet to the probe.
    pub fn fates(&self, victim: Option<Node>, attacker: Option<Node>) -> Vec<Fate> {
        let probe = Prefix::host(self.setup.probe);
        let matching: Vec<usize> =
            (0..self.prefixes.len()).rev().filter(|prefix| self.prefixes[*prefix].contains(probe)).collect();
        let mut fates = vec![None; self.setup.graph.nodes().len()];
        for (node, fate) in [(victim, Fate::Victim), (attacker, Fate::Attacker)] {
            node.inspect(|node| fates[*node as usize] = Some(fate));
        }
        let mut walked = Vec::new();
        for mut at in self.setup.graph.nodes() {
            let fate = loop {
                if let Some(known) = fates[at as usize] {
                    break known;
                }
                // It stays so if the walk comes here again.
                fates[at as usize] = Some(Fate::Looped);
                walked.push(at);
                match matching
                    .iter()
                    .map(|prefix| self.next[self.slot(at, *prefix)])
                    .find(|next| *next != Next::Shorter)
                {
                    Some(Next::As(next)) => at = next,
                    _ => break Fate::Dropped,
                }
            };
            walked.drain(..).for_each(|node| fates[node as usize] = Some(fate));
        }
        fates.into_iter().flatten().collect()
    }
}
