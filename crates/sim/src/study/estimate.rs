//! From the counts of many trials to a mean with its 95% confidence interval.

use serde::Serialize;

use crate::simulator::Fate;

/// The ASes of one group in one run.
#[derive(Clone, Copy, Default)]
pub struct Counts {
    pub ases: u32,
    pub hijacked: u32,
    pub hidden: u32,
    pub delivered: u32,
    pub dropped: u32,
    pub looped: u32,
}

impl Counts {
    pub fn add(&mut self, fate: Fate, hidden: bool) {
        self.ases += 1;
        self.hijacked += u32::from(fate == Fate::Attacker);
        self.hidden += u32::from(hidden);
        self.delivered += u32::from(fate == Fate::Victim);
        self.dropped += u32::from(matches!(fate, Fate::Dropped | Fate::Looped));
        self.looped += u32::from(fate == Fate::Looped);
    }

    pub fn percent(&self, part: fn(&Counts) -> u32) -> f64 {
        100.0 * f64::from(part(self)) / f64::from(self.ases)
    }
}

/// In percent, or in points of it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Estimate {
    pub mean: f64,
    pub low: f64,
    pub high: f64,
}

const Z: f64 = 1.959_964;

impl Estimate {
    /// For one AS, whose samples are 0 or 100: Wilson's interval, which has width even if they all agree.
    pub fn of_outcomes(samples: &[f64]) -> Estimate {
        let (count, share) = (samples.len() as f64, mean(samples) / 100.0);
        let weight = Z * Z / count;
        let centre = (share + weight / 2.0) / (1.0 + weight);
        let reach = Z * (share * (1.0 - share) / count + weight / (4.0 * count)).sqrt() / (1.0 + weight);
        Estimate::rounded([share, centre - reach, centre + reach].map(|share| 100.0 * share))
    }

    /// Student's interval, cut off at 100 and at `least`.
    pub fn of(samples: &[f64], least: f64) -> Estimate {
        let (count, mean) = (samples.len(), mean(samples));
        let squares: f64 = samples.iter().map(|sample| (sample - mean).powi(2)).sum();
        let reach = match count {
            0 | 1 => f64::INFINITY,
            _ => students_t(count - 1) * (squares / (count * (count - 1)) as f64).sqrt(),
        };
        Estimate::rounded([mean, (mean - reach).max(least), (mean + reach).min(100.0)])
    }

    fn rounded(values: [f64; 3]) -> Estimate {
        // Adding zero turns -0 into 0.
        let [mean, low, high] = values.map(|value| (value * 1000.0).round() / 1000.0 + 0.0);
        Estimate { mean, low, high }
    }
}

fn mean(samples: &[f64]) -> f64 {
    samples.iter().sum::<f64>() / samples.len() as f64
}

/// The 97.5th percentile. Past the table, Fisher's expansion is within 0.002 of it.
fn students_t(freedom: usize) -> f64 {
    let inverse = 1.0 / freedom as f64;
    let expansion = Z + inverse * (2.3723 + inverse * (2.8225 + inverse * 2.5558));
    [12.706, 4.303, 3.182, 2.776, 2.571].get(freedom - 1).copied().unwrap_or(expansion)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn intervals_match_the_textbook() {
        for (freedom, known) in [(6, 2.447), (10, 2.228), (30, 2.042), (1000, 1.962)] {
            assert!((students_t(freedom) - known).abs() < 0.002, "{freedom}");
        }
        assert_eq!(
            Estimate::of(&[40.0, 50.0, 60.0], 0.0),
            Estimate { mean: 50.0, low: 25.157, high: 74.843 }
        );
        assert_eq!(Estimate::of(&[40.0], 0.0), Estimate { mean: 40.0, low: 0.0, high: 100.0 });
        assert_eq!(Estimate::of_outcomes(&[0.0; 10]), Estimate { mean: 0.0, low: 0.0, high: 27.753 });
    }
}
