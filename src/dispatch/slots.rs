//! Holds the outcomes of calls until their slots are sent.

use std::collections::VecDeque;

use crate::model::Outcome;

/// Hands out outcomes in request order or, if it is unordered, in the order in which they arrive.
#[derive(Default)]
pub(super) struct Slots {
    /// The outcomes from the call at index `first` on. It stays short while calls end in order.
    waiting: VecDeque<Option<Outcome>>,
    first: usize,
    sent: usize,
    /// The indexes of the waiting outcomes in their order of arrival, if the slots are unordered.
    arrivals: Option<VecDeque<usize>>,
}

impl Slots {
    pub(super) fn unordered() -> Self {
        Self {
            arrivals: Some(VecDeque::new()),
            ..Self::default()
        }
    }

    /// Returns how many outcomes have been taken out.
    #[inline]
    pub(super) fn sent(&self) -> usize {
        self.sent
    }

    #[inline(always)]
    pub(super) fn insert(&mut self, index: usize, outcome: Outcome) {
        self.hold_back(index, outcome);
        self.release(index);
    }

    /// Lets a slot that was held back be sent.
    #[inline]
    pub(super) fn release(&mut self, index: usize) {
        if let Some(arrivals) = &mut self.arrivals {
            arrivals.push_back(index);
        }
    }

    /// Stores an outcome. If the slots are unordered, it is not handed out until it is released.
    #[inline(always)]
    pub(super) fn hold_back(&mut self, index: usize, outcome: Outcome) {
        let offset = index - self.first;
        if let Some(slot) = self.waiting.get_mut(offset) {
            *slot = Some(outcome);
            return;
        }
        while self.waiting.len() < offset {
            self.waiting.push_back(None);
        }
        self.waiting.push_back(Some(outcome));
    }

    /// Returns the outcome of a call that has ended and is waiting for its slot.
    pub(super) fn get_mut(&mut self, index: usize) -> Option<&mut Outcome> {
        self.waiting
            .get_mut(index.checked_sub(self.first)?)?
            .as_mut()
    }

    /// Returns whether the next slot is ready.
    #[inline]
    pub(super) fn has_next(&self) -> bool {
        match &self.arrivals {
            Some(arrivals) => !arrivals.is_empty(),
            None => self.waiting.front().is_some_and(Option::is_some),
        }
    }

    /// Takes out the index and the outcome of the next slot, if it is ready.
    #[inline]
    pub(super) fn pop(&mut self) -> Option<(usize, Outcome)> {
        if let Some(arrivals) = &mut self.arrivals {
            let index = arrivals.pop_front()?;
            self.sent += 1;
            return Some((index, self.waiting.get_mut(index)?.take()?));
        }
        self.waiting.front()?.as_ref()?;
        let outcome = self.waiting.pop_front()??;
        self.first += 1;
        self.sent += 1;
        Some((self.first - 1, outcome))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pop_all(slots: &mut Slots) -> Vec<usize> {
        std::iter::from_fn(|| Some(slots.pop()?.0)).collect()
    }

    #[test]
    fn a_slot_waits_for_those_before_it() {
        let mut slots = Slots::default();

        slots.insert(1, Outcome::failed(1));
        assert!(!slots.has_next());

        slots.insert(0, Outcome::failed(0));
        assert_eq!(pop_all(&mut slots), [0, 1]);
    }

    #[test]
    fn a_slot_that_has_been_sent_is_gone() {
        let mut slots = Slots::default();
        slots.insert(0, Outcome::failed(0));
        slots.insert(2, Outcome::failed(2));

        assert_eq!(pop_all(&mut slots), [0]);

        assert_eq!(slots.sent(), 1);
        assert!(slots.get_mut(0).is_none() && slots.get_mut(2).is_some());
    }

    #[test]
    fn unordered_slots_come_in_the_order_of_their_release() {
        let mut slots = Slots::unordered();

        slots.hold_back(0, Outcome::failed(0));
        slots.insert(2, Outcome::failed(2));
        slots.insert(1, Outcome::failed(1));
        assert_eq!(pop_all(&mut slots), [2, 1]);

        slots.release(0);
        assert_eq!(pop_all(&mut slots), [0]);
    }
}
