//! Tells the text in JSON strings from the rest.

/// Follows, byte by byte, whether JSON text is inside a string.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Lexer {
    #[default]
    Outside,
    InString,
    AfterBackslash,
}

impl Lexer {
    pub(crate) fn step(self, byte: u8) -> Self {
        match (self, byte) {
            (Self::Outside, b'"') | (Self::AfterBackslash, _) => Self::InString,
            (Self::InString, b'"') => Self::Outside,
            (Self::InString, b'\\') => Self::AfterBackslash,
            _ => self,
        }
    }
}
