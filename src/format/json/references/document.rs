//! Finds values in a parent's JSON response without building a tree.
//!
//! serde_json validates the text once. After that, values are only skipped over, which can yield.
//! The offsets in long values are cached, so that many references cost little more than one.

use std::borrow::Cow;
use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::ops::Range;

use bytes::Bytes;

use super::path::MAX_STEPS;
use crate::body::Payload;
use crate::error::Refusal;
use crate::runtime::YieldCounter;
use crate::wire::json::{Lexer, is_valid, string};

/// Offsets are cached for values of at least this length.
const LONG: usize = 1024;

/// An index stores the offset of one entry in this many.
const STRIDE: usize = 16;

/// The most bytes that are read between two chances to yield.
const RUN: usize = 64 * 1024;

pub(super) struct Document {
    /// One valid value, with no whitespace around it.
    json: Bytes,
    /// The end offsets of long values, by their start offsets.
    ends: HashMap<usize, usize>,
    /// The indexes of long arrays and objects, by their start offsets.
    indexes: HashMap<usize, Index>,
    hasher: RandomState,
}

/// What is known of the entries of an array or an object.
#[derive(Default)]
struct Index {
    len: usize,
    /// Where entries 0, [`STRIDE`] and so on start.
    starts: Vec<usize>,
    /// A short hash of each key.
    keys: Vec<u32>,
}

/// An item of an array, or a member of an object.
pub(super) struct Entry {
    key: Option<Range<usize>>,
    pub(super) value: Range<usize>,
}

impl Document {
    /// Returns `None` if `body` is not JSON.
    pub(super) async fn parse(body: Payload, scan_budget: &mut ScanBudget) -> Option<Self> {
        scan_budget.allow(body.len());
        let body = body.into_bytes();
        scan_budget.spend(body.len()).await.ok()?;
        let json = is_valid(&body).then(|| body.slice_ref(body.trim_ascii()));
        scan_budget.spend(body.len()).await.ok()?;
        Some(Self {
            json: json?,
            ends: HashMap::new(),
            indexes: HashMap::new(),
            hasher: RandomState::new(),
        })
    }

    pub(super) fn root(&self) -> Range<usize> {
        0..self.json.len()
    }

    pub(super) fn text(&self, value: Range<usize>) -> Bytes {
        self.json.slice(value)
    }

    pub(super) fn is_array(&self, value: &Range<usize>) -> bool {
        self.json[value.start] == b'['
    }

    pub(super) fn is_object(&self, value: &Range<usize>) -> bool {
        self.json[value.start] == b'{'
    }

    /// Returns the entry after the offset `at`, which is just after a bracket or another entry.
    pub(super) async fn entry_after(
        &mut self,
        at: usize,
        scan_budget: &mut ScanBudget,
    ) -> Result<Option<Entry>, Refusal> {
        let start = self.skip(at, b',');
        if matches!(self.json[start], b']' | b'}') {
            return Ok(None);
        }
        let first = start..self.end_of(start, scan_budget).await?;
        let colon = self.skip(first.end, b' ');
        let entry = if self.json[colon] == b':' {
            let start = self.skip(colon, b':');
            Entry {
                key: Some(first),
                value: start..self.end_of(start, scan_budget).await?,
            }
        } else {
            Entry {
                key: None,
                value: first,
            }
        };
        // The values have been charged to the budget already, but not the whitespace around them.
        let values = entry.value.len() + entry.key.as_ref().map_or(0, Range::len);
        scan_budget
            .spend(16 + entry.value.end.max(colon) - at - values)
            .await?;
        Ok(Some(entry))
    }

    /// Returns how many entries an array or an object has.
    pub(super) async fn len(
        &mut self,
        parent: &Range<usize>,
        scan_budget: &mut ScanBudget,
    ) -> Result<usize, Refusal> {
        if parent.len() < LONG {
            return Ok(self.index(parent, scan_budget).await?.len);
        }
        if !self.indexes.contains_key(&parent.start) {
            let index = self.index(parent, scan_budget).await?;
            self.indexes.insert(parent.start, index);
        }
        Ok(self.indexes[&parent.start].len)
    }

    /// Returns the entry at `position`, which is less than the parent's [`len`](Self::len).
    pub(super) async fn nth(
        &mut self,
        parent: &Range<usize>,
        position: usize,
        scan_budget: &mut ScanBudget,
    ) -> Result<Option<Entry>, Refusal> {
        let (mut at, before) = match self.indexes.get(&parent.start) {
            Some(index) => (index.starts[position / STRIDE], position % STRIDE),
            None => (parent.start + 1, position),
        };
        for _ in 0..before {
            at = self
                .entry_after(at, scan_budget)
                .await?
                .map_or(at, |entry| entry.value.end);
        }
        self.entry_after(at, scan_budget).await
    }

