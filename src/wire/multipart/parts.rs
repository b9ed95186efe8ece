//! Finds the parts of a multipart body.

use std::cell::OnceCell;
use std::ops::Range;
use std::sync::LazyLock;

use memchr::memmem::Finder;

use super::part::{Content, Part};
use super::typos;
use crate::error::{Refusal, quote};
use crate::wire::BOM;
use crate::wire::media::MediaType;

/// RFC 2046 allows only 70 characters. A limit keeps the search for a delimiter cheap.
const MAX_BOUNDARY: usize = 256;

/// Finds a line that starts with a dash.
static DASH: LazyLock<Finder<'static>> = LazyLock::new(|| Finder::new(b"\n-"));

/// Finds the parts of one multipart body.
#[derive(Debug)]
pub(crate) struct Parts<'a> {
    /// The outermost body. Offsets in error messages are counted from its start.
    source: &'a [u8],
    input: &'a [u8],
    /// Two dashes and the boundary.
    delimiter: Vec<u8>,
    /// Finds the delimiter anywhere in a line. It is created lazily, because many batches never
    /// need it.
    finder: OnceCell<Box<Finder<'static>>>,
    /// Where the next part starts, until the closing delimiter is seen.
    next: Option<usize>,
}

/// A delimiter's line.
struct Delimiter {
    start: usize,
    /// Where the next line starts.
    end: usize,
    is_closing: bool,
}

impl<'a> Parts<'a> {
    /// Starts to read `input`, whose type is `media`, and skips its preamble. `input` is `source`
    /// or a slice of it.
    pub(crate) fn new(
        media: MediaType<'_>,
        source: &'a [u8],
        input: &'a [u8],
    ) -> Result<Self, Refusal> {
        let boundary = media.parameter("boundary").unwrap_or_default();
        if boundary.is_empty() || boundary.len() > MAX_BOUNDARY {
            return Err(Refusal::malformed_batch(format!(
                "a multipart Content-Type needs a `boundary` of 1 to {MAX_BOUNDARY} characters"
            )));
        }
        let mut parts = Self {
            source,
            input: input.strip_prefix(BOM).unwrap_or(input),
            delimiter: [b"--", &*boundary].concat(),
            finder: OnceCell::new(),
            next: None,
        };
        // A body without a line feed is only valid if it is just a closing delimiter.
        if !input.contains(&b'\n') && input.len() > parts.delimiter.len() + 2 {
            return Err(parts.no_delimiter());
        }
        let first = parts.first_delimiter();
        // A misplaced delimiter is reported first, because it is the likely cause of any other
        // error.
        let preamble = match &first {
            Ok(first) => first.start,
            Err(_) => parts.input.len(),
        };
        parts.check(0..preamble)?;
        let first = first?;
        if first.start > 0 {
            parts.check_preamble(&parts.input[..first.start])?;
        }
        parts.pass(&first)?;
        Ok(parts)
    }

