use std::path::Path;

use super::{Reading, Table};
use crate::data::Data;
use crate::files::testing::assert_refused;
use crate::files::text::PIECE_BYTES;
use crate::workers::Workers;

fn table(text: &str) -> Table<'_> {
    Table::new(Path::new("a.csv"), text)
}

#[test]
fn a_table_is_the_same_however_it_was_saved() {
    for text in [
        "1.5,2,-3\n4,5.25,6",
        "1.5, 2, -3,\n4, 5.25, 6,\n",
        "1.5\t2\t-3\n4\t5.25\t6\n",
        "  1.5   2 \t-3\n  4  5.25  6  \n",
        "1,5;2;-3\n4;5,25;6\n",
        "1,5 2 -3\n4 5,25 6\n",
        "\"1,5\",\"2\",\"-3\"\n\"4\",\"5,25\",\"6\"\n",
        "sep=|\n1.5|2|-3\n4|5.25|6\n",
        "Run 3, second try\n\na;b;c\nmm;s;kg\n1,5;2;-3\n;;\n\n4;5,25;6\n",
        "Run 3\na b c\n1.5 2 -3\n4 5.25 6\n",
        "\"first\nheading\",\"b, \"\"c\"\"\",d\n1.5,2,-3\n4,5.25,6\n",
        "# \"1 2\n1.5,2,-3\n% halfway\n4,5.25,6\n# end",
        ",,,\n,a,b,c\n,1.5,2,-3\n,4,5.25,6\n",
        ",a,b,c\n0,1.5,2,-3\n1,4,5.25,6\n",
        ",0,1,2\n0,1.5,2,-3\n1,4,5.25,6\n",
        ",0.5,1.0,1.5\nA1,1.5,2,-3\nA2,4,5.25,6\n",
        ",Unnamed: 0,a,b,c\n0,0,1.5,2,-3\n1,1,4,5.25,6\n",
        "\"\",\"a\",\"b\",\"c\"\n\"1\",1.5,2,-3\n\"2\",4,5.25,6\n",
        "\"a\" \"b\" \"c\"\n\"1\" 1.5 2 -3\n\"2\" 4 5.25 6\n",
        "\"a\" \"b b\" \"c\"\n\"Mazda RX4\" 1.5 2 -3\n\"Fiat 128\" 4 5.25 6\n",
        ",a,b,c,\n0,1.5,2,-3,\n1,4,5.25,6,\n",
        ",,a,b,c\n,1,1.5,2,-3\n,2,4,5.25,6\n",
        "well,0,0.5,1\nA1,1.5,2,-3\nA2,4,5.25,6\n",
        "day,a,b,c\n2024-01-31,1.5,2,-3\n2024-02-01,4,5.25,6\n",
        "well,La,Ce,Nd\nA1,1.5,2,-3\nA2,4,5.25,6\nTotal,5.5,7.25,3\n",
    ] {
        let expected = Data::dense(&[2, 3], vec![1.5, 2.0, -3.0, 4.0, 5.25, 6.0]).unwrap();
        assert_eq!(table(text).array(Workers::ONE).unwrap(), expected, "{text}");
    }
}

#[test]
fn a_column_is_picked_from_among_text() {
    for text in [
        "when,y,note\n2024-01-02,1.5,\"late; cold, wet\"\n2024-01-03,2,\n",
        "y\nsite;Y\n;mm\nnorth 1;1,5\nsouth 2;2\n",
        "# t y\n0 1.5\n1 2\n",
        "y\n1,5\n2,0\n",
        "\"t\" \"y\"\n\"1\" 7 1.5\n\"2\" 8 2\n",
        "sample,y\nA,1.5\nB,2\n,\nMean,1.75\nSD,0.35\n",
        "name,y\nrate,1.5\ntotal,2\n",
        "y,450\n1.5,7\n2,8\n",
    ] {
        assert_eq!(table(text).column("y").unwrap(), [1.5, 2.0], "{text}");
    }
}

#[test]
fn nan_and_infinity_are_values_even_in_the_first_row() {
    let values = table("NaN\n-inf\n1").array(Workers::ONE).unwrap().values;
    assert!(values[0].is_nan());
    assert_eq!(values[1..], [f64::NEG_INFINITY, 1.0]);
}

#[test]
fn in_a_batch_a_missing_value_is_nan_and_keeps_its_place() {
    for (text, expected) in [
        ("a,b,c\n1,2,3\n4,,6\n", "[1.0, 2.0, 3.0, 4.0, NaN, 6.0]"),
        ("a,b,c\n,2,\n4,5,6\n", "[NaN, 2.0, NaN, 4.0, 5.0, 6.0]"),
        ("1.5,NA\nND,#N/A\n", "[1.5, NaN, NaN, NaN]"),
        ("a,b\n1,2\n,\n3,4\n,\n", "[1.0, 2.0, NaN, NaN, 3.0, 4.0]"),
        (",a,b\n0,,\n1,3.0,4.0\n2,,\n", "[NaN, NaN, 3.0, 4.0, NaN, NaN]"),
        ("y\n\"\"\n1.5\n", "[NaN, 1.5]"),
    ] {
        let data = table(text).read_as(Reading::InstancePerRow).rows(Workers::ONE).unwrap();
        assert_eq!(format!("{:?}", data.values()), expected, "{text}");
    }
    let column = table("id,y\nA,1\n,\nC,\nD,2\n").read_as(Reading::InstancePerRow).column("y").unwrap();
    assert_eq!(format!("{column:?}"), "[1.0, NaN, NaN, 2.0]");
}

