//! Splits a line of an MPS file into its fields, and recognises the lines that open a section.

use std::ops::Range;

use crate::files::source::quoted;

/// The character positions of the six fields of fixed form.
const FIXED_FIELDS: [Range<usize>; 6] = [1..3, 4..12, 14..22, 24..36, 39..47, 49..61];

/// The fields in which `$` starts a comment.
const COMMENT_FIELDS: [usize; 2] = [2, 4];

/// Punched cards kept a sequence number after this column.
const FIXED_LINE_LEN: usize = 72;

#[derive(Clone, Copy)]
pub(super) enum Form {
    /// Fields are separated by blanks.
    Free,
    /// Fields have set positions, so a name may hold spaces.
    Fixed,
}

impl Form {
    /// Whether a line of fixed form leaves out the name that it would start with.
    pub(super) fn has_blank_name(self, line: &str) -> bool {
        matches!(self, Self::Fixed) && line.bytes().take(FIXED_FIELDS[1].end).all(|byte| byte == b' ')
    }

    /// The fields of a line that are not blank, up to any comment.
    pub(super) fn split<'a>(self, line: &'a str, fields: &mut Vec<&'a str>) -> Result<(), String> {
        fields.clear();
        match self {
            Self::Free => fields.extend(line.split_whitespace().take_while(|&field| field != "$")),
            Self::Fixed => {
                let misplaced = || format!("{} does not keep to the columns of fixed form", quoted(line.trim()));
                let part = |range: Range<usize>| {
                    line.get(range.start.min(line.len())..range.end.min(line.len()))
                        .map(str::trim)
                        .ok_or_else(misplaced)
                };
                let mut end = 0;
                for (index, range) in FIXED_FIELDS.into_iter().enumerate() {
                    let gap = part(end..range.start)?;
                    let field = part(range.clone())?;
                    if !gap.is_empty() {
                        return Err(misplaced());
                    }
                    if COMMENT_FIELDS.contains(&index) && field.starts_with('$') {
                        return Ok(());
                    }
                    fields.extend(Some(field).filter(|field| !field.is_empty()));
                    end = range.end;
                }
                if !part(end..FIXED_LINE_LEN)?.is_empty() {
                    return Err(misplaced());
                }
            }
        }
        Ok(())
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Section {
    Name,
    Sense,
    ObjectiveName,
    Rows,
    Columns,
    RightSides,
    Ranges,
    Bounds,
    /// One triangle of Q, in the objective's term x'Qx / 2.
    HessianTriangle,
    /// All of Q.
    FullHessian,
    End,
}

impl Section {
    /// The section that the line opens, with the rest of the line.
    pub(super) fn opened_by(line: &str) -> Result<Option<(Self, &str)>, String> {
        let (word, rest) = line.trim().split_once(char::is_whitespace).unwrap_or((line.trim(), ""));
        let rest = rest.trim();
        // Free form lets data start in the first column, and `RHS` is a usual name for a set there.
        let is_indented = line.starts_with(char::is_whitespace);
        if !rest.is_empty() && is_indented {
            return Ok(None);
        }
        let unsupported = |what: &str| Err(format!("the {word} section is not supported: boxmin reads no {what}"));
        let section = match word.to_ascii_uppercase().as_str() {
            "NAME" => Self::Name,
            "OBJSENSE" | "OBJSENS" => Self::Sense,
            "OBJNAME" => Self::ObjectiveName,
            "QSECTION" => Self::HessianTriangle,
            "QCMATRIX" | "CSECTION" => return unsupported("quadratic or conic constraints from MPS"),
            _ if !rest.is_empty() => return Ok(None),
            "ROWS" => Self::Rows,
            "COLUMNS" => Self::Columns,
            "RHS" => Self::RightSides,
            "RANGES" => Self::Ranges,
            "BOUNDS" => Self::Bounds,
            "QUADOBJ" | "QUADS" => Self::HessianTriangle,
            "QMATRIX" => Self::FullHessian,
            "ENDATA" => Self::End,
            "SOS" | "SETS" | "INDICATORS" | "GENCONS" => return unsupported("integer or logical constraints"),
            _ => return Ok(None),
        };
        Ok(Some((section, rest)))
    }

    /// What a line of the section holds.
    pub(super) fn expected(self) -> &'static str {
        match self {
            Self::Name | Self::End => "an MPS section such as ROWS",
            Self::Sense => "MIN or MAX",
            Self::ObjectiveName => "the objective's name, before ROWS",
            Self::Rows => "N, L, G or E, and a row's name",
            Self::Columns => "a column, then one or two rows with their values",
            Self::RightSides | Self::Ranges => "a set's name, then one or two rows with their values",
            Self::Bounds => "LO, UP, FX, FR, MI or PL, a set's name, a column and its bound",
            Self::HessianTriangle | Self::FullHessian => "two columns and a value",
        }
    }
}
