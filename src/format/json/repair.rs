//! Repairs the almost-JSON that people paste from lemric's documentation.

use crate::wire::json::Lexer;

/// The text that is put before `[...], "include_headers": false`. It shifts the columns of line 1.
const OPENING: &str = r#"{"batch":"#;

/// Replaces trailing commas with spaces, and adds missing outer braces. Returns the text, and by
/// how many columns its first line has shifted.
pub(super) fn repair(text: &[u8]) -> (Vec<u8>, usize) {
    let mut repaired = text.to_vec();
    let (mut lexer, mut depth, mut braceless) = (Lexer::default(), 0usize, false);
    let (mut comma, mut previous) = (None, b' ');
    for (at, &byte) in text.iter().enumerate() {
        if lexer == Lexer::Outside && !byte.is_ascii_whitespace() {
            match byte {
                b'[' | b'{' => depth += 1,
                b']' | b'}' => {
                    depth = depth.saturating_sub(1);
                    comma.inspect(|&comma: &usize| repaired[comma] = b' ');
                }
                b'"' if depth == 0 && previous == b',' => braceless = true,
                _ => {}
            }
            comma = (byte == b',' && !matches!(previous, b'[' | b'{' | b',')).then_some(at);
            previous = byte;
        }
        lexer = lexer.step(byte);
    }
    if let (Some(comma), 0) = (comma, depth) {
        repaired[comma] = b' ';
    }
    if braceless && text.trim_ascii_start().starts_with(b"[") {
        return (
            [OPENING.as_bytes(), &repaired, b"}"].concat(),
            OPENING.len(),
        );
    }
    (repaired, 0)
}
