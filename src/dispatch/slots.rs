//! Puts outcomes back into request order.

use std::collections::VecDeque;

use crate::model::Outcome;

#[derive(Debug, Default)]
pub(super) struct Slots {
    /// The outcomes from slot `sent` on. It stays short while calls end in order.
    waiting: VecDeque<Option<Outcome>>,
    sent: usize,
    started: usize,
    /// In a streamed batch, how many calls may be between their start and their slot.
    window: Option<usize>,
    long_bodies: bool,
}

impl Slots {
    pub(super) fn stream(&mut self, window: usize, long_bodies: bool) {
        self.window = Some(window);
        self.long_bodies = long_bodies;
    }

    #[inline]
    pub(super) fn takes_long_bodies(&self) -> bool {
        self.long_bodies
    }

    /// Whether the window lets another call start.
    #[inline]
    pub(super) fn has_room(&self) -> bool {
        let unsent = self.started.saturating_sub(self.sent);
        self.window.is_none_or(|window| unsent < window)
    }

    /// Counts a call that starts.
    #[inline]
    pub(super) fn reserve(&mut self) {
        self.started += 1;
    }

    /// How many slots have been taken out.
    #[inline]
    pub(super) fn sent(&self) -> usize {
        self.sent
    }

    #[inline(always)]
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

    /// The next slot's index and outcome, if it has one yet.
    #[inline(always)]
    pub(super) fn pop(&mut self) -> Option<(usize, Outcome)> {
        self.waiting.front()?.as_ref()?;
        let outcome = self.waiting.pop_front()??;
        self.sent += 1;
        Some((self.sent - 1, outcome))
    }
}
