//! The Gauss-Newton matrix of a sum of squares in a few variables, or Fisher's of a Poisson likelihood.

use crate::cpu;
use crate::error::{Error, Result};
use crate::program::{
    Estimator, Fit, FullReduction, PartialDerivative, Program, Routine, Source, Square, Stage, Term, Unary, triangle,
};

/// The work for each residual grows with the square of the number of variables.
pub const MAX_VARIABLES: usize = 40;

/// `2^500`. Times this, a residual of any likely size is a whole number, and does not overflow.
const WHOLE: f64 = f64::from_bits((1023 + 500) << 52);

/// `None` unless the objective is a fit in a few variables.
pub fn estimator(program: &Program) -> Option<Estimator> {
    let fit = || Fit::new(&mut program.graph.clone(), &program.terms, cpu::evaluate);
    (program.variable_count() <= MAX_VARIABLES).then(fit).flatten().map(|fit| fit.estimator)
}

/// Whether the objective is a sum of squares or a Poisson likelihood, in a few variables.
pub fn is_small_fit(program: &Program) -> bool {
    estimator(program).is_some()
}

/// The routine of the vector `x` whose results are the lower triangle of a fit's curvature, and then, for least
/// squares, the two parts of the misfit.
pub fn gauss_newton(program: &Program) -> Result<Routine> {
    let mut graph = program.graph.clone();
    let len = program.variable_count();
    let fit = Fit::new(&mut graph, &program.terms, cpu::evaluate).ok_or_else(|| {
        Error::options(
            "the method lm needs an objective that is a sum of squares, with no negative weight, \
            or a Poisson likelihood",
        )
    })?;
    if len > MAX_VARIABLES {
        return Err(Error::options(format!(
            "the method lm takes at most {MAX_VARIABLES} variables, but there are {len}"
        )));
    }
    let forward = program.objective_stages();
    let mut stages = forward.clone();
    let mut directions: Vec<_> = (0..len).map(|i| PartialDerivative::new(&mut graph, program.variables, i)).collect();
    for stage in &forward {
        stages.extend(directions.iter_mut().map(|partial| partial.stage(&mut graph, stage)));
    }
    let [scalars, results] = [0, triangle(len) + 2].map(|len| graph.array(len, Source::Variable));
    let zero = graph.constant(0.0);
    let one = graph.constant(1.0);
    let terms = fit.terms.iter().filter(|term| !term.squares.is_empty() || !term.links.is_empty());
    for (number, term) in terms.enumerate() {
        let squares = term.curvature_squares(&mut graph);
        let residuals: Vec<_> = squares.iter().map(|square| square.residual).collect();
        let columns: Vec<_> = directions.iter_mut().map(|partial| partial.slopes(&mut graph, &residuals)).collect();
        let mut sums = vec![zero; graph.len(results)];
        for (row, &Square { weight, residual }) in squares.iter().enumerate() {
            let doubled = graph.scale(2.0, weight);
            let pairs = (0..len).flat_map(|i| (0..=i).map(move |j| (i, j)));
            let factors = pairs.map(|(i, j)| [doubled, columns[i][row], columns[j][row]]);
            let misfit = [[weight, residual, residual], [graph.only_if(weight, one), one, one]];
            for (sum, [weight, a, b]) in sums.iter_mut().zip(factors.chain(misfit)) {
                let weighted = graph.multiply(weight, a);
                let product = graph.multiply(weighted, b);
                *sum = graph.add(*sum, product);
            }
        }
        let sums = sums.into_iter().enumerate().filter(|&(_, sum)| number == 0 || sum != zero);
        let reductions = sums
            .map(|(index, sum)| FullReduction { add: number > 0, ..FullReduction::sum(sum, results, index) })
            .collect();
        stages.push(Stage { reductions, ..Stage::over(&term.extents) });
    }
    let stages = graph.prune(&stages, &mut [results].into_iter().collect());
    Ok(Routine { graph, stages, vectors: vec![program.variables], scalars, results })
}

/// The routine of the vectors `[x, v, product]` that sets `product` to a fit's curvature times `v`. `None` unless the
/// objective is a fit.
pub fn gauss_newton_product(program: &Program) -> Option<Routine> {
    let mut program = program.clone();
    let graph = &mut program.graph;
    let fit = Fit::new(graph, &program.terms, cpu::evaluate)?;
    program.terms.clear();
    for part in fit.terms {
        let mut term = Term { extents: part.extents.clone(), value: graph.constant(0.0) };
        for Square { weight, residual } in part.curvature_squares(graph) {
            // The floor has the residual's value and no slope. So the difference is 0 with the residual's slope, and
            // the Hessian of its square has no term in the residual's own curvature.
            let whole = graph.scale(WHOLE, residual);
            let floor = graph.unary(Unary::Floor, whole);
            let value = graph.scale(WHOLE.recip(), floor);
            let change = graph.subtract(residual, value);
            let square = graph.unary(Unary::Square, change);
            let weighted = graph.multiply(weight, square);
            term.value = graph.add(term.value, weighted);
        }
        program.terms.push(term);
    }
    Some(program.hessian_product_from(program.gradient()))
}
