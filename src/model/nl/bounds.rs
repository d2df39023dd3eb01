//! Turns the constraints that are linear in one variable into bounds, and gives them their multipliers afterwards.

use super::problem::{Nl, Token};

/// The constraint `slope * x + constant`, one of whose sides is a bound of `x`.
#[derive(Clone, Copy)]
struct Holder {
    row: u32,
    slope: f64,
}

pub struct Presolved {
    pub bounds: Vec<[f64; 2]>,
    /// The constraints that stay.
    pub rows: Vec<u32>,
    /// For each bound, the constraint that it comes from, if any.
    holders: Vec<[Option<Holder>; 2]>,
}

/// The rate at which the objective changes with each side and each declared bound that holds.
pub struct Duals {
    pub rows: Vec<f64>,
    /// Those of the lower bounds, and of the upper ones.
    pub bounds: [Vec<f64>; 2],
}

impl Presolved {
    /// A constraint that cannot hold stays, so that the solve ends as infeasible and names it.
    pub fn of(nl: &Nl) -> Self {
        let holders = vec![[None; 2]; nl.bounds.len()];
        let mut presolved = Self { bounds: nl.bounds.clone(), rows: Vec::new(), holders };
        for ((function, &[lower, upper]), row) in nl.rows.iter().zip(&nl.sides).zip(0..) {
            let is_gone = match (&function.expression[..], &function.linear[..]) {
                _ if [lower, upper] == [f64::NEG_INFINITY, f64::INFINITY] => true,
                (&[Token::Number(constant)], []) => (lower..=upper).contains(&constant),
                (&[Token::Number(constant)], &[(variable, slope)]) if (variable as usize) < nl.bounds.len() => {
                    let ends = if slope > 0.0 { [lower, upper] } else { [upper, lower] };
                    presolved.tighten(
                        variable as usize,
                        ends.map(|end| (end - constant) / slope),
                        Holder { row, slope },
                    )
                }
                _ => false,
            };
            presolved.rows.extend((!is_gone).then_some(row));
        }
        presolved
    }

    /// Returns false, and changes nothing, if the bounds would cross.
    fn tighten(&mut self, variable: usize, new: [f64; 2], holder: Holder) -> bool {
        let old = self.bounds[variable];
        let tight = [old[0].max(new[0]), old[1].min(new[1])];
        let holds = new[0] <= new[1] && tight[0] <= tight[1];
        for side in (0..2).filter(|&side| holds && tight[side] != old[side]) {
            self.bounds[variable][side] = tight[side] + 0.0;
            self.holders[variable][side] = Some(holder);
        }
        holds
    }

    /// From the multipliers of the bounds and of the constraints that stayed.
    pub fn duals(&self, nl: &Nl, of_bounds: &[f64], of_rows: &[f64]) -> Duals {
        let mut duals = Duals { rows: vec![0.0; nl.rows.len()], bounds: [(); 2].map(|()| vec![0.0; nl.bounds.len()]) };
        self.rows.iter().zip(of_rows).for_each(|(&row, &multiplier)| duals.rows[row as usize] = multiplier);
        for (variable, &multiplier) in of_bounds.iter().enumerate().filter(|(_, multiplier)| **multiplier != 0.0) {
            // A lower bound that rises makes the objective worse.
            let side = usize::from((multiplier > 0.0) == nl.maximize);
            match self.holders[variable][side] {
                Some(Holder { row, slope }) => duals.rows[row as usize] = multiplier / slope,
                None => duals.bounds[side][variable] = multiplier,
            }
        }
        duals
    }
}
