//! The one error type. An unfinished solve is a status, not an error.

/// What kind of thing went wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The model's text is wrong, or is outside the language.
    Model,
    /// Data, bounds or a start point do not fit the problem.
    Data,
    /// A file could not be read, understood or written.
    File,
    /// The options are invalid, or do not suit the problem.
    Options,
    /// The device is missing, failed, or is too small for the problem.
    Device,
}

/// Bad input or no usable device. The message names the cause and, where there is one, the place.
#[derive(Clone, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

/// The result of anything in this crate that can fail.
pub type Result<T, E = Error> = std::result::Result<T, E>;

impl Error {
    pub(crate) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into() }
    }

    pub(crate) fn data(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Data, message)
    }

    pub(crate) fn options(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Options, message)
    }

    pub(crate) fn device(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Device, message)
    }

    /// What kind of thing went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }
}

// `main() -> Result` and `unwrap` print with `Debug`, and a source excerpt is unreadable once escaped.
impl std::fmt::Debug for Error {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "{:?} error: {}", self.kind, self.message)
    }
}
