//! The variables of the smooth problem: the user's, some of them split in two, and then those that stand for kinks.

use super::dependence::Kink;
use crate::bounds::Bounds;

/// `slope * x + offset`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Line {
    pub slope: f64,
    pub offset: f64,
}

/// A variable `x` as `max(x, at) + min(x, at) - at`. The first part takes its place, and the second is new.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Split {
    at: f64,
    below: u32,
}

/// What takes the place of one entry of a kink.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Replacement {
    Unused,
    /// A function of one of the user's variables, which has another slope below the point where that is split.
    Broken {
        variable: u32,
        above: Line,
        slope_below: f64,
    },
    /// The sum of this variable and the next, which are the positive and the negative part of the operand.
    Parts(u32),
    /// A variable that bounds all the operands.
    Bound(u32),
}

/// `constant + sum of factor * variable`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Combination {
    pub constant: f64,
    pub terms: [(f64, u32); 2],
}

impl Combination {
    pub fn single(factor: f64, variable: u32) -> Self {
        Self { constant: 0.0, terms: [(factor, variable), (0.0, variable)] }
    }
}

pub struct Variables {
    pub lower: Vec<f64>,
    pub upper: Vec<f64>,
    /// One for each of the user's variables.
    pub splits: Vec<Option<Split>>,
}

impl Variables {
    pub fn new(bounds: &Bounds) -> Self {
        Self { lower: bounds.lower.to_vec(), upper: bounds.upper.to_vec(), splits: vec![None; bounds.len()] }
    }

    pub fn len(&self) -> usize {
        self.lower.len()
    }

    pub fn has_split(&self) -> bool {
        self.splits.iter().any(Option::is_some)
    }

    pub fn add(&mut self, lower: f64, upper: f64) -> u32 {
        self.lower.push(lower);
        self.upper.push(upper);
        self.len() as u32 - 1
    }

    /// The greater of two lines in one variable, or for [`Kink::Min`] the less. Where they cross inside its bounds,
    /// the variable is split. `None` if it is already split elsewhere, or the lines are undefined.
    pub fn broken_line(&mut self, kink: Kink, variable: usize, [a, b]: [Line; 2]) -> Option<Replacement> {
        let is_first_above = ((a.slope, a.offset) > (b.slope, b.offset)) != (kink == Kink::Min);
        let [above, below] = if is_first_above { [a, b] } else { [b, a] };
        let at = match a.slope == b.slope {
            true => f64::NEG_INFINITY,
            false => (below.offset - above.offset) / (above.slope - below.slope) + 0.0,
        };
        let split = self.splits[variable];
        let lower = self.lower[split.map_or(variable, |split| split.below as usize)];
        let [above, below] = match split {
            _ if at.is_nan() || !(a.slope - b.slope).is_finite() => return None,
            _ if at <= lower => [above; 2],
            _ if at >= self.upper[variable] => [below; 2],
            Some(split) if split.at != at => return None,
            Some(_) => [above, below],
            None => {
                self.splits[variable] = Some(Split { at, below: self.add(lower, at) });
                self.lower[variable] = at;
                [above, below]
            }
        };
        Some(Replacement::Broken { variable: variable as u32, above, slope_below: below.slope })
    }

    /// A replacement in terms of these variables, once all splits are made.
    pub fn combination(&self, replacement: Replacement) -> Combination {
        match replacement {
            Replacement::Unused => Combination::single(0.0, 0),
            Replacement::Bound(variable) => Combination::single(1.0, variable),
            Replacement::Parts(first) => Combination { constant: 0.0, terms: [(1.0, first), (1.0, first + 1)] },
            Replacement::Broken { variable, above, slope_below } => match self.splits[variable as usize] {
                Some(Split { at, below }) => Combination {
                    constant: above.offset - slope_below * at,
                    terms: [(above.slope, variable), (slope_below, below)],
                },
                None => Combination { constant: above.offset, ..Combination::single(above.slope, variable) },
            },
        }
    }

    /// Each of the user's variables in terms of these.
    pub fn originals(&self) -> Vec<Combination> {
        let above = Line { slope: 1.0, offset: 0.0 };
        let original = |variable| self.combination(Replacement::Broken { variable, above, slope_below: 1.0 });
        (0..self.splits.len() as u32).map(original).collect()
    }

    /// Sets the user's variables and their parts in `z` from a point of the user's box.
    pub fn split_into(&self, x: &[f64], z: &mut [f64]) {
        z[..x.len()].copy_from_slice(x);
        for (i, split) in self.splits.iter().enumerate() {
            if let &Some(Split { at, below }) = split {
                z[i] = x[i].max(at);
                z[below as usize] = x[i].min(at);
            }
        }
    }

    /// The user's point. A variable with one part at the split is the other part exactly, so it keeps to its bounds.
    pub fn joined(&self, z: &[f64]) -> Vec<f64> {
        let joined = |(&above, split): (&f64, &Option<Split>)| match *split {
            Some(Split { at, below }) if above == at => z[below as usize],
            Some(Split { at, below }) => (above + (z[below as usize] - at)).clamp(z[below as usize], above),
            None => above,
        };
        z.iter().zip(&self.splits).map(joined).collect()
    }

    /// The multipliers of the user's bounds. A split is no bound of the user's, and has none.
    pub fn original_multipliers(&self, z: &[f64], multipliers: &[f64]) -> Vec<f64> {
        let original = |(i, split): (usize, &Option<Split>)| match *split {
            None => multipliers[i],
            Some(Split { at, below }) => {
                let is_nearer = |part: usize, bound: f64| (z[part] - bound).abs() < (z[part] - at).abs();
                let parts = [(i, self.upper[i]), (below as usize, self.lower[below as usize])];
                parts.iter().find(|&&(part, bound)| is_nearer(part, bound)).map_or(0.0, |&(part, _)| multipliers[part])
            }
        };
        self.splits.iter().enumerate().map(original).collect()
    }
}