#[test]
fn a_lone_comma_is_a_decimal_mark_only_on_good_evidence() {
    for (text, shape) in [
        ("1,5\n2,5", &[2, 2][..]),
        ("a,b\n1,05\n2,5", &[2, 2]),
        ("sep=,\nPairs\n1,5\n2,5", &[2, 2]),
        ("sep=;\n1,5\n2,5", &[2]),
        ("y\n1,05\n2,5", &[2]),
        ("y\n1,5\n2", &[2]),
    ] {
        assert_eq!(table(text).array(Workers::ONE).unwrap().shape(), shape, "{text}");
    }
}

#[test]
fn doubt_and_damage_are_named_with_their_line_and_value() {
    for (text, cause) in [
        ("", "holds no numbers"),
        ("a,b\n", "holds no numbers"),
        ("y\n1,5\n2,5", "a.csv:2: `1,5` could be one number or two"),
        ("1,5\n2,05", "a.csv:1: `1,5` could be one number or two"),
        ("1\t1,234\n2\t5", "a.csv:1: `1,234` could be a fraction or 1234"),
        ("1;5\n2;1.234", "a.csv:2: `1.234` could be a fraction or 1234"),
        ("1,5;2\n1.234;3", "a.csv:2: column 1: `1.234` and the earlier `1,5`"),
        ("1,2,3\n\n4,5", "a.csv:3: the row has 2 value(s), but line 1 has 3"),
        ("1,2,\n4,5,6", "a.csv:2: the row has 3 value(s)"),
        ("１２\n3\n4", "a.csv:1: `１２` is not a number"),
        ("1,,3\n4,5,6", "a.csv:1: column 2: the cell is empty"),
        ("1\n\"\"\n2", "a.csv:2: column 1: the cell is empty"),
        ("1,2,x\n4,5,6", "a.csv:1: `x` is not a number"),
        ("x,2,3\n4,5,6", "a.csv:1: `x` is not a number"),
        ("y\n1.2.3\n4", "a.csv:2: `1.2.3` is not a number"),
        ("y\nNA\n4", "a.csv:2: `NA` is not a number"),
        ("1\n#DIV/0!\n4", "a.csv:2: column 1: `#DIV/0!` is not a number"),
        ("1,2,3\ntotal,2,3", "a.csv:2: column 1: `total` is not a number"),
        (",0.5,1\n3,1.5,2\n7,3,4", "a.csv:1: column 1: the cell is empty"),
        ("y\nND\n4", "a.csv:2: `ND` is not a number"),
        ("\"title\n1\n2", "a.csv:1: a quotation mark is never closed"),
    ] {
        assert_refused(table(text).array(Workers::ONE), cause);
    }
}

#[test]
fn a_column_that_is_missing_or_in_doubt_is_refused() {
    for (text, cause) in [
        ("time,signl\n1,2", "a.csv:1: no column is named `signal`; did you mean `signl`?"),
        ("t,y\n1,2", "the headings start `t`, `y`"),
        ("1,2,3", "there is no header"),
        ("signal,signal\n1,2", "just one column named `signal`"),
        ("id,signal\nA,ND\nB,2", "a.csv:2: column 2: `ND` is not a number"),
        ("t,signal\n", "no numbers under `signal`"),
        ("t,signal\n1,2,5", "a.csv:2: the row has 3 cell(s), but the header on line 1 has 2"),
        ("t,signal\n1,\n2,3", "a.csv:2: column 2: the cell is empty"),
        ("signal,note\n1,\"open\n2,b", "a.csv:2: a quotation mark is never closed"),
    ] {
        assert_refused(table(text).column("signal"), cause);
    }
}

#[test]
fn a_long_table_is_read_in_pieces_as_it_would_be_in_order() {
    let rows = PIECE_BYTES / 4;
    let body: String = (0..rows).map(|row| format!("{row};1.500\n")).collect();
    let read = |last: &str| table(&format!("a;b\n{body}{last}")).array(Workers::new(Some(2)));
    let values = (0..rows).flat_map(|row| [row as f64, 1.5]).chain([7.0, 0.25]);
    assert!(read("7;0.25").unwrap() == Data::dense(&[rows + 1, 2], values.collect()).unwrap());
    assert_refused(read(""), ":2: `1.500` could be a fraction");
    assert_refused(read("7;x"), &format!(":{}: column 2", rows + 2));
    assert_refused(read(&format!("{}7;0,25", "1;1\n".repeat(rows))), "mix points and commas");
}
