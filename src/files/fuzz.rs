//! Seeded damage to files of each format. A reader may accept or refuse them, but not panic.

use std::panic::catch_unwind;

use fastrand::Rng;
use tiff::encoder::compression::{Deflate, Lzw, Packbits, Uncompressed};

use super::point::tests::{Names, written};
use super::testing::{Sample, gzip, npy, npz};
use super::tiff::tests::{OME, stack};
use super::{AxisName, Cut, InstanceArray, read_data, read_point};
use crate::workers::Workers;

const PIECES: [&[u8]; 20] = [
    b",",
    b";",
    b"\t",
    b" ",
    b"\n",
    b"\r",
    b"\"",
    b"#",
    b"-",
    b"0",
    b"nan",
    b"1e999",
    b"99999999999999999999",
    b"\xff",
    b"\xe2\x88\x92",
    b"\xc3\xa9",
    b"sep=",
    b"(",
    b"4294967296",
    b"\0",
];

fn samples() -> Vec<(&'static str, Vec<u8>)> {
    let mut samples = vec![
        ("a.csv", b"Run 7\n\ntime;y;note\ns;V;\n1;2,5;\"a;b\"\n2;-1,5e3;\n".to_vec()),
        ("a.csv", b"sep=,\nt,y\n1,5\n2,05\n".to_vec()),
        ("a.txt", b"# t y\n1  2.5 3\n 4 5D-1 6\n".to_vec()),
        ("a.tsv", gzip(b"y\tz\n1\t2\n")),
        ("a.mtx", b"%%MatrixMarket matrix coordinate real symmetric\n3 3 2\n1 1 2\n3 2 -1\n".to_vec()),
        ("a.mtx", b"%%MatrixMarket matrix array real skew-symmetric\n3 3\n1\n2\n3\n".to_vec()),
        ("a.npy", npy("'>i2'", true, "(2, 3)", &[1; 12])),
        ("a.csv", b",0,1\n0,1.5,\n,,\n1,NA,2\nTotal,1.5,2\n".to_vec()),
        ("a.txt", b"\"t\" \"y\"\n\"a b\" 1 2\n\"c\" 3 ND\n\"Mean\" 2 2\n".to_vec()),
        ("a.npz", npz(false)),
        ("a.npz", npz(true)),
        ("a.tif", stack(2, "ImageJ=1\nimages=2\nframes=2\n", Uncompressed)),
        ("a.tif", stack(2, r#"{"shape": [2, 3, 2], "axes": "TYX"}"#, Deflate::default())),
        ("a.tif", stack(4, OME, Lzw)),
        ("a.tif", stack(1, "a page", Packbits)),
    ];
    for name in ["x.npy", "x.csv", "x.json", "x.png"] {
        samples.push((name, std::fs::read(&*written(name, &[0.1, 0.2, 0.3, 0.4, 5.0])).unwrap()));
    }
    samples
}

#[test]
fn damaged_arrays_and_points_never_panic() {
    let rounds = std::env::var("BOXMIN_FUZZ_ROUNDS").map_or(5000, |rounds| rounds.parse().unwrap());
    let samples = samples();
    let mut random = Rng::with_seed(1);
    let mut accepted = 0;
    for round in 0..rounds {
        let (name, mut bytes) = samples[round % samples.len()].clone();
        for _ in 0..random.usize(1..4) {
            let at = random.usize(..=bytes.len());
            let piece = PIECES.get(random.usize(..PIECES.len() + 4)).copied().unwrap_or_default();
            // A format with offsets is refused at once if its bytes move.
            if at < bytes.len() && (name.ends_with("tif") || name.ends_with("npz")) && random.u8(..8) > 0 {
                bytes[at] = [0, 1, 2, 3, 255, random.u8(..)][random.usize(..6)];
            } else {
                let end = bytes.len().min(at + [0, 0, 1, 2, 30][random.usize(..5)]);
                bytes.splice(at..end, piece.to_vec());
            }
        }
        let file = Sample::new(name, &bytes);
        let shared_columns: &[&str] = if random.u8(..4) == 0 { &["y"] } else { &[] };
        let axis = random.bool().then(|| AxisName::Number(random.isize(-3..3)));
        let cut = Cut { rank: random.usize(..3), axis, shared_columns };
        let outcome = catch_unwind(|| {
            let rows = InstanceArray::open(&file, None, cut, Workers::ONE)
                .and_then(|mut rows| rows.read(0..rows.count().min(2), &mut Vec::new()));
            let point = read_point(&file, &Names, &mut [0.0; 5]);
            let arrays = [None, Some("y")].map(|column| read_data(&file, column, Workers::ONE));
            for data in arrays.iter().flatten().filter(|data| data.pattern.is_none()) {
                assert_eq!(data.shape().iter().product::<usize>(), data.values().len());
            }
            rows.is_ok() || point.is_ok() || arrays[1].is_ok()
        });
        accepted += usize::from(outcome.unwrap_or_else(|_| panic!("{name}: {}", bytes.escape_ascii())));
    }
    assert!(accepted > rounds / 40, "only {accepted} files were still readable");
}
