//! The axes along which a stack's pages lie, as ImageJ, OME or `tifffile` record them in the first one's description.

use serde::Deserialize;

/// The letter that `tifffile` gives to an axis of unknown meaning.
pub(super) const UNKNOWN: char = 'Q';

/// Letters with their extents, the slowest first.
pub(super) type Axes = Vec<(char, usize)>;

/// Saturates, so that a false description fails the comparison with the file.
pub(super) fn len_of(axes: &[(char, usize)]) -> usize {
    axes.iter().fold(1, |product, &(_, len)| product.saturating_mul(len))
}

pub(super) struct Arrangement {
    /// Those of the pages, then those within one.
    pub(super) axes: Axes,
    /// Runs of pages that are stored out of order.
    pub(super) runs: Vec<Run>,
}

/// `len` pages, from number `stored` of the file on, have the places in the array from `place` on.
pub(super) struct Run {
    pub(super) stored: usize,
    pub(super) place: usize,
    pub(super) len: usize,
}

/// `None` unless the description is in one of those forms. `within` has the axes of one page.
pub(super) fn arrangement(description: &str, within: &Axes, page_count: usize) -> Result<Option<Arrangement>, String> {
    let in_order = |axes| Arrangement { axes, runs: Vec::new() };
    if description.starts_with("ImageJ=") {
        Ok(Some(in_order([of_imagej(description, page_count), within.clone()].concat())))
    } else if description.starts_with('{') {
        Ok(of_tifffile(description, within, page_count).map(in_order))
    } else if description.contains("<OME") || description.contains(":OME") {
        of_ome(description, within).map(Some)
    } else {
        Ok(None)
    }
}

fn of_imagej(description: &str, page_count: usize) -> Axes {
    let count = |key: &str| description.lines().find_map(|line| line.strip_prefix(key)?.trim().parse().ok());
    let axes = [('T', "frames="), ('Z', "slices="), ('C', "channels=")];
    let axes = axes.map(|(letter, key)| (letter, count(key).unwrap_or(1)));
    // A program that appends pages leaves the first description as it was.
    let images = count("images=").unwrap_or(1).max(page_count);
    if len_of(&axes) == images { axes.to_vec() } else { vec![(UNKNOWN, images)] }
}

fn of_tifffile(description: &str, within: &Axes, page_count: usize) -> Option<Axes> {
    #[derive(Deserialize)]
    struct Shaped {
        shape: Vec<usize>,
        axes: Option<String>,
    }
    let Shaped { shape, axes } = serde_json::from_str(description).ok()?;
    let named = axes.filter(|letters| letters.is_ascii() && letters.len() == shape.len());
    let axes: Axes = match named {
        Some(letters) => letters.chars().zip(shape).collect(),
        None => {
            let long: Axes = shape.into_iter().filter(|&len| len != 1).map(|len| (UNKNOWN, len)).collect();
            let of_pages = long.len().checked_sub(within.iter().filter(|&&(_, len)| len != 1).count())?;
            [&long[..of_pages], within].concat()
        }
    };
    // Pages that were written one by one each describe only themselves.
    let len = len_of(&axes);
    (len.is_multiple_of(len_of(within)) && len / len_of(within) >= page_count).then_some(axes)
}

fn of_ome(description: &str, within: &Axes) -> Result<Arrangement, String> {
    let document = roxmltree::Document::parse(description.trim())
        .map_err(|error| format!("the OME description is damaged: {error}"))?;
    let mut images = document.descendants().filter(|node| node.has_tag_name("Pixels"));
    let pixels = images.next().ok_or("the OME description is in another file; save the stack as a single file")?;
    if images.next().is_some() {
        return Err("the file holds several OME images; save the one to be read by itself".into());
    }
    let number = |node: roxmltree::Node, name: &str| node.attribute(name).and_then(|text| text.parse::<usize>().ok());
    let samples = within.iter().find(|&&(letter, _)| letter == 'S').map_or(1, |&(_, len)| len);
    let extent = |letter: char| {
        let len = number(pixels, &format!("Size{letter}")).unwrap_or(1);
        (letter, if letter == 'C' { len.div_ceil(samples) } else { len })
    };
    let order = pixels.attribute("DimensionOrder").unwrap_or("XYZCT");
    let axes: Axes = order.chars().rev().filter(|&letter| "ZCT".contains(letter)).map(extent).collect();
    let run = |node: roxmltree::Node| {
        let place = axes.iter().fold(0_usize, |place, &(letter, len)| {
            place.saturating_mul(len).saturating_add(number(node, &format!("First{letter}")).unwrap_or(0))
        });
        Some(Run { stored: number(node, "IFD")?, place, len: number(node, "PlaneCount").unwrap_or(1) })
    };
    let runs = pixels.children().filter(|node| node.has_tag_name("TiffData")).filter_map(run).collect();
    let split = |&(letter, len): &(char, usize)| {
        let modulo = document.descendants().find(|node| node.has_tag_name(format!("ModuloAlong{letter}").as_str()));
        match modulo.and_then(folded_axis).filter(|&(_, inner)| inner > 0 && len.is_multiple_of(inner)) {
            Some(folded @ (_, inner)) => vec![(letter, len / inner), folded],
            None => vec![(letter, len)],
        }
    };
    Ok(Arrangement { axes: axes.iter().flat_map(split).chain(within.iter().copied()).collect(), runs })
}

/// OME has only five axes, and folds any other into one of them. That of lifetimes gets the letter `H`.
fn folded_axis(modulo: roxmltree::Node) -> Option<(char, usize)> {
    let number = |name| modulo.attribute(name).and_then(|text| text.parse::<f64>().ok());
    let len = match modulo.children().filter(|node| node.has_tag_name("Label")).count() {
        0 => ((number("End")? - number("Start")?) / number("Step").unwrap_or(1.0) + 1.0).round() as usize,
        labels => labels,
    };
    Some((if modulo.attribute("Type") == Some("lifetime") { 'H' } else { UNKNOWN }, len))
}
