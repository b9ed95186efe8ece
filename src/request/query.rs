//! The query parameters that calls inherit.

use std::collections::HashSet;

use crate::wire::form::{Pair, append, pairs};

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
    /// Appends to `uri`, which ends with the call's `own` query if it has one, the parameters
    /// whose names the call does not set.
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
