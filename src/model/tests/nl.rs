//! `.nl` files: what their segments mean, and that a damaged one is refused or compiled, and never panics.

use std::panic::catch_unwind;

use super::{Compiled, Model, assert_objective};
use crate::Result;
use crate::files::Labels;

/// Maximises `<<1; 2, 5>> x + 3 d + y`, with `d = 2 x + log(y)`, where `0 <= d^2 <= 9` and `-2 x >= -8`.
const EXAMPLE: &str = "g3 1 1 0 # problem\n 2 2 1 1 0\n 1 1\n 0 0\n 2 2 2\n 0 0 0 1\n 0 0 0 0 0\n 3 2\n 0 0\n 1 0 0 0 0
S4 1 scale\n0 2.5\nV2 1 0\n0 2\no43\nv1\nC0\no5\nv2\ns2\nC1\nn0\nO0 1\no54\n2\no64\n2\nn2\nl1\nn5\nv0\no2\nn3\nv2
d1\n0 1\nx1\n1 0.5\nr\n0 0 9\n2 -8\nb\n3\n2 0\nk1\n2\nJ0 2\n0 0\n1 0\nJ1 1\n0 -2\nG0 2\n0 0\n1 1\n";

fn compile(bytes: impl AsRef<[u8]>) -> Result<Compiled> {
    let file = tempfile::Builder::new().suffix(".nl").tempfile().unwrap();
    std::fs::write(&file, bytes).unwrap();
    Model::open(&file)?.lower(&[])
}

/// Minimises `2 x` for `x` in `[1, 4]`, with the most significant bytes first.
fn binary_example() -> Vec<u8> {
    let header = b"b3 1 1 0\n 1 0 1 0 0\n 0 1\n 0 0\n 0 1 0\n 0 0 2 1\n 0 0 0 0 0\n 0 0\n 0 0\n 0 0 0 0 0\n";
    let segments = b"S\0\0\0\0\0\0\0\x01\0\0\0\x02id\0\0\0\0\0\0\0\x07O\0\0\0\0\0\0\0\0o\0\0\0\x02s\0\x02v\0\0\0\0b0";
    [&header[..], segments, &1_f64.to_be_bytes(), &4_f64.to_be_bytes()].concat()
}

#[test]
fn every_segment_has_its_meaning() {
    let compiled = compile(EXAMPLE).unwrap();
    assert_objective(&compiled, |x| 2.0 * x[0] + 3.0 * (2.0 * x[0] + x[1].ln()) + x[1]);
    assert_eq!(compiled.evaluate(&[3.0, 1.0]).0, 12.0 + 18.0 + 1.0);
    assert_eq!(compiled.rows(&[3.0, 1.0]), [[0.0, 36.0, 9.0]]);
    assert_eq!(compiled.values(compiled.program.upper), [4.0, f64::INFINITY]);
    assert_eq!(compiled.projected_start(), [0.0, 0.5]);
    assert_eq!([compiled.names.label(1), compiled.names.constraint_label(0)], ["_svar[2]", "_scon[1]"]);
    assert_eq!(compiled.explain_not_finite(&[0.0, -1.0]), "in the objective, `log` of -1.0 is NaN");

    let compiled = compile(binary_example()).unwrap();
    assert_eq!(compiled.evaluate(&compiled.projected_start()), (2.0, vec![2.0]));
}

#[test]
fn what_is_not_supported_or_not_whole_is_named() {
    for (from, to, cause) in [
        (" 0 0 0 0 0", " 0 1 0 1 0", ":7: the model has 2 integer or binary variables"),
        (" 0 0 0 1", " 0 1 0 1", "imported functions"),
        ("S4 1 scale", "S0 1 sosno", "special ordered sets"),
        ("o43\nv1", "o43\nv2", ":16: variable 2 is used before it is defined"),
        ("o43", "o74", "o74 is not supported"),
        ("J1 1", "J2 1", "there is no constraint 2"),
        ("G0 2\n0 0\n1 1\n", "", "cut short: it lacks some linear terms"),
        (" 2 2 1 1 0", " 2000000000 2 1 1 0", "more than it can hold"),
        ("g3", "var", "not an .nl file"),
    ] {
        let message = compile(EXAMPLE.replacen(from, to, 1)).map(drop).unwrap_err().to_string();
        assert!(message.contains(cause), "{message}");
    }
}

#[test]
fn a_repeated_summand_is_one_term_whatever_its_numbers_and_variables() {
    const COUNT: usize = 3000;
    // The exponent, and whether the two variables are one, each make two patterns.
    let parts = |k: usize| (k % 7, 2 + k % 2, k % 50, if k.is_multiple_of(3) { k % 50 } else { (k + 1) % 50 });
    let summand = |k| {
        let (shift, power, i, j) = parts(k);
        format!("o1\no2\nn{k}\no5\no0\nn{shift}\no2\nv{i}\nv{j}\nn{power}\no16\no41\nv{j}\n")
    };
    let header = "g\n 50 0 1\n 0\n 0\n 0\n 0\n 0\n 0\n 0\n 0\n";
    let summands: String = (0..COUNT).map(summand).collect();
    let compiled = compile(format!("{header}O0 0\no54\n{COUNT}\n{summands}b\n{}", "3\n".repeat(50))).unwrap();
    assert_objective(&compiled, |x| {
        let value = |k| {
            let (shift, power, i, j) = parts(k);
            k as f64 * (shift as f64 + x[i] * x[j]).powi(power as i32) + x[j].sin()
        };
        (0..COUNT).map(value).sum()
    });
    assert_eq!(compiled.program.terms.len(), 5);
}

#[test]
fn deep_nesting_takes_no_stack() {
    let compiled = compile(EXAMPLE.replace("o43\n", &"o0\nn1\n".repeat(50_000))).unwrap();
    assert_eq!(compiled.program.variable_count(), 2);
}

#[test]
fn damaged_nl_files_never_panic() {
    let rounds = std::env::var("BOXMIN_FUZZ_ROUNDS").map_or(3000, |rounds| rounds.parse().unwrap());
    let lines =
        ["o0", "o12\n1", "o35", "o64\n1", "o54\n0", "v0", "v2", "n1e999", "n0", "-1", "2147483647", "b", "r", ""];
    let mut random = fastrand::Rng::with_seed(1);
    let mut accepted = 0;
    for round in 0..rounds {
        let mut text: Vec<_> = EXAMPLE.lines().collect();
        let [at, from] = [(); 2].map(|()| random.usize(..text.len()));
        text[at] = if random.bool() { text[from] } else { lines[random.usize(..lines.len())] };
        let mut bytes = if round % 4 == 0 { binary_example() } else { text.join("\n").into_bytes() };
        for _ in 0..random.usize(..3) {
            let at = random.usize(..bytes.len());
            bytes[at] = [b'0' + random.u8(..10), random.u8(..5), random.u8(..)][random.usize(..3)];
        }
        let outcome = catch_unwind(|| {
            let compiled = compile(&bytes).ok()?;
            let x = compiled.projected_start();
            compiled.evaluate(&x);
            compiled.rows(&x);
            Some(compiled.explain_not_finite(&x))
        });
        accepted += usize::from(outcome.unwrap_or_else(|_| panic!("{}", bytes.escape_ascii())).is_some());
    }
    assert!(accepted > rounds / 40, "only {accepted} files were still readable");
}
