//! Each mistake gets one short message, in the user's names.

use super::{compile, mistake};

#[track_caller]
fn assert_messages(cases: &[(&str, &str)]) {
    for (text, expected) in cases {
        let message = mistake(text);
        assert!(message.contains(expected) && message.len() < 600, "expected {expected}, found:\n{message}");
    }
}

#[test]
fn a_message_shows_the_line_and_the_place() {
    let expected = "model:2:17: `widht` is not declared; did you mean `width`?
2 | minimize f: 2 * widht;
  |                 ^^^^^";
    assert_eq!(mistake("var width;\nminimize f: 2 * widht;\n"), expected);
}

#[test]
fn mistakes_in_the_text() {
    assert_messages(&[
        ("var x\nminimize f: x;", "2:1: expected `;` or an attribute of a variable"),
        ("var x; minimise f: x;", "`minimise` does not start a statement; did you mean `minimize`?"),
        ("var x; minimize f: sqr(x);", "`sqr` is not a function; did you mean `sqrt`?"),
        ("var x {1..2}; minimize f: x(1);", "subscripts go in square brackets"),
        ("var x; minimize f: (x", "expected `)`, found the end of the file"),
        ("var x; /* open", "a comment that is never closed"),
        ("var x; param x;", "`x` is already declared, as a variable"),
        ("var x; minimize f: x; c: x < 1;", "expected `<=`, `>=` or `=`"),
        ("param p {1..2}; data; param p := 1 2.3.4;", "expected a number for `p`, found `2.3.4`"),
        ("param p := 1; data; param p := 2;", "`p` is defined in the model"),
    ]);
}

#[test]
fn constructs_outside_the_language_are_named() {
    assert_messages(&[
        ("var x;\nvar k integer;", "2:7: integer variables are not supported: `k` is declared `integer`"),
        ("var k {1..2} binary;", "`k` is declared `binary`"),
        ("var x;\nshell 'ls';", "2:1: `shell` is not supported: a model cannot read a file or run a command"),
        ("include other.mod;", "`include` is not supported"),
        ("data other.dat;", "a model cannot read a file"),
        ("param p := Uniform01();", "random functions such as `Uniform01` are not supported"),
        ("var x; c: x >= 0 complements x <= 1;", "`complements` in a constraint is not supported"),
        ("var x; minimize f: <<0, 1; 1, 2>> x;", "one slope more than breakpoints, but there are 2 and 2"),
        ("var x; minimize f: <<2, 1; 1, 2, 3>> x;", "the breakpoints decrease"),
        ("var x; minimize f: <<x; 1, 2>> x;", "cannot depend on a variable"),
        ("var k in {1, 2};", "integer variables are not supported"),
        ("var x in [0, 1] union [2, 3];", "a union of intervals"),
        ("param p in (0, 1] := 0; var x; minimize f: p * x;", "`p`"),
    ]);
}

