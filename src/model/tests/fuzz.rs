//! Damaged models are refused or compiled, and never panic.

use std::panic::catch_unwind;

use super::Model;
use crate::data::Data;
use crate::files::Labels;

/// Tokens are set apart, so that a change moves whole ones.
const SEEDS: [&str; 6] = [
    "param n default 5 ; param y { 1 .. n } default 1 ; var x { i in 1 .. n } in [ 0 , i ] ; var z in ( - 1 , 1 ) ;
     c 'alias' { i in 1 .. n } : << { k in 1 .. i } k ; 0 , { k in 1 .. i } y [ k ] >> x [ i ] <= << 0 ; 1 , 2 >> ( z , 1 ) ; quit ; x",
    "param n integer >= 1 , default 9 ; param y { 1 .. n } default 1 ; param t { i in 1 .. n } := if i = 1 then 1 else t [ i - 1 ] + y [ i ] ;
     var x { i in 0 .. n } >= - 1 , <= i := sin ( i ) ; var d { i in 1 .. n } = x [ i ] - sum { j in 0 .. i : j != 2 } x [ j ] ;
     minimize f : sum { i in 1 .. n } ( d [ i ] - t [ i ] ) ^ 2 + prod { i in 1 .. n } x [ i ] / max { i in 1 .. n } y [ i ] ;
     s.t. c { i in 1 .. n , j in i .. n : i mod 2 = 0 } : 0 <= x [ i ] + x [ j ] <= y [ j ] ; fix x [ 0 ] := y [ 1 ] ;",
    "set S ; set P within S cross S ; set J { s in S } := setof { ( s , t ) in P } t ; param a { P } default 2 ; param y { S } ; var x { S } ;
     maximize f : sum { s in S } min { t in J [ s ] union { s } } x [ t ] + sum { s in S } y [ s ] * sum { ( s , t ) in P } a [ s , t ] * x [ t ] ;
     c { s in S : ord ( s ) > 1 } : x [ s ] >= x [ prev ( s ) ] ; data ; set S := u v w ; set P := ( u , v ) ( w , * ) u v ;
     param a ( tr ) : w := u 1 v . ; param : y x := u 1 2 v 3 4 w 5 . ; drop c [ 'v' ] ;",
    "param n default 3 ; param y { 1 .. n } default 0 ; set K default { } ; var x { 1 .. n , 1 .. 2 } ; var z ;
     minimize f : sum { i in K } log ( x [ i , 1 ] ) + ( if z > 0 && card ( K ) > 1 then z ** 2 ) ; b { i in 1 .. n } : 2 * x [ i , 2 ] = y [ i ] ;
     let n := 5 ; for { i in 2 .. n } { let y [ i ] := y [ i - 1 ] + 1 ; if i in 1 .. 4 by 2 then let K := K union { i } ; }
     let { i in K } x [ i , 1 ] := round ( y [ i ] , 1 ) ; check : n > 0 ; objective f ; solve ; display x ;",
    "param m ; param n ; set E within { 1 .. m , 1 .. n } ; param A { E } ; param y { 1 .. m } ; var x { 1 .. n } ;
     minimize f : sum { i in 1 .. m } ( sum { ( i , j ) in E } A [ i , j ] * x [ j ] - y [ i ] ) ^ 2 ;",
    "var x { 1 .. 70 } ; minimize f : sum { i in 1 .. 70 , j in i + 1 .. 70 } ( if j > 2 then x [ j - 2 ] else x [ i ] ) * x [ j - i ]
     + sum { i in 1 .. 70 } abs ( sum { j in 1 .. 70 : j <> i or exists { k in 1 .. 2 } k = j } x [ j ] ) ;",
];

const EXTRAS: [&str; 12] = ["0", "0.5", "7", "1e300", "Infinity", "( 0 / 0 )", "'é'", "é", "\"", "/*", "{ }", "\n#"];

fn damaged(random: &mut fastrand::Rng) -> String {
    let mut tokens: Vec<_> = SEEDS[random.usize(..SEEDS.len())].split_whitespace().collect();
    for _ in 0..random.usize(1..4) {
        let at = random.usize(..tokens.len());
        let from = random.usize(..tokens.len());
        let is_operand = |token: &str| token.len() == 1 && token.starts_with(char::is_alphanumeric);
        match random.u8(..8) {
            0 => drop(tokens.drain(at..tokens.len().min(at + random.usize(1..4)))),
            1 => drop(tokens.splice(at..at, tokens[from..tokens.len().min(from + random.usize(1..9))].to_vec())),
            2 => tokens[at] = tokens[from],
            // A change of one name or number keeps the grammar, and so reaches the lowering.
            kind => {
                let next = |start: usize| (start..tokens.len()).find(|&k| is_operand(tokens[k])).unwrap_or(start);
                let at = next(at);
                let from = next(from);
                tokens[at] = if kind < 5 { EXTRAS[random.usize(..EXTRAS.len())] } else { tokens[from] };
            }
        }
    }
    tokens.join(" ")
}

/// Whether the text compiles.
fn exercise(text: &str, binds: bool, inputs: &[&str]) -> bool {
    let Ok(mut model) = Model::parse(text) else { return false };
    let _ = model.set("A", Data::sparse(5, 6, [(0, 1, 2.0), (2, 0, 3.0), (2, 5, 4.0)]).unwrap());
    if binds {
        let _ = model.set("y", vec![1.0, 2.0, 3.0, 4.0, 5.0]);
    }
    let Ok(compiled) = model.lower(inputs) else { return false };
    let x = compiled.projected_start();
    compiled.evaluate(&x);
    compiled.explain_not_finite(&x);
    compiled.names.label(x.len() - 1);
    (0..compiled.rows(&x).len()).for_each(|row| drop(compiled.names.constraint_label(row)));
    true
}

#[test]
fn damaged_models_never_panic() {
    let rounds = std::env::var("BOXMIN_FUZZ_ROUNDS").map_or(5000, |rounds| rounds.parse().unwrap());
    assert!(SEEDS.iter().all(|seed| exercise(seed, seed.contains("param A"), &[])));
    let mut random = fastrand::Rng::with_seed(1);
    let mut compiled = 0;
    for _ in 0..rounds {
        let text = damaged(&mut random);
        let binds = random.bool();
        let inputs: &[_] = if binds && random.bool() { &["y"] } else { &[] };
        let outcome = catch_unwind(|| exercise(&text, binds, inputs));
        compiled += usize::from(outcome.unwrap_or_else(|_| panic!("with {binds} and {inputs:?}:\n{text}")));
    }
    assert!(compiled > rounds / 40, "only {compiled} reached the end of the lowering");
}
