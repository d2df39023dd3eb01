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
        let rest = &self.text.as_bytes()[self.at..];
        let (count, len) = rest.first_chunk().and_then(|&bytes| short_count(bytes)).or_else(|| {
            let len = rest.iter().take_while(|&&byte| byte.is_ascii_digit() || byte == b'+').count();
            Some((self.text[self.at..][..len].parse().ok()?, len))
        })?;
        self.at += len;
        let end = self.at;
        self.skip_blanks();
        (self.at > end || self.is_at_line_end()).then_some(count)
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

/// The number that some bytes open with and its length, if that is 1 to 7 digits. All are handled at once in one
/// integer, since a loop would branch on the length, which cannot be predicted.
#[inline]
fn short_count(bytes: [u8; 8]) -> Option<(usize, usize)> {
    const EACH: u64 = u64::MAX / 0xff;
    let digits = u64::from_le_bytes(bytes) ^ (EACH * u64::from(b'0'));
    // The top bit of a byte is set from 10 on.
    let others = (digits | digits.wrapping_add(EACH * (0x80 - 10))) & (EACH * 0x80);
    let len = Some(others.trailing_zeros() as usize / 8).filter(|len| (1..8).contains(len))?;
    let digits = digits << (64 - 8 * len);
    let pairs = (digits * 10 + (digits >> 8)) & 0x00ff_00ff_00ff_00ff;
    let fours = (pairs * 100 + (pairs >> 16)) & 0x0000_ffff_0000_ffff;
    Some(((fours.wrapping_mul(10_000) + (fours >> 32)) as u32 as usize, len))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_of_any_length_are_read_wherever_they_end() {
        for digits in ["9999999999999", "1023456789012", "0000000000007", "+987654321098"] {
            for word in (2..=digits.len()).map(|len| &digits[..len]).chain(["0", "9"]) {
                for rest in ["", "\n7777777", " 1 2 3 4", "\u{a0}\u{a0}5555"] {
                    assert_eq!(Cursor::new(&format!("{word}{rest}")).count(), word.parse().ok(), "{word}{rest}");
                }
                for rest in [".0 1 2 3", ":1111111", "/", "+1 1 1 1", "é 1 1 1 1"] {
                    assert_eq!(Cursor::new(&format!("{word}{rest}")).count(), None, "{word}{rest}");
                }
            }
        }
    }
}
