//! Reads the numbers on the lines of a text, and looks at each byte once.

use super::text::parse_number;

/// A position in a text, which is never on a blank.
#[derive(Clone, Copy)]
pub(super) struct Cursor<'a> {
    text: &'a str,
    at: usize,
    line_count: usize,
}

impl<'a> Cursor<'a> {
    pub(super) fn new(text: &'a str) -> Self {
        let mut cursor = Self { text, at: 0, line_count: 0 };
        cursor.skip_blanks();
        cursor
    }

    /// The number of line ends that it has passed.
    pub(super) fn line_count(&self) -> usize {
        self.line_count
    }

    pub(super) fn rest_of_line(&self) -> &'a str {
        self.text[self.at..].lines().next().unwrap_or_default().trim_end()
    }

    #[inline]
    pub(super) fn is_at_line_end(&self) -> bool {
        matches!(self.peek(), None | Some(b'\n'))
    }

    /// Passes line ends, and lines that start with `comment`. False at the end of the text.
    #[inline]
    pub(super) fn next_line(&mut self, comment: u8) -> bool {
        loop {
            match self.peek() {
                None => return false,
                Some(b'\n') => {
                    self.at += 1;
                    self.line_count += 1;
                }
                Some(byte) if byte == comment => self.at += self.rest_of_line().len(),
                Some(_) => return true,
            }
            self.skip_blanks();
        }
    }

    /// A word of digits.
    #[inline]
    pub(super) fn count(&mut self) -> Option<usize> {
        self.at += usize::from(self.peek() == Some(b'+'));
        let first = self.at;
        let mut count = 0_u64;
        while let Some(digit @ b'0'..=b'9') = self.peek() {
            count = count.wrapping_mul(10).wrapping_add(u64::from(digit - b'0'));
            self.at += 1;
        }
        let end = self.at;
        self.skip_blanks();
        match end - first {
            0 => None,
            _ if self.at == end && !self.is_at_line_end() => None,
            // So few digits cannot have wrapped around.
            len if len <= u64::MAX.ilog10() as usize => count.try_into().ok(),
            _ => self.text[first..end].parse().ok(),
        }
    }

    /// The rest of the line, as [`parse_number`] reads it.
    #[inline]
    pub(super) fn last_number(&mut self) -> Option<f64> {
        let first = self.at;
        if let Ok((value, len)) = fast_float2::parse_partial::<f64, _>(&self.text.as_bytes()[first..]) {
            self.at += len;
            self.skip_blanks();
            if value.is_finite() && self.is_at_line_end() {
                return Some(value);
            }
        }
        self.at = first;
        let word = self.rest_of_line();
        self.at += word.len();
        self.skip_blanks();
        parse_number(word)
    }

    #[inline]
    fn peek(&self) -> Option<u8> {
        self.text.as_bytes().get(self.at).copied()
    }

    #[inline]
    fn skip_blanks(&mut self) {
        self.at += usize::from(self.peek() == Some(b' '));
        if !matches!(self.peek(), Some(b'!'..=b'~' | b'\n')) {
            let rest = self.text[self.at..].trim_start_matches(|c: char| c.is_whitespace() && c != '\n');
            self.at = self.text.len() - rest.len();
        }
    }
}
