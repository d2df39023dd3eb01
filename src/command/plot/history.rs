//! Draws a solve's convergence as an SVG picture. Each method has a colour, and all words stay text.

use crate::{Method, Progress, Solution};

/// Whenever there are so many samples, every other one is dropped.
const MAX_SAMPLES: usize = 4096;
/// From the palette of Okabe and Ito, which colour-blind readers can tell apart.
const COLOURS: [&str; 4] = ["#0072b2", "#d55e00", "#009e73", "#cc79a7"];
/// A panel's axes, and the room around them, in pixels.
const WIDTH: f64 = 640.0;
const HEIGHT: f64 = 220.0;
const MARGIN: f64 = 70.0;
/// The baselines of text in pixels: the title's from the top of the picture, and the others from their panel's edge.
const TITLE_BASELINE: f64 = 30.0;
const HEADING_BASELINE: f64 = -10.0;
const TICK_BASELINE: f64 = 18.0;
const AXIS_NAME_BASELINE: f64 = 36.0;
/// From the baseline of text to its middle.
const HALF_TEXT_HEIGHT: f64 = 4.0;
/// Between the vertical axis and its labels.
const TICK_GAP: f64 = 8.0;
/// An entry of the legend is a line, a gap and a name.
const LEGEND_ENTRY_WIDTH: f64 = 100.0;
const LEGEND_LINE_WIDTH: f64 = 20.0;
const LEGEND_GAP: f64 = 5.0;
const LEGEND_NAME_WIDTH: f64 = 65.0;
/// An axis has at most this many intervals between its ticks.
const MAX_TICK_INTERVALS: f64 = 8.0;

#[derive(Clone, Copy)]
struct Sample {
    iteration: u64,
    method: Method,
    objective: f64,
    optimality: f64,
    infeasibility: f64,
}

#[derive(Default)]
pub struct Plot {
    samples: Vec<Sample>,
    halvings: u32,
}

impl Plot {
    pub fn push(&mut self, progress: &Progress) {
        let &Progress { iterations: iteration, method, objective, optimality, infeasibility, .. } = progress;
        // The latest sample stays until the next one comes, so that the picture ends where the solve did.
        self.samples.pop_if(|last| last.iteration.trailing_zeros() < self.halvings && last.method == method);
        if self.samples.len() == MAX_SAMPLES {
            self.samples = self.samples.iter().copied().step_by(2).collect();
            self.halvings += 1;
        }
        self.samples.push(Sample { iteration, method, objective, optimality, infeasibility });
    }

