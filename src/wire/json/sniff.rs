//! Distinguishes a list of calls from an app's own JSON, even if the text is malformed or
//! truncated.

use super::walk::is_spelling;

/// Returns whether `json` is an array, or an object with an array under `key`, whose first item has
/// `field`.
pub(crate) fn first_item_has(json: &[u8], key: &str, field: &str) -> bool {
    let (mut lexer, mut depth) = (Lexer::Outside, 0usize);
    // The start of the last string, and the depth of the list once it has been found.
    let (mut string, mut list) = (Vec::new(), None);
    // Skipping zero bytes makes the names in UTF-16 look the same as in UTF-8.
    for &byte in json.iter().filter(|&&byte| byte != 0) {
        let was_outside = lexer == Lexer::Outside;
        lexer = lexer.step(byte);
        if !was_outside {
            if lexer != Lexer::Outside && string.len() < 64 {
                string.push(byte);
            }
            continue;
        }
        match (byte, list) {
            (b'"', _) => string.clear(),
            (b'[', None) if depth == 0 || (depth == 1 && is_spelling(&string, key)) => {
                depth += 1;
                list = Some(depth);
            }
            (b'[' | b'{', _) => depth += 1,
            (b':', Some(list)) if depth == list + 1 && is_spelling(&string, field) => return true,
            (b',' | b']' | b'}', Some(list)) if depth == list => return false,
            (b']' | b'}', _) => depth = depth.saturating_sub(1),
            _ => {}
        }
    }
    false
}

/// Tracks, byte by byte, whether JSON text is inside a string.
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
