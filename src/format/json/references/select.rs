//! Follows a path through a parent's response, one match at a time.

use std::ops::Range;

use bytes::Bytes;

use super::document::{Document, ScanBudget};
use super::path::{Slice, Step};
use crate::error::Refusal;

pub(super) struct Selection<'a> {
    document: &'a mut Document,
    steps: &'a [Step<'a>],
    /// The values that are left to visit: the root, and then those that each step has found so far.
    levels: Vec<Level>,
}

/// The values that one step selects from one parent.
enum Level {
    One(Option<Range<usize>>),
    /// All entries after this offset.
    All(usize),
    Some {
        array: Range<usize>,
        positions: Slice,
    },
}

impl<'a> Selection<'a> {
    pub(super) fn new(document: &'a mut Document, steps: &'a [Step<'a>]) -> Self {
        let levels = vec![Level::One(Some(document.root()))];
        Self {
            document,
            steps,
            levels,
        }
    }

    /// Returns the JSON of the next match, in document order.
    pub(super) async fn next(
        &mut self,
        scan_budget: &mut ScanBudget,
    ) -> Result<Option<Bytes>, Refusal> {
        while let Some(level) = self.levels.last_mut() {
            let Some(value) = level.next(self.document, scan_budget).await? else {
                self.levels.pop();
                continue;
            };
            let Some(step) = self.steps.get(self.levels.len() - 1) else {
                return Ok(Some(self.document.text(value)));
            };
            self.levels
                .push(Level::new(self.document, value, step, scan_budget).await?);
        }
        Ok(None)
    }
}

impl Level {
    async fn new(
        document: &mut Document,
        parent: Range<usize>,
        step: &Step<'_>,
        scan_budget: &mut ScanBudget,
    ) -> Result<Self, Refusal> {
        let (is_array, is_object) = (document.is_array(&parent), document.is_object(&parent));
        let positions = match *step {
            Step::All if is_array || is_object => return Ok(Self::All(parent.start + 1)),
            Step::Key(name) if is_object => {
                return Ok(Self::One(
                    document.member(&parent, name, scan_budget).await?,
                ));
            }
            Step::Key(index) if is_array => {
                Slice::of_index(document.len(&parent, scan_budget).await?, index)
            }
            Step::Slice { start, end, step } if is_array => {
                Slice::new(document.len(&parent, scan_budget).await?, start, end, step)
            }
            _ => return Ok(Self::One(None)),
        };
        Ok(Self::Some {
            array: parent,
            positions,
        })
    }

    async fn next(
        &mut self,
        document: &mut Document,
        scan_budget: &mut ScanBudget,
    ) -> Result<Option<Range<usize>>, Refusal> {
        let entry = match self {
            Self::One(value) => return Ok(value.take()),
            Self::All(at) => document
                .entry_after(*at, scan_budget)
                .await?
                .inspect(|entry| *at = entry.value.end),
            Self::Some { array, positions } => match positions.next() {
                Some(position) => document.nth(array, position, scan_budget).await?,
                None => None,
            },
        };
        Ok(entry.map(|entry| entry.value))
    }
}