#[test]
fn mistakes_in_the_meaning() {
    assert_messages(&[
        ("var x {1..3}; minimize f: sum {i in 1..3} x[i+1];", "`x[4]` is out of range: `x` is indexed over {1..3}"),
        (
            "set E := {i in 1..2, j in 1..6: i + j > 2}; var x {E};
             minimize f: sum {(1,j) in E} x[1,j] + sum {j in 2..8} x[1,j];",
            "`x[1,7]` is out of range",
        ),
        ("var x {1..9}; minimize f: sum {i in 1..9} x[i+1];", "`x[10]` is out of range"),
        ("var x {1..3}; minimize f: x[1.5];", "`x[1.5]` is out of range"),
        ("set S := {'a'}; var x {S}; minimize f: x['b'];", "`x['b']` is out of range: `x` is indexed over `{S}`"),
        ("var x {1..3}; minimize f: x;", "`x` takes 1 subscript, and has 0 here"),
        ("param n; var x {1..n}; minimize f: x[1];", "`n` has no value"),
        ("param p {1..9}; var x; minimize f: sum {i in 1..9} p[i]; let p[1] := 1;", "`p[2]` has no value"),
        ("set S; var x {S}; minimize f: 0;", "`S` has no value"),
        ("param a := b; param b := a; var x; minimize f: a;", "circular definition: `a` needs `b` needs `a`"),
        ("param a := a + 1; var x; minimize f: a;", "circular definition: `a` needs `a`"),
        ("param p {i in 1..2} := p[3-i]; var x; minimize f: p[1];", "`p[1]` needs `p[2]` needs `p[1]`"),
        ("var x; var y = x + y; minimize f: y;", "circular definition: `y` needs `y`"),
        ("set S := S; var x {S}; minimize f: 0;", "circular definition: `S` needs `S`"),
        ("var x;", "the model has no objective"),
        ("minimize f: 1;", "the model has no variables"),
        ("var x; var y <= x; minimize f: y;", "`x` is a variable; a parameter, a set or a bound cannot depend on it"),
        ("var x {1..2}; minimize f: x[x[1]];", "cannot depend on a variable"),
        ("var x; minimize f: sum {s in {'a'}} s * x;", "expected a number, found a string"),
        ("var x {i in 1..9} >= sqrt(2 - i); minimize f: 0;", "the lower bound of `x[3]` is NaN"),
        ("param p {i in 1..9} <= 5 := i; var x; minimize f: p[1];", "`p[6]` is 6, but is declared `<= 5`"),
        ("var x; minimize f: x; check {i in 1..9}: i < 4;", "this check fails (with i = 4)"),
        ("param p {1..2}; var x; minimize f: p[1]; data; param p := 1 1 1 2;", "`p[1]` is given data twice"),
    ]);
}

#[test]
fn the_limits_refuse_quickly() {
    let nested =
        |open: &str, close: &str| format!("var x; minimize f: {}x{};", open.repeat(200_000), close.repeat(200_000));
    assert_messages(&[
        ("var x {1..1e6, 1..1e6}; minimize f: 0;", "1000000000000 entries, over the limit of 268435456"),
        ("var x {1..1e300, 1..1e300}; minimize f: 0;", "over the limit"),
        ("var x; minimize f: sum {i in 1..1e6, j in 1..1e6} x;", "over the limit of 2147483647 points"),
        ("var x; minimize f: sum {i in 1..1e6, j in 1..i} x;", "over the limit"),
        ("var x; minimize f: card(1..1e12 union {0});", "over the limit"),
        (
            "param p {i in 1..1e6} := if i < 1e6 then p[i+1]; var x; minimize f: p[1];",
            "over the limit of 100000 levels",
        ),
        ("var x; minimize f: x; for {i in 1..1e8} let x := i;", "over the limit of 30000000 steps"),
        (&format!("var x {{1..9}}; minimize f: sum {{i in 1..9}} {}x[i+1];", "if i > 1 then ".repeat(9000)), "`x[10]`"),
        (&nested("(", ")"), "nested over the limit of 10000 levels"),
        (&nested("-", ""), "nested over the limit"),
        (&nested("{", "}"), "nested over the limit"),
        (&nested("2^", ""), "nested over the limit"),
        (&"for {1..2} ".repeat(1000), "nested over the limit of 100 levels"),
    ]);
    let deep = format!("var x; minimize f: {}x{};", "abs(".repeat(9000), ")".repeat(9000));
    assert_eq!(compile(&deep).evaluate(&[-2.0]), (2.0, vec![-1.0]));
}

#[test]
fn a_value_that_is_not_finite_is_traced_to_its_operation() {
    let explained = |text: &str| {
        let compiled = compile(text);
        compiled.explain_not_finite(&compiled.projected_start())
    };
    let message = explained(
        "var x {i in 1..9} := 3 - i;\nvar y {k in 1..9} = 2 * log(x[k]);\nminimize f: x[1] + sum {i in 1..9} y[i];",
    );
    assert!(
        message.starts_with("model:2:25: `log(x[k])` is -Infinity (with k = 3), as its argument is 0\n"),
        "{message}"
    );
    let message = explained("var x; var y; minimize f: x; c {i in 1..2}: 0 <= y + i / x;");
    assert!(message.contains("`i / x` is Infinity (with i = 1), as its operands are 1 and 0"), "{message}");
    let slope = compile("var x; var y; minimize f: sqrt(x) + sqrt(y);").explain_slope(&[0.0; 2], 1);
    assert!(slope.contains("`sqrt(y)` has no finite slope, as its argument is 0"), "{slope}");
}
