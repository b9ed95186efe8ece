//! Resolves the target that a client wrote to the URI that the service sees.

use std::collections::HashSet;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use http::request::Parts;
use http::uri::PathAndQuery;
use http::{StatusCode, Uri};

use super::RequestSettings;
use super::hosts::Hosts;
use crate::error::{Refusal, quote};
use crate::model::{Root, TargetRules};
use crate::wire::form::{Pair, append, pairs};
use crate::wire::head::HeadError;
use crate::wire::uri::{
    IN_PATH, IN_QUERY, dot_segments, escape, is_plain, remove_dot_segments, split_origin,
    split_target,
};
use crate::wire::{decimal, split_once, strip_prefix_ignore_case};

/// Resolves the targets of one batch.
#[derive(Debug)]
pub(super) struct Resolver {
    settings: Arc<RequestSettings>,
    envelope: Arc<Parts>,
    /// The prefix that proxies and outer routers strip from a path before the layer sees it.
    prefix: String,
    root: Root,
    paths_only: bool,
    versions: bool,
    query: InheritedQuery,
    hosts: Option<Hosts>,
    /// Whether the last target was the prefix itself. It resolves to `/`, just like the prefix
    /// followed by a slash.
    pub(super) was_bare_prefix: bool,
    scratch: Vec<u8>,
    /// Holds the URIs that are not slices of the envelope, so that many share one allocation.
    arena: BytesMut,
}

impl Resolver {
    pub(super) fn new(
        settings: &Arc<RequestSettings>,
        envelope: &Arc<Parts>,
        prefix: String,
        rules: TargetRules,
    ) -> Self {
        let own_query = || envelope.uri.query().unwrap_or_default().into();
        Self {
            settings: Arc::clone(settings),
            envelope: Arc::clone(envelope),
            prefix,
            root: rules.root,
            paths_only: rules.paths_only,
            versions: rules.versions,
            query: InheritedQuery::new(rules.query.unwrap_or_else(own_query)),
            hosts: None,
            was_bare_prefix: false,
            scratch: Vec::new(),
            arena: BytesMut::new(),
        }
    }

    pub(super) fn inherited_query_len(&self) -> usize {
        self.query.0.len()
    }

    pub(super) fn prefix(&self) -> &str {
        &self.prefix
    }

    /// Resolves `target` to a path and a query.
    ///
    /// `sets` names parameters that the call does not inherit, in addition to those in its own
    /// query.
    #[inline]
    pub(super) fn resolve(
        &mut self,
        target: Bytes,
        from_host: bool,
        sets: &[&str],
    ) -> Result<Bytes, Refusal> {
        let as_written = target.starts_with(b"/")
            && matches!(self.root, Root::Standard)
            && self.prefix.is_empty()
            && self.query.0.is_empty()
            && is_plain(&target);
        if as_written {
            Ok(target)
        } else {
            self.rewrite(&target, from_host, sets)
        }
    }

    /// Sets `uri` to `path_and_query`, with the envelope's scheme and authority if it has them.
    #[inline(always)]
    pub(super) fn set(&self, uri: &mut Uri, path_and_query: Bytes) -> Result<(), Refusal> {
        // Everything else that `http` would reject has been escaped.
        let path_and_query =
            PathAndQuery::from_maybe_shared(path_and_query).map_err(|_| HeadError::TooLarge)?;
        let envelope = &self.envelope.uri;
        if envelope.scheme().is_none() {
            *uri = path_and_query.into();
            return Ok(());
        }
        let mut parts = http::uri::Parts::default();
        parts.scheme = envelope.scheme().cloned();
        parts.authority = envelope.authority().cloned();
        parts.path_and_query = Some(path_and_query);
        *uri =
            Uri::from_parts(parts).map_err(|error| Refusal::malformed_call(error.to_string()))?;
        Ok(())
    }

    fn rewrite(
        &mut self,
        target: &Bytes,
        from_host: bool,
        sets: &[&str],
    ) -> Result<Bytes, Refusal> {
        check_written(target)?;
        let (mut path, query) = split_target(target);
        let local = self.strip_origin(path)?;
        path = local.unwrap_or(path);
        let own_path = self.envelope.uri.path();
        let base = match &self.root {
            _ if local.is_some() || from_host => None,
            Root::Standard if path.starts_with(b"/") => None,
            Root::Path(root) => Some(&**root),
            _ => own_path.rfind('/').map(|slash| &own_path[..=slash]),
        };
        let base = base.map(|base| {
            if self.versions {
                without_version(base, path)
            } else {
                base
            }
        });

        let uri = &mut self.scratch;
        uri.clear();
        match base {
            Some(base) => {
                escape(uri, self.prefix.as_bytes(), IN_PATH);
                escape(uri, base.as_bytes(), IN_PATH);
            }
            None => uri.push(b'/'),
        }
        escape(uri, path.strip_prefix(b"/").unwrap_or(path), IN_PATH);
        if dot_segments(uri) > 0 {
            *uri = remove_dot_segments(uri);
        }
        self.was_bare_prefix = uri.len() == self.prefix.len();
        match uri.strip_prefix(self.prefix.as_bytes()) {
            Some([]) => uri.push(b'/'),
            Some([b'/', ..]) => {}
            _ => return Err(outside(uri, &self.prefix)),
        }
        if let Some(query) = query {
            uri.push(b'?');
            escape(uri, query, IN_QUERY);
        }
        self.query.extend(uri, query, sets);

        let uri = &uri[self.prefix.len()..];
        if target.ends_with(uri) {
            return Ok(target.slice(target.len() - uri.len()..));
        }
        if self.arena.capacity() < uri.len() {
            self.arena = BytesMut::with_capacity(uri.len().max(1000));
        }
        self.arena.extend_from_slice(uri);
        Ok(self.arena.split().freeze())
    }

