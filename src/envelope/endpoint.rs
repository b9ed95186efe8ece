//! Decides which requests are batches. Nothing here allocates for a request that is not one.

use std::fmt::Debug;
use std::sync::Arc;

use http::{Method, Request};
use percent_encoding::{percent_decode, percent_decode_str};

use crate::body::Payload;
use crate::error::Refusal;
use crate::format::{Claim, Codec, Format, Head};
use crate::request::RecogniseBatch;
use crate::wire::form;

#[derive(Clone, Debug, Default)]
pub(crate) struct Endpoints {
    list: Vec<Endpoint>,
    /// Whether an endpoint takes a method other than POST.
    takes_others: bool,
    /// The [`initial`] of each endpoint, which rules out most other paths at once.
    initials: u64,
    /// This is set if the app may have routes at the endpoints' paths.
    pub(crate) app_routes: Option<Arc<dyn AppRoutes>>,
    /// Whether a path must be one of an endpoint's [`spellings`](Endpoint::spellings).
    pub(crate) needs_exact_path: bool,
}

/// What a framework knows about the app's own routes.
pub(crate) trait AppRoutes: Debug + Send + Sync + 'static {
    fn serves(&self, method: &Method, path: &str) -> bool;
}

#[derive(Clone, Debug)]
pub(crate) struct Endpoint {
    segments: Vec<Segment>,
    /// The path as a route's pattern, in its plain and its fully escaped spelling. Routers compare
    /// paths as they are written, and some clients write `$batch` as `%24batch`.
    pub(crate) spellings: [String; 2],
    format: Format,
}

/// One segment of an endpoint's path.
#[derive(Clone, Debug, PartialEq)]
enum Segment {
    /// Literal text, with its escapes decoded.
    Literal(Vec<u8>),
    /// The name in a `{param}`.
    Parameter(String),
}

impl Segment {
    fn is_parameter(&self) -> bool {
        matches!(self, Self::Parameter(_))
    }
}

/// The endpoint that a request is for, and its format's verdict on the request's head.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Match {
    index: usize,
    claim: Claim,
}

impl Match {
    /// Returns whether only the body can tell if this is a batch.
    pub(crate) fn needs_body(self) -> bool {
        self.claim == Claim::DependsOnBody
    }

    pub(crate) fn is_unsupported(self) -> bool {
        self.claim == Claim::WrongMediaType
    }
}

impl Endpoints {
    #[track_caller]
    pub(crate) fn add(&mut self, path: &str, format: Format) {
        assert!(
            path.starts_with('/') && !path.contains(['?', '#']),
            "a batch endpoint is a path that starts with `/`, not `{path}`"
        );
        let mut segments = Vec::new();
        for segment in path.split('/').skip(1) {
            let name = segment.strip_prefix('{').and_then(|s| s.strip_suffix('}'));
            assert!(
                !name.unwrap_or(segment).contains(['{', '}']) && !segment.starts_with("{*"),
                "a `{{param}}` must be one whole segment, and it is not in the batch \
                 endpoint `{path}`"
            );
            segments.push(match name {
                Some("") => Segment::Parameter(format!("_{}", segments.len())),
                Some(name) => Segment::Parameter(name.to_owned()),
                None => Segment::Literal(percent_decode_str(segment).collect()),
            });
        }
        self.takes_others |= format.codec().methods() != [Method::POST];
        self.initials |= match &segments[0] {
            Segment::Literal(text) if text.is_empty() => initial(b"") | initial(b"/"),
            Segment::Literal(text) => initial(text) | initial(b"%"),
            Segment::Parameter(_) => u64::MAX,
        };
        self.list.push(Endpoint {
            spellings: [spell(&segments, plain), spell(&segments, escaped)],
            segments,
            format,
        });
    }

    pub(crate) fn get(&self, found: Match) -> &Endpoint {
        &self.list[found.index]
    }

    #[inline]
    pub(crate) fn recognise(&self, head: Head<'_>) -> Option<Match> {
        let method = *head.method == Method::POST || self.takes_others;
        let initial = || initial(head.uri.path().as_bytes().get(1..).unwrap_or_default());
        if method && self.initials & initial() != 0 {
            self.search(head)
        } else {
            None
        }
    }

    /// Finds the endpoint of a request. The endpoint that was added last wins, so a default can be
    /// replaced.
    fn search(&self, head: Head<'_>) -> Option<Match> {
        let (path, mut unsupported, mut shared) = (head.uri.path(), None, false);
        for (index, endpoint) in self.list.iter().enumerate().rev() {
            if !endpoint.matches(path) || !endpoint.codec().methods().contains(head.method) {
                continue;
            }
            if self.needs_exact_path && !endpoint.is_spelled_as(path) {
                continue;
            }
            let claim = match endpoint.codec().claim(head) {
                Claim::Batch if self.app_serves(head) => Claim::DependsOnBody,
                claim => claim,
            };
            match claim {
                Claim::NoBatch => shared = true,
                Claim::Batch | Claim::DependsOnBody => return Some(Match { index, claim }),
                // A path with parameters may also be one of the app's routes, so the app gets the
                // request.
                Claim::WrongMediaType if endpoint.segments.iter().any(Segment::is_parameter) => {}
                Claim::WrongMediaType => unsupported = Some(Match { index, claim }),
            }
        }
        let unsupported = unsupported?;
        (!shared && !self.app_serves(head)).then_some(unsupported)
    }

