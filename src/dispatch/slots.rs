//! Puts outcomes back into request order.

use std::collections::VecDeque;

use crate::model::Outcome;

#[derive(Default)]
pub(super) struct Slots {
    /// The outcomes from slot `sent` on. It stays short while calls end in order.
    waiting: VecDeque<Option<Outcome>>,
    sent: usize,
}

impl Slots {
    /// How many slots have been taken out.
    #[inline]
    pub(super) fn sent(&self) -> usize {
        self.sent
    }

    #[inline]
    pub(super) fn place(&mut self, index: usize, outcome: Outcome) {
        let offset = index - self.sent;
        if let Some(slot) = self.waiting.get_mut(offset) {
            *slot = Some(outcome);
            return;
        }
        while self.waiting.len() < offset {
            self.waiting.push_back(None);
        }
        self.waiting.push_back(Some(outcome));
    }

    /// The outcome of a call that has ended and is waiting for its slot.
    pub(super) fn get_mut(&mut self, index: usize) -> Option<&mut Outcome> {
        self.waiting
            .get_mut(index.checked_sub(self.sent)?)?
            .as_mut()
    }

    /// The next slot's index and outcome, if it has one yet.
    #[inline]
    pub(super) fn pop(&mut self) -> Option<(usize, Outcome)> {
        self.waiting.front()?.as_ref()?;
        let outcome = self.waiting.pop_front()??;
        self.sent += 1;
        Some((self.sent - 1, outcome))
    }
}