    pub fn draw(&self, solution: &Solution) -> String {
        let Solution { status, iterations, objective, methods, .. } = solution;
        let mut panels = vec![
            self.panel("optimality", methods, |sample| sample.optimality),
            self.panel("distance from the final objective", methods, |sample| (sample.objective - objective).abs()),
        ];
        if !solution.constraint_multipliers.is_empty() {
            panels.push(self.panel("infeasibility", methods, |sample| sample.infeasibility));
        }
        let top = |number: usize| MARGIN + number as f64 * (HEIGHT + MARGIN);
        let width = WIDTH + 2.0 * MARGIN;
        let height = top(panels.len());
        let size = format!(r#"width="{width}" height="{height}" viewBox="0 0 {width} {height}""#);
        let mut lines = vec![
            format!(r#"<svg xmlns="http://www.w3.org/2000/svg" {size}>"#),
            r#"<rect width="100%" height="100%" fill="white"/><g font-family="sans-serif" font-size="13">"#.into(),
            text(
                [width / 2.0, TITLE_BASELINE],
                "middle",
                &format!("{status} at iteration {iterations}, objective {objective:?}"),
            ),
        ];
        for (number, panel) in panels.iter().enumerate() {
            lines.push(format!("<g transform=\"translate({MARGIN} {})\">\n{panel}\n</g>", top(number)));
        }
        lines.join("\n") + "\n</g></svg>\n"
    }

    fn panel(&self, name: &str, methods: &[Method], value: impl Fn(&Sample) -> f64) -> String {
        let exponent = |sample: &Sample| value(sample).log10();
        // A logarithmic axis has no place for 0.
        let samples: Vec<_> = self.samples.iter().copied().filter(|sample| exponent(sample).is_finite()).collect();
        let low = samples.iter().map(exponent).reduce(f64::min).unwrap_or(0.0).floor();
        let high = samples.iter().map(exponent).fold(low + 1.0, f64::max).ceil();
        let last = self.samples.last().map_or(1.0, |sample| sample.iteration as f64);
        let pixel =
            |iteration: f64, exponent: f64| [WIDTH * iteration / last, HEIGHT * (high - exponent) / (high - low)];

        let mut parts = vec![
            text([0.0, HEADING_BASELINE], "start", name),
            text([WIDTH / 2.0, HEIGHT + AXIS_NAME_BASELINE], "middle", "iteration"),
        ];
        for tick in ticks(0.0, last) {
            let [x, _] = pixel(tick, low);
            parts.extend([
                line(&[[x, 0.0], [x, HEIGHT]], "#ddd", 1),
                text([x, HEIGHT + TICK_BASELINE], "middle", &tick.to_string()),
            ]);
        }
        for tick in ticks(low, high) {
            let [_, y] = pixel(0.0, tick);
            parts.extend([
                line(&[[0.0, y], [WIDTH, y]], "#ddd", 1),
                text([-TICK_GAP, y + HALF_TEXT_HEIGHT], "end", &format!("1e{tick}")),
            ]);
        }
        parts.push(format!(r##"<rect width="{WIDTH}" height="{HEIGHT}" fill="none" stroke="#555"/>"##));
        let colour = |method| COLOURS[methods.iter().position(|&other| other == method).unwrap_or(0) % COLOURS.len()];
        let mut points = Vec::new();
        for stretch in samples.chunk_by(|a, b| a.method == b.method) {
            // Each method's line starts from the last point of the one before.
            points.drain(..points.len().saturating_sub(1));
            points.extend(stretch.iter().map(|sample| pixel(sample.iteration as f64, exponent(sample))));
            parts.push(line(&points, colour(stretch[0].method), 2));
        }
        for (number, &method) in methods.iter().rev().enumerate() {
            let x = WIDTH - LEGEND_NAME_WIDTH - LEGEND_ENTRY_WIDTH * number as f64;
            let y = HEADING_BASELINE - HALF_TEXT_HEIGHT;
            parts.push(line(&[[x - LEGEND_GAP - LEGEND_LINE_WIDTH, y], [x - LEGEND_GAP, y]], colour(method), 2));
            parts.push(text([x, HEADING_BASELINE], "start", &method.to_string()));
        }
        parts.join("\n")
    }
}

/// About six whole numbers in a range, at a round interval.
fn ticks(low: f64, high: f64) -> impl Iterator<Item = f64> {
    let least = ((high - low) / MAX_TICK_INTERVALS).max(1.0);
    let decade = 10_f64.powi(least.log10() as i32);
    let interval = decade * [1.0, 2.0, 5.0].into_iter().find(|factor| factor * decade >= least).unwrap_or(10.0);
    ((low / interval).ceil() as i64..=(high / interval).floor() as i64).map(move |count| count as f64 * interval)
}

/// `words` are our own, and hold no markup.
fn text([x, y]: [f64; 2], anchor: &str, words: &str) -> String {
    format!(r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}">{words}</text>"#)
}

fn line(points: &[[f64; 2]], colour: &str, width: u8) -> String {
    // With its first point twice, a line of one point shows as a dot.
    let points: Vec<_> = points.iter().take(1).chain(points).map(|[x, y]| format!("{x:.1},{y:.1}")).collect();
    let style = format!(r#"fill="none" stroke="{colour}" stroke-width="{width}" stroke-linecap="round""#);
    format!(r#"<polyline {style} points="{}"/>"#, points.join(" "))
}
