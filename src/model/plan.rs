//! A decoded batch: its calls, what each waits for and what it refers to.

use super::budget::ExpansionBudget;
use super::draft::Draft;
use super::flow::Flow;
use super::ids::Ids;
use super::references::References;
use super::targets::TargetRules;
use crate::error::Refusal;

/// What a format may make of one envelope.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    pub(crate) calls: usize,
    pub(crate) request_bytes: usize,
    pub(crate) response_bytes: usize,
}

/// What a format makes of an envelope. Each later step takes its own part.
pub(crate) struct Plan {
    pub(crate) calls: Drafts,
    pub(crate) flow: Flow,
    pub(crate) targets: TargetRules,
    pub(crate) references: Option<Box<dyn References>>,
    pub(crate) budget: ExpansionBudget,
    /// Whether the format has an answer for no calls. In most, that is a mistake.
    pub(crate) may_be_empty: bool,
}

impl Plan {
    pub(crate) fn new(limits: Limits) -> Self {
        Self {
            calls: Drafts::new(limits.calls),
            flow: Flow::default(),
            targets: TargetRules::default(),
            references: None,
            may_be_empty: false,
            budget: ExpansionBudget::new(limits.request_bytes),
        }
    }
}

/// The calls of a batch in request order, and their ids.
pub(crate) struct Drafts {
    /// A call that could not be read is refused in its slot.
    pub(crate) list: Vec<Result<Draft, Refusal>>,
    pub(crate) ids: Ids,
    limit: usize,
}

impl Drafts {
    pub(crate) fn new(limit: usize) -> Self {
        Self {
            list: Vec::new(),
            ids: Ids::default(),
            limit,
        }
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.list.len()
    }

    /// Makes room for as many calls as the envelope is likely to hold.
    pub(crate) fn reserve(&mut self, calls: usize) {
        let calls = calls.min(self.limit);
        self.list.reserve(calls);
        self.ids.reserve(calls);
    }

    /// Forgets the calls, so that they can be read again.
    #[cfg(feature = "json")]
    pub(crate) fn clear(&mut self) {
        *self = Self::new(self.limit);
    }

    /// The index of the next call. Fails at the first call over the limit, so that a decoder
    /// reads no further.
    #[inline]
    pub(crate) fn next_index(&self) -> Result<usize, Refusal> {
        self.admit(self.len() + 1)?;
        Ok(self.len())
    }

    /// Fails if a batch of this many calls is over the limit.
    #[inline]
    pub(crate) fn admit(&self, calls: usize) -> Result<(), Refusal> {
        if calls > self.limit {
            return Err(Refusal::too_many_calls(self.limit));
        }
        Ok(())
    }

    #[inline]
    pub(crate) fn push(&mut self, id: Option<&[u8]>, call: Result<Draft, Refusal>) {
        self.ids.push(id);
        self.list.push(call);
    }
}