    /// Returns the next part, or `None` after the closing delimiter.
    #[cfg(any(feature = "client", feature = "json"))]
    pub(crate) fn next(&mut self) -> Result<Option<Part<'a>>, Refusal> {
        let part = self.next_unchecked()?;
        part.map(|part| self.check_part(part).map(|()| part))
            .transpose()
    }

    /// Fails if `part` hides another part behind a delimiter that is not at the start of its line.
    pub(crate) fn check_part(&self, part: Part<'_>) -> Result<(), Refusal> {
        let start = part.offset - self.offset(0);
        self.check(start..start + part.padded.len())
    }

    /// Fails if the `content` of `part` contains a whole other part. Only the last `undeclared`
    /// bytes are suspect, because a declared length covers the rest.
    #[inline]
    pub(crate) fn check_content(
        &self,
        part: Part<'_>,
        content: Content<'_>,
        undeclared: usize,
    ) -> Result<(), Refusal> {
        let Some(at) = typos::find_part(content.0, content.0.len() - undeclared) else {
            return Ok(());
        };
        let at = part.offset - self.offset(0) + part.padded.len() - content.0.len() + at;
        let problem = "is missing or has another name before this part (if this text is a body, give the call \
             that contains it a Content-Length)";
        Err(self.typo(at, problem))
    }

    /// Returns the next part, for a reader that knows which parts need no
    /// [check](Self::check_part).
    #[inline(always)]
    pub(crate) fn next_unchecked(&mut self) -> Result<Option<Part<'a>>, Refusal> {
        let Some(start) = self.next.take() else {
            return Ok(None);
        };
        let offset = self.offset(start);
        // In an empty part, one line feed both ends a delimiter and starts the next.
        let Some(delimiter) = self.find_delimiter(start - 1)? else {
            return Err(self.not_closed(start));
        };
        self.pass(&delimiter)?;
        let padded = &self.input[start..start.max(delimiter.start - 1)];
        Ok(Some(Part { padded, offset }))
    }

    fn check(&self, range: Range<usize>) -> Result<(), Refusal> {
        if range.is_empty() {
            return Ok(());
        }
        let finder = self
            .finder
            .get_or_init(|| Box::new(Finder::new(&self.delimiter).into_owned()));
        let Some(at) = typos::find_misplaced(&self.input[range.clone()], finder) else {
            return Ok(());
        };
        let at = range.start + at;
        let problem = match self.input[at - 1] {
            b'\r' => "follows a CR with no LF",
            _ => "is not at the start of its line",
        };
        Err(self.typo(at, problem))
    }

    /// Advances past `delimiter`.
    #[inline]
    fn pass(&mut self, delimiter: &Delimiter) -> Result<(), Refusal> {
        if delimiter.is_closing {
            return self.check_epilogue(delimiter);
        }
        self.next = Some(delimiter.end);
        Ok(())
    }

    #[cold]
    fn check_preamble(&self, preamble: &[u8]) -> Result<(), Refusal> {
        if let Some((at, outer)) = typos::find_outer(preamble, self.boundary()) {
            let (outer, own) = (quote(&outer[2..]), quote(self.boundary()));
            let cause = format!(
                "the body's boundary is {outer}, but its Content-Type names {own}, which \
                 is the boundary of one of its change sets"
            );
            return Err(self.at_line(at, &cause));
        }
        match typos::find_call(preamble) {
            Some(at) => Err(self.typo(at, "is missing before this call")),
            None => Ok(()),
        }
    }

    #[cold]
    fn check_epilogue(&self, delimiter: &Delimiter) -> Result<(), Refusal> {
        let epilogue = &self.input[delimiter.end..];
        if epilogue.is_empty() {
            return Ok(());
        }
        let mut delimiters = memchr::memmem::find_iter(epilogue, &self.delimiter);
        let has_part =
            delimiters.any(|at| typos::starts_part(&epilogue[at + self.delimiter.len()..]));
        if has_part || typos::part_follows(epilogue) || typos::find_call(epilogue).is_some() {
            return Err(self.typo(
                delimiter.start,
                "closes the body here with `--`, before its last part",
            ));
        }
        Ok(())
    }

    fn first_delimiter(&self) -> Result<Delimiter, Refusal> {
        match self.delimiter_at(0)? {
            Some(first) => Ok(first),
            None => self.find_delimiter(0)?.ok_or_else(|| self.no_delimiter()),
        }
    }

    #[inline]
    fn find_delimiter(&self, mut from: usize) -> Result<Option<Delimiter>, Refusal> {
        while let Some(found) = DASH.find(&self.input[from..]) {
            from += found + 1;
            if let Some(delimiter) = self.delimiter_at(from)? {
                return Ok(Some(delimiter));
            }
        }
        Ok(None)
    }

    /// Reads the line at `start`, if it is a delimiter.
    #[inline]
    fn delimiter_at(&self, start: usize) -> Result<Option<Delimiter>, Refusal> {
        let line = &self.input[start..];
        if let Some(rest) = line.strip_prefix(&*self.delimiter) {
            let closing = rest.strip_prefix(b"--");
            let (mut rest, is_closing) = (closing.unwrap_or(rest), closing.is_some());
            while let [b' ' | b'\t' | b'\r', after @ ..] = rest {
                rest = after;
            }
            if rest.starts_with(b"\n") || (is_closing && rest.is_empty()) {
                let end = self.input.len() - rest.len().saturating_sub(1);
                return Ok(Some(Delimiter {
                    start,
                    end,
                    is_closing,
                }));
            }
        }
        if typos::is_misspelled(line, &self.delimiter)
            || typos::hides_bare_call(line, &self.delimiter)
        {
            return Err(self.typo(
                start,
                "is misspelled (it is case-sensitive, and its line must end in CRLF or LF)",
            ));
        }
        Ok(None)
    }

    /// Converts the offset `at` in the input to an offset in the outermost body.
    #[inline]
    fn offset(&self, at: usize) -> usize {
        self.input.as_ptr().addr() - self.source.as_ptr().addr() + at
    }

    fn boundary(&self) -> &[u8] {
        &self.delimiter[2..]
    }

    fn at_line(&self, at: usize, cause: &str) -> Refusal {
        let line = memchr::memchr_iter(b'\n', &self.source[..self.offset(at)]).count() + 1;
        Refusal::malformed_batch(format!("line {line}: {cause}"))
    }

    /// Returns an error if an editor or a shell has damaged a delimiter. That is the real cause of
    /// any other error.
    fn mangled(&self) -> Option<Refusal> {
        if let Some((at, line)) = typos::find_long_dash(self.input, self.boundary()) {
            let cause =
                "starts with a long dash, as word processors write it: replace that with `--`";
            return Some(self.at_line(at, &format!("{} {cause}", quote(line))));
        }
        if let Some((at, line)) = typos::find_wrong_dashes(self.input, &self.delimiter) {
            let count = typos::leading_dashes(line);
            let dashes = if count == 1 { "dash" } else { "dashes" };
            let (line, delimiter) = (quote(line), quote(&self.delimiter));
            let cause = format!(
                "{line} starts with {count} {dashes}, but the delimiter is {delimiter}: exactly two \
                 dashes, and then the `boundary` of the Content-Type"
            );
            return Some(self.at_line(at, &cause));
        }
        let at = [br"\r\n".as_slice(), br"\n"].iter().find_map(|typed| {
            let find = |needle: [&[u8]; 2]| memchr::memmem::find(self.input, &needle.concat());
            find([&self.delimiter, typed]).or_else(|| find([typed, &self.delimiter]))
        })?;
        let delimiter = quote(&self.delimiter);
        Some(self.at_line(
            at,
            &format!("the delimiter {delimiter} {}", typos::TYPED_LINE_END),
        ))
    }

    #[cold]
    fn typo(&self, at: usize, problem: &str) -> Refusal {
        let delimiter = quote(&self.delimiter);
        let cause = format!("the delimiter {delimiter} {problem}, so a part would be lost");
        self.mangled().unwrap_or_else(|| self.at_line(at, &cause))
    }

    /// Creates the error for a part at `start` that no delimiter ends.
    #[cold]
    fn not_closed(&self, start: usize) -> Refusal {
        let closing = [&self.delimiter[..], b"--"].concat();
        if let Some(at) = memchr::memmem::rfind(&self.input[start..], &closing) {
            let after = &self.input[start + at + closing.len()..];
            if after.trim_ascii().is_empty() {
                let cause = format!(
                    "the closing delimiter {} must start a line",
                    quote(&closing)
                );
                return self
                    .mangled()
                    .unwrap_or_else(|| self.at_line(start + at, &cause));
            }
        }
        let is_nested = self.input.as_ptr_range().end != self.source.as_ptr_range().end;
        let problem = if is_nested {
            "the change set is not closed"
        } else {
            "the body is cut off"
        };
        let cause = format!(
            "{problem}: no closing delimiter {} follows the part at byte {}",
            quote(&closing),
            self.offset(start),
        );
        self.mangled()
            .unwrap_or_else(|| self.at_line(start, &cause))
    }

    #[cold]
    fn no_delimiter(&self) -> Refusal {
        let cause = match self.input {
            [] => "it is empty",
            [0xFF, 0xFE, ..] | [0xFE, 0xFF, ..] => "it is UTF-16, so save it as UTF-8",
            [b'[' | b'{', ..] => "it is JSON, which needs the Content-Type `application/json`",
            input if input.contains(&b'\n') => "check the `boundary` in Content-Type",
            input if input.contains(&b'\r') => {
                "its lines end in CR alone, and must end in CRLF or LF"
            }
            _ => "it has no line ends (with curl, use --data-binary)",
        };
        let delimiter = quote(&self.delimiter);
        let message = format!("the body has no line {delimiter}: {cause}");
        self.mangled()
            .unwrap_or_else(|| Refusal::malformed_batch(message))
    }
}