    /// Returns the path of a full URL on this host, or `None` if `url` is only a path.
    fn strip_origin<'a>(&mut self, url: &'a [u8]) -> Result<Option<&'a [u8]>, Refusal> {
        let (origin, path) = split_origin(url);
        if origin.is_empty() {
            return Ok(None);
        }
        let refuse = |why| Err(Refusal::malformed_call(format!("{} {why}", quote(url))));
        if self.paths_only {
            return refuse("is a full URL, and this endpoint accepts only paths");
        }
        let Some(authority) = strip_prefix_ignore_case(origin, "http://")
            .or_else(|| strip_prefix_ignore_case(origin, "https://"))
        else {
            return refuse("is not an HTTP URL");
        };
        let hosts = self
            .hosts
            .get_or_insert_with(|| Hosts::new(&self.envelope, &self.settings.public_hosts));
        if !hosts.contains(authority) {
            return refuse("is not on the host that the batch was sent to");
        }
        Ok(Some(path))
    }
}

/// Rejects a target with text that would silently change its meaning.
fn check_written(target: &[u8]) -> Result<(), Refusal> {
    let problem = if memchr::memchr(b'#', target).is_some() {
        "would end at its `#`: write that as `%23`"
    } else if target.ends_with(b" HTTP/1.1") {
        "ends in `HTTP/1.1`: remove that, because it is no part of a URL"
    } else {
        return Ok(());
    };
    Err(Refusal::malformed_call(format!(
        "{} {problem}",
        quote(target)
    )))
}

/// Returns `base` without its last segment, if that is a version such as `v26.0` and `path` has its
/// own version.
fn without_version<'a>(base: &'a str, path: &[u8]) -> &'a str {
    let is_version = |segment: &[u8]| {
        let number = segment
            .strip_prefix(b"v")
            .and_then(|number| split_once(number, b'.'));
        number.is_some_and(|(major, minor)| decimal(major).and(decimal(minor)).is_some())
    };
    let mut segments = path.split(|&byte| byte == b'/');
    if !segments
        .find(|segment| !segment.is_empty())
        .is_some_and(is_version)
    {
        return base;
    }
    match base.trim_end_matches('/').rsplit_once('/') {
        Some((parent, last)) if is_version(last.as_bytes()) => &base[..=parent.len()],
        _ => base,
    }
}

#[cold]
fn outside(path: &[u8], prefix: &str) -> Refusal {
    let (path, prefix) = (quote(path), quote(prefix));
    let message =
        format!("{path} is not under {prefix}, and this batch endpoint serves only that prefix");
    Refusal::new(StatusCode::NOT_FOUND, message)
}

#[derive(Debug)]
pub(super) struct InheritedQuery(pub(super) Vec<u8>);

impl InheritedQuery {
    /// Leaves out `_method`, which some apps take for the request's method.
    pub(super) fn new(query: Vec<u8>) -> Self {
        let is_override = |pair: &Pair<'_>| *pair.name() == *b"_method";
        if !pairs(&query).any(|pair| is_override(&pair)) {
            return Self(query);
        }
        let mut kept = Vec::new();
        for pair in pairs(&query).filter(|pair| !is_override(pair)) {
            append(&mut kept, pair.0);
        }
        Self(kept)
    }
    /// Appends the inherited parameters to `uri`, except for those that the call sets. `uri` ends
    /// with the call's `own` query, if it has one.
    pub(super) fn extend(&self, uri: &mut Vec<u8>, own: Option<&[u8]>, sets: &[&str]) {
        if self.0.is_empty() {
            return;
        }
        let mut separator: &[u8] = match own {
            None => b"?",
            Some([]) => b"",
            Some(_) => b"&",
        };
        let taken: HashSet<_> = pairs(own.unwrap_or_default())
            .map(|pair| pair.name())
            .chain(sets.iter().map(|name| name.as_bytes().into()))
            .collect();
        for pair in pairs(&self.0) {
            if taken.is_empty() || !taken.contains(&pair.name()) {
                uri.extend_from_slice(separator);
                uri.extend_from_slice(pair.0);
                separator = b"&";
            }
        }
    }
}