    fn app_serves(&self, head: Head<'_>) -> bool {
        let routes = self.app_routes.as_ref();
        routes.is_some_and(|routes| routes.serves(head.method, head.uri.path()))
    }

    #[cfg(feature = "axum")]
    pub(crate) fn iter(&self) -> impl Iterator<Item = &Endpoint> {
        self.list.iter()
    }

    /// Returns whether `path` is that of an endpoint, whatever the request's method and type are.
    pub(crate) fn has_path(&self, path: &str) -> bool {
        self.list.iter().any(|endpoint| endpoint.matches(path))
    }

    /// Returns the media types that the formats at `path` read.
    pub(crate) fn media_types(&self, path: &str) -> Vec<&str> {
        let mut types = Vec::new();
        for endpoint in self.list.iter().filter(|endpoint| endpoint.matches(path)) {
            for media in endpoint.codec().media_types() {
                if !types.contains(&media) {
                    types.push(media);
                }
            }
        }
        types
    }
}

impl RecogniseBatch for Endpoints {
    fn is_batch(&self, call: &Request<Payload>) -> Result<bool, Refusal> {
        match self.recognise(Head::of_request(call)) {
            Some(found) if found.needs_body() => self.get(found).has_batch_in(call),
            found => Ok(found.is_some()),
        }
    }
}

impl Endpoint {
    #[cold]
    fn has_batch_in(&self, call: &Request<Payload>) -> Result<bool, Refusal> {
        self.codec()
            .is_batch(Head::of_request(call), &call.body().to_bytes())
    }

    pub(crate) fn codec(&self) -> &dyn Codec {
        self.format.codec()
    }

    /// Returns the values of the path's parameters, joined as a path, or `None` if it has no
    /// parameters.
    pub(crate) fn captures(&self, path: &str) -> Option<String> {
        let captures: String = path
            .split('/')
            .skip(1)
            .zip(&self.segments)
            .filter(|(_, pattern)| pattern.is_parameter())
            .flat_map(|(segment, _)| ["/", segment])
            .collect();
        (!captures.is_empty()).then_some(captures)
    }

    /// Returns whether `path`, which [matches](Self::matches), is written as one of the spellings.
    fn is_spelled_as(&self, path: &str) -> bool {
        self.spellings.iter().any(|spelling| {
            let mut segments = spelling.split('/').zip(path.split('/'));
            segments.all(|(own, other)| own == other || own.starts_with('{'))
        })
    }

    #[inline]
    fn matches(&self, path: &str) -> bool {
        let rest = self
            .segments
            .iter()
            .try_fold(path.as_bytes(), |rest, pattern| {
                let rest = rest.strip_prefix(b"/")?;
                match pattern {
                    Segment::Literal(text) => text.iter().copied().try_fold(rest, strip_byte),
                    Segment::Parameter(_) => match memchr::memchr(b'/', rest).unwrap_or(rest.len())
                    {
                        0 => None,
                        end => Some(&rest[end..]),
                    },
                }
            });
        rest.is_some_and(<[u8]>::is_empty)
    }
}

/// Writes `segments` as a route's pattern, using `literal` for all but the captures.
fn spell(segments: &[Segment], literal: fn(&[u8]) -> String) -> String {
    let segment = |segment: &Segment| match segment {
        Segment::Literal(text) => format!("/{}", literal(text)),
        Segment::Parameter(name) => format!("/{{{name}}}"),
    };
    segments.iter().map(segment).collect()
}

/// Escapes only the characters that a route's segment cannot contain.
fn plain(text: &[u8]) -> String {
    let Ok(text) = std::str::from_utf8(text) else {
        return escaped(text);
    };
    let spell = |c: char| {
        if c.is_ascii_control() || " #%/<>?`{}".contains(c) {
            escaped(&[c as u8])
        } else {
            c.to_string()
        }
    };
    text.chars().map(spell).collect()
}

fn escaped(text: &[u8]) -> String {
    form::encode(text).to_string()
}

/// Returns a mask with one bit for the first byte of `text`. Several bytes share each bit.
#[inline]
fn initial(text: &[u8]) -> u64 {
    1 << text.first().map_or(0, |byte| byte % 64)
}

/// Strips `wanted`, which may be percent-encoded, from the start of a segment.
#[inline]
fn strip_byte(path: &[u8], wanted: u8) -> Option<&[u8]> {
    match path {
        [b'%', _, _, rest @ ..] if percent_decode(&path[..3]).eq([wanted]) => Some(rest),
        [byte, rest @ ..] if *byte == wanted && wanted != b'/' => Some(rest),
        _ => None,
    }
}