    /// Returns the value of an object's last member of this name.
    pub(super) async fn member(
        &mut self,
        object: &Range<usize>,
        name: &str,
        scan_budget: &mut ScanBudget,
    ) -> Result<Option<Range<usize>>, Refusal> {
        if object.len() < LONG {
            let (mut at, mut found) = (object.start + 1, None);
            while let Some(entry) = self.entry_after(at, scan_budget).await? {
                at = entry.value.end;
                if self.key(&entry).as_deref() == Some(name) {
                    found = Some(entry.value);
                }
            }
            return Ok(found);
        }
        let mut end = self.len(object, scan_budget).await?;
        scan_budget.spend(name.len() + end / 4).await?;
        let hash = self.hash(name);
        while let Some(position) = self.indexes[&object.start].keys[..end]
            .iter()
            .rposition(|&key| key == hash)
        {
            let entry = self.nth(object, position, scan_budget).await?;
            if let Some(entry) = entry.filter(|entry| self.key(entry).as_deref() == Some(name)) {
                return Ok(Some(entry.value));
            }
            end = position;
        }
        Ok(None)
    }

    async fn index(
        &mut self,
        parent: &Range<usize>,
        scan_budget: &mut ScanBudget,
    ) -> Result<Index, Refusal> {
        let (mut index, mut at) = (Index::default(), parent.start + 1);
        while let Some(entry) = self.entry_after(at, scan_budget).await? {
            if index.len % STRIDE == 0 {
                index.starts.push(at);
            }
            if entry.key.is_some() {
                index
                    .keys
                    .push(self.hash(&self.key(&entry).unwrap_or_default()));
            }
            index.len += 1;
            at = entry.value.end;
        }
        Ok(index)
    }

    fn key(&self, entry: &Entry) -> Option<Cow<'_, str>> {
        string(std::str::from_utf8(&self.json[entry.key.clone()?]).ok()?)
    }

    fn hash(&self, key: &str) -> u32 {
        self.hasher.hash_one(key) as u32
    }

    /// Returns the first offset from `at` on that has neither whitespace nor `separator`.
    fn skip(&self, at: usize, separator: u8) -> usize {
        let is_skipped = |byte: &&u8| byte.is_ascii_whitespace() || **byte == separator;
        at + self.json[at..].iter().take_while(is_skipped).count()
    }

    /// Returns the end offset of the value at `start`, and caches those of the long values within
    /// it.
    async fn end_of(
        &mut self,
        start: usize,
        scan_budget: &mut ScanBudget,
    ) -> Result<usize, Refusal> {
        if !matches!(self.json[start], b'"' | b'[' | b'{') {
            let is_end =
                |byte: &u8| matches!(byte, b',' | b']' | b'}') || byte.is_ascii_whitespace();
            let length = self.json[start..].iter().position(is_end).unwrap_or(0);
            scan_budget.spend(length).await?;
            return Ok(start + length);
        }
        if let Some(&end) = self.ends.get(&start) {
            return Ok(end);
        }
        let (mut scan, mut at) = (Scan::default(), start);
        loop {
            let run = at..self.json.len().min(at + RUN);
            let end = scan.run(&self.json, run.clone(), &mut self.ends);
            scan_budget.spend(end.unwrap_or(run.end) - at).await?;
            match end {
                Some(end) => return Ok(end),
                None => at = run.end,
            }
        }
    }
}

/// Follows strings and brackets to the end of one value.
#[derive(Default)]
struct Scan {
    lexer: Lexer,
    depth: usize,
    /// The start offsets of the open values, as deep as a path can reach.
    starts: Vec<usize>,
}

impl Scan {
    /// Reads `run` of `json`, and returns the value's end if it is there.
    fn run(
        &mut self,
        json: &[u8],
        run: Range<usize>,
        ends: &mut HashMap<usize, usize>,
    ) -> Option<usize> {
        for (at, &byte) in run.clone().zip(&json[run]) {
            let was_outside = self.lexer == Lexer::Outside;
            self.lexer = self.lexer.step(byte);
            if was_outside && matches!(byte, b'"' | b'[' | b'{') {
                self.depth += 1;
                if self.depth <= MAX_STEPS {
                    self.starts.push(at);
                }
            } else if self.lexer == Lexer::Outside && matches!(byte, b'"' | b']' | b'}') {
                let start = (self.depth <= MAX_STEPS)
                    .then(|| self.starts.pop())
                    .flatten();
                if let Some(start) = start.filter(|start| at - start >= LONG) {
                    ends.insert(start, at + 1);
                }
                self.depth -= 1;
                if self.depth == 0 {
                    return Some(at + 1);
                }
            }
        }
        None
    }
}

/// How many times references may read the request limit, and the parents' responses.
const READINGS: usize = 64;

/// Limits how many bytes a batch's references may read, and yields while they do.
pub(super) struct ScanBudget {
    left: usize,
    yield_counter: YieldCounter,
}

impl ScanBudget {
    pub(super) fn new(request_limit: usize) -> Self {
        Self {
            left: request_limit.max(1 << 20).saturating_mul(READINGS),
            yield_counter: YieldCounter::default(),
        }
    }

    /// Raises the budget for a parent's response of this length.
    pub(super) fn allow(&mut self, bytes: usize) {
        self.left = self.left.saturating_add(bytes.saturating_mul(READINGS));
    }

    pub(super) async fn spend(&mut self, bytes: usize) -> Result<(), Refusal> {
        let too_much = || Refusal::too_large("the references need more work than the limit allows");
        self.left = self.left.checked_sub(bytes).ok_or_else(too_much)?;
        self.yield_counter.spend(bytes).await;
        Ok(())
    }
}
