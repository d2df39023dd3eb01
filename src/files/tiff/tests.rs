use std::io::Cursor;

use tiff::encoder::compression::{Compression, Deflate, Lzw, Packbits, Uncompressed};
use tiff::encoder::{TiffEncoder, colortype};
use tiff::tags::Tag;

use super::{TiffFile, TiffStack};
use crate::files::AtomicFile;
use crate::files::testing::{Sample, assert_refused};

/// Pages of 3 rows and 2 columns, in strips of 2 rows, whose pixels count up from 0.
pub(in crate::files) fn stack(pages: u16, description: &str, compression: impl Compression + Clone) -> Vec<u8> {
    let mut bytes = Cursor::new(Vec::new());
    let mut encoder = TiffEncoder::new(&mut bytes).unwrap();
    for page in 0..pages {
        let mut image = encoder.new_image_with_compression::<colortype::Gray16, _>(2, 3, compression.clone()).unwrap();
        image.rows_per_strip(2).unwrap();
        image.encoder().write_tag(Tag::ImageDescription, description).unwrap();
        image.write_data(&Vec::from_iter(6 * page..6 * page + 6)).unwrap();
    }
    bytes.into_inner()
}

pub(in crate::files) const OME: &str = r#"<OME xmlns="ome"><Image><Pixels DimensionOrder="XYTCZ" SizeT="2" SizeC="2">
    <TiffData IFD="0" FirstC="1" PlaneCount="2"/><TiffData IFD="2"/><TiffData IFD="3" FirstT="1"/></Pixels></Image></OME>"#;

fn open(bytes: &[u8]) -> crate::Result<TiffFile> {
    TiffFile::open(&Sample::new("a.tif", bytes))
}

#[test]
fn any_range_is_read_under_every_compression() {
    let name = "a stack";
    for bytes in [
        stack(4, name, Uncompressed),
        stack(4, name, Lzw),
        stack(4, name, Deflate::default()),
        stack(4, name, Packbits),
    ] {
        let mut file = open(&bytes).unwrap();
        assert_eq!((file.letters(), file.shape()), ("QYX", &[4, 3, 2][..]));
        for range in [0..1, 6..7, 1..5, 7..11, 5..6, 3..20, 0..24] {
            let mut values = Vec::new();
            file.read(range.clone(), &mut values).unwrap();
            assert_eq!(values, range.map(|element| element as f64).collect::<Vec<_>>());
        }
    }
}

#[test]
fn descriptions_give_the_axes() {
    for (description, letters, first) in [
        ("ImageJ=1.54f\nimages=4\nchannels=2\nframes=2\n", "TCYX", 0.0),
        ("ImageJ=1.54f\nimages=4\nslices=4\n", "ZYX", 0.0),
        (r#"{"shape": [2, 1, 2, 3, 2]}"#, "QQYX", 0.0),
        (r#"{"shape": [4, 3, 2], "axes": "YXT"}"#, "YXT", 0.0),
        (r#"{"shape": [3, 2]}"#, "QYX", 0.0),
        (OME, "CTYX", 12.0),
        (
            r#"<OME><Pixels SizeT="4"/><ModuloAlongT Type="lifetime" Start="1" End="1.5" Step="0.5"/></OME>"#,
            "THYX",
            0.0,
        ),
    ] {
        let file = open(&stack(4, description, Lzw)).unwrap();
        assert_eq!(file.letters(), letters, "{description}");
        assert_eq!(file.into_data().unwrap().values()[0], first);
    }
}

#[test]
fn a_stack_that_is_not_whole_is_refused() {
    assert_refused(open(b"1,2,3\n"), "not a whole TIFF file");
    assert_refused(open(&stack(2, "ImageJ=1\nimages=3\n", Lzw)), "has 3 pages, but the file has 2");
    assert_refused(open(&stack(1, "ImageJ=1\nimages=900\n", Uncompressed)), "cut short");
    assert_refused(open(&stack(4, &OME.replace("FirstT", "Last"), Lzw)), "does not place every page");
}

#[test]
fn maps_are_written_in_any_pieces() {
    let path = Sample::new("maps.tif", "");
    let mut maps =
        TiffStack::create(AtomicFile::create(&path).unwrap(), &[2, 1, 2], vec!["a".into(), "τ".into()]).unwrap();
    maps.push(3, |pixel, channel| (10 * channel + pixel) as f64).unwrap();
    maps.push(1, |_, channel| (10 * channel + 3) as f64).unwrap();
    maps.finish().unwrap();
    let file = TiffFile::open(&path).unwrap();
    assert_eq!(file.letters(), "ZCYX");
    assert_eq!(file.into_data().unwrap().values(), [0.0, 1.0, 10.0, 11.0, 2.0, 3.0, 12.0, 13.0]);
}
