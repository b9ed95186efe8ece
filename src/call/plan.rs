//! A decoded batch: the calls, what each waits for and what it refers to.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderName, HeaderValue, Method};

use super::{Answer, Ids};
use crate::body::Payload;
use crate::dispatch::Transact;
use crate::error::Refusal;
use crate::wire::head::{HeadError, MAX_HEAD_BYTES, MAX_HEADERS};
use crate::wire::media::MediaType;

/// What a format makes of an envelope.
pub(crate) struct Plan {
    /// A call that could not be read is refused in its slot.
    pub(crate) calls: Vec<Result<Draft, Refusal>>,
    pub(crate) ids: Ids,
    /// Pairs of a call and a parent that must succeed before it. A group's first call stands for it.
    pub(crate) waits: Vec<(usize, usize)>,
    /// Runs of calls that succeed or fail together, in ascending order.
    pub(crate) groups: Vec<Range<usize>>,
    pub(crate) transactions: Option<Arc<dyn Transact>>,
    pub(crate) order: Order,
    pub(crate) references: Option<Box<dyn References>>,
    pub(crate) targets: TargetRules,
    /// The query that calls inherit, where that is not the envelope's own.
    pub(crate) query: Option<Vec<u8>>,
    pub(crate) budget: Budget,
    max_calls: usize,
}

impl Plan {
    pub(crate) fn new(max_calls: usize, max_bytes: usize) -> Self {
        Self {
            calls: Vec::new(),
            ids: Ids::default(),
            waits: Vec::new(),
            groups: Vec::new(),
            transactions: None,
            order: Order::Any,
            references: None,
            targets: TargetRules::default(),
            query: None,
            budget: Budget {
                left: max_bytes,
                limit: max_bytes,
            },
            max_calls,
        }
    }

    /// Applies a format's own limit, which cannot raise the layer's.
    pub(crate) fn limit_calls(&mut self, limit: usize) {
        self.max_calls = self.max_calls.min(limit);
    }

    /// Makes room for as many calls as an envelope of this size is likely to hold.
    pub(crate) fn expect(&mut self, calls: usize) {
        let calls = calls.min(self.max_calls);
        self.calls.reserve(calls);
        self.ids.reserve(calls);
    }

    /// Forgets the calls, so that they can be read again.
    pub(crate) fn clear(&mut self) {
        self.calls.clear();
        self.ids = Ids::default();
    }

    /// The index of the next call. Fails at the first call over the limit, so that a decoder
    /// reads no further.
    #[inline]
    pub(crate) fn next_index(&self) -> Result<usize, Refusal> {
        self.admit(self.calls.len() + 1).map(|()| self.calls.len())
    }

    #[inline]
    pub(crate) fn admit(&self, calls: usize) -> Result<(), Refusal> {
        if calls > self.max_calls {
            return Err(Refusal::too_many_calls(self.max_calls));
        }
        Ok(())
    }

    #[inline(always)]
    pub(crate) fn push(&mut self, id: Option<&[u8]>, call: Result<Draft, Refusal>) {
        self.ids.push(id);
        self.calls.push(call);
    }
}

/// A call as the client wrote it, before it inherits anything.
#[derive(Clone, Debug, Default)]
pub(crate) struct Draft {
    pub(crate) method: Method,
    pub(crate) target: Bytes,
    /// Whether a path is from the host's root whatever the endpoint's [`Root`], as a `Location` is.
    pub(crate) from_host: bool,
    pub(crate) headers: Vec<(HeaderName, HeaderValue)>,
    pub(crate) body: Payload,
    /// A parameter that the call sets in its body, and so does not inherit in its query.
    pub(crate) sets: Option<&'static str>,
}

impl Draft {
    pub(crate) fn header(&self, wanted: &HeaderName) -> Option<&HeaderValue> {
        let found = self.headers.iter().find(|(name, _)| name == wanted);
        found.map(|(_, value)| value)
    }

    pub(crate) fn set_header(&mut self, name: HeaderName, value: HeaderValue) {
        self.headers.retain(|(other, _)| *other != name);
        self.headers.push((name, value));
    }

    pub(crate) fn media_type(&self) -> MediaType<'_> {
        let value = self.header(&http::header::CONTENT_TYPE);
        value.map_or_else(MediaType::default, |value| MediaType::new(value.as_bytes()))
    }

    #[inline]
    pub(super) fn check_head(&self) -> Result<(), HeadError> {
        let sizes = self.headers.iter();
        let sizes = sizes.map(|(name, value)| name.as_str().len() + value.len());
        if self.headers.len() > MAX_HEADERS {
            Err(HeadError::TooMany)
        } else if self.target.len() + sizes.sum::<usize>() > MAX_HEAD_BYTES {
            Err(HeadError::TooLarge)
        } else {
            Ok(())
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Order {
    Any,
    Sequential,
    /// Sequential, and nothing starts after the first error.
    UntilError,
}

pub(crate) fn group_of(groups: &[Range<usize>], call: usize) -> Option<Range<usize>> {
    let next = groups.get(groups.partition_point(|group| group.end <= call));
    next.filter(|group| group.contains(&call)).cloned()
}

/// An endpoint's rules for its calls' targets.
#[derive(Clone, Debug, Default)]
pub(crate) struct TargetRules {
    pub(crate) root: Root,
    pub(crate) paths_only: bool,
    pub(crate) one_api: bool,
}

/// Where `/a` and `a` start.
#[derive(Clone, Debug, Default)]
pub(crate) enum Root {
    /// `/a` at the host's root, `a` in the endpoint's directory.
    #[default]
    Standard,
    /// Both in the endpoint's directory.
    Directory,
    /// Both under this path, which starts and ends with a slash.
    Path(Arc<str>),
}

impl Root {
    pub(crate) fn path(path: &str) -> Self {
        match path.trim_matches('/') {
            "" => Self::Path("/".into()),
            path => Self::Path(format!("/{path}/").into()),
        }
    }
}

/// A format's way to put values from one call's answer into another call.
pub(crate) trait References: Send {
    /// Sees each call's path as clients know it: the stripped prefix, and the rest.
    fn started(&mut self, _index: usize, _path: [&str; 2]) {}

    /// Sees each answer, and keeps what later calls need of it.
    fn keep(&mut self, index: usize, answer: &Answer);

    /// Completes a call whose parents have all succeeded.
    fn fill(&mut self, index: usize, draft: &mut Draft, budget: &mut Budget)
    -> Result<(), Refusal>;
}

/// How many more bytes a batch may make out of what it sent once.
#[derive(Debug)]
pub(crate) struct Budget {
    left: usize,
    limit: usize,
}

impl Budget {
    /// Pays for `bytes` before they are made. `cause` is plural, such as "references".
    #[inline]
    pub(crate) fn spend(&mut self, bytes: usize, cause: &str) -> Result<(), Refusal> {
        self.left = self.left.checked_sub(bytes).ok_or_else(|| {
            let limit = self.limit;
            Refusal::too_large(format!("{cause} expand past the limit of {limit} bytes"))
        })?;
        Ok(())
    }
}
