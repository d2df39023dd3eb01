//! The letters and numbers of an `.nl` file, which are lines of text or bytes after its header.

use crate::files::quoted;

/// Why the file was refused. The reader adds the place.
pub type Parsed<T> = Result<T, String>;

#[derive(Clone, Copy, PartialEq)]
pub enum Encoding {
    Text,
    Binary { big_endian: bool },
}

pub struct Input<'a> {
    bytes: &'a [u8],
    position: usize,
    pub encoding: Encoding,
}

const CUT_SHORT: &str = "the file is cut short";

impl<'a> Input<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, position: 0, encoding: Encoding::Text }
    }

    pub fn remaining(&self) -> usize {
        self.bytes.len() - self.position
    }

    /// The line or the byte that has been reached.
    pub fn place(&self) -> String {
        match self.encoding {
            Encoding::Text => format!(":{}", self.bytes[..self.position].split(|&byte| byte == b'\n').count()),
            Encoding::Binary { .. } => format!(", byte {}", self.position),
        }
    }

    fn take_while(&mut self, test: impl Fn(u8) -> bool) -> &'a [u8] {
        let rest = &self.bytes[self.position..];
        let len = rest.iter().position(|&byte| !test(byte)).unwrap_or(rest.len());
        self.position += len;
        &rest[..len]
    }

    /// Passes over what is left of a line of text, which is a comment, and its end.
    pub fn end_line(&mut self) {
        if self.encoding == Encoding::Text {
            self.take_while(|byte| byte != b'\n');
            self.position = self.bytes.len().min(self.position + 1);
        }
    }

    /// Moves to the next line of text that is not blank. Returns whether the file goes on.
    pub fn next_line(&mut self) -> bool {
        while self.encoding == Encoding::Text {
            self.end_line();
            self.take_while(|byte| byte.is_ascii_whitespace());
            if self.bytes.get(self.position) != Some(&b'#') {
                break;
            }
        }
        self.remaining() > 0
    }

    /// The character that starts the next line.
    pub fn next_letter(&mut self) -> Parsed<u8> {
        self.next_line();
        self.letter()
    }

    pub fn letter(&mut self) -> Parsed<u8> {
        self.binary().map(|[letter]| letter)
    }

    /// The next word of a line of text. Empty at its end.
    pub fn word(&mut self) -> &'a [u8] {
        self.take_while(|byte| byte == b' ' || byte == b'\t');
        self.take_while(|byte| !byte.is_ascii_whitespace() && byte != b'#')
    }

    pub fn parse<T: std::str::FromStr>(&self, word: &[u8], what: &str) -> Parsed<T> {
        str::from_utf8(word).ok().and_then(|word| word.parse().ok()).ok_or_else(|| match word {
            [] if self.remaining() == 0 => CUT_SHORT.to_owned(),
            _ => format!("expected {what}, found {}", quoted(&String::from_utf8_lossy(word))),
        })
    }

    /// So many bytes, the least significant first.
    fn binary<const N: usize>(&mut self) -> Parsed<[u8; N]> {
        let mut bytes = *self.bytes[self.position..].first_chunk().ok_or(CUT_SHORT)?;
        self.position += N;
        if self.encoding == (Encoding::Binary { big_endian: true }) {
            bytes.reverse();
        }
        Ok(bytes)
    }

    pub fn integer(&mut self) -> Parsed<i32> {
        if self.encoding != Encoding::Text {
            return self.binary().map(i32::from_le_bytes);
        }
        let word = self.word();
        self.parse(word, "a whole number")
    }

    pub fn short(&mut self) -> Parsed<i32> {
        if self.encoding == Encoding::Text { self.integer() } else { Ok(i16::from_le_bytes(self.binary()?).into()) }
    }

    /// A number from 0 that is less than `limit`.
    pub fn index(&mut self, limit: usize, what: &str) -> Parsed<usize> {
        let number = self.integer()?;
        let index = usize::try_from(number).ok().filter(|&index| index < limit);
        index.ok_or_else(|| format!("there is no {what} {number}"))
    }

    /// How many items follow. Each takes a byte at least.
    pub fn count(&mut self) -> Parsed<usize> {
        let count = usize::try_from(self.integer()?).map_err(|_| "a count is negative")?;
        if count <= self.remaining() { Ok(count) } else { Err(format!("{CUT_SHORT}: {count} items should follow")) }
    }

    pub fn number(&mut self) -> Parsed<f64> {
        let number = match self.encoding {
            Encoding::Text => {
                let word = self.word();
                self.parse(word, "a number")?
            }
            Encoding::Binary { .. } => f64::from_le_bytes(self.binary()?),
        };
        if number.is_nan() { Err("a number is NaN".to_owned()) } else { Ok(number) }
    }

    pub fn name(&mut self) -> Parsed<&'a [u8]> {
        if self.encoding == Encoding::Text {
            return Ok(self.word());
        }
        let len = self.count()?;
        self.position += len;
        Ok(&self.bytes[self.position - len..self.position])
    }
}
