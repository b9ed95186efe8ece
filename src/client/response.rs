//! The answers to a batch, each matched with its call.

use std::collections::HashMap;
use std::fmt;
use std::ops::Index;

use bytes::Bytes;
use http::Response;

use super::call::{Call, Slot};

/// The answers to a batch's calls, in request order.
///
/// Index it by position or by id. That panics for a call that was not answered, and prints the
/// whole batch. `Debug` shows one line for each call.
#[derive(Clone, Default)]
pub struct BatchResponse {
    pub(super) entries: Vec<Entry>,
}

#[derive(Clone)]
pub(super) struct Entry {
    id: Option<String>,
    /// The call's method and path.
    line: String,
    answer: Option<Response<Bytes>>,
}

/// A response extension with the method and path of the call that it answers.
#[derive(Clone)]
pub(super) struct CallLine(pub(super) String);

/// Each call's answer. `ids` are those that the calls were sent with. The error says what is wrong
/// with the slots.
pub(super) fn match_up(
    calls: &[Call],
    ids: &[String],
    slots: Vec<Slot>,
) -> Result<Vec<Option<Response<Bytes>>>, String> {
    let mut answers = Vec::from_iter(calls.iter().map(|_| None));
    let (mut places, mut next) = (None, 0);
    for (position, Slot { id, answer }) in slots.into_iter().enumerate() {
        // Slots usually come in order, and then need no search.
        let place = match id.filter(|id| ids.get(next) != Some(id)) {
            None => Some(next),
            Some(id) => {
                let places =
                    places.get_or_insert_with(|| HashMap::<_, _>::from_iter(ids.iter().zip(0..)));
                places.get(&id).copied()
            }
        };
        let Some(place) = place.filter(|&place| answers.get(place).is_some_and(Option::is_none))
        else {
            return Err(format!("slot {} belongs to no open call", position + 1));
        };
        next = place + 1;
        // One error may answer a whole change set.
        if answer
            .as_ref()
            .is_some_and(|answer| !answer.status().is_success())
        {
            next += calls[next..]
                .iter()
                .take_while(|call| call.is_grouped_with(&calls[place]))
                .count();
        }
        answers[place] = answer;
    }
    Ok(answers)
}

impl BatchResponse {
    pub(super) fn new(calls: &[Call], answers: Vec<Option<Response<Bytes>>>) -> Self {
        let entry = |(call, mut answer): (&Call, Option<Response<Bytes>>)| {
            let line = call.line();
            if let Some(answer) = &mut answer {
                answer.extensions_mut().insert(CallLine(line.clone()));
            }
            Entry {
                id: call.id.clone(),
                line,
                answer,
            }
        };
        Self {
            entries: calls.iter().zip(answers).map(entry).collect(),
        }
    }

    /// The number of calls, answered or not.
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// Whether there are no calls.
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// The answer to the call at `index`, if there is such a call and it was answered.
    pub fn get(&self, index: usize) -> Option<&Response<Bytes>> {
        self.entries.get(index)?.answer.as_ref()
    }

    /// The answer to the call with this id, if there is such a call and it was answered.
    pub fn by_id(&self, id: &str) -> Option<&Response<Bytes>> {
        self.get(
            self.entries
                .iter()
                .position(|entry| entry.id.as_deref() == Some(id))?,
        )
    }

    /// Each call's answer, with `None` for a call that was not answered.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = Option<&Response<Bytes>>> {
        self.entries.iter().map(|entry| entry.answer.as_ref())
    }

    /// Like [`iter`](Self::iter), but owned.
    pub fn into_vec(self) -> Vec<Option<Response<Bytes>>> {
        self.entries.into_iter().map(|entry| entry.answer).collect()
    }
}

impl Index<usize> for BatchResponse {
    type Output = Response<Bytes>;

    #[track_caller]
    fn index(&self, index: usize) -> &Response<Bytes> {
        let Some(answer) = self.get(index) else {
            panic!("no answer at index {index} in {self:#?}")
        };
        answer
    }
}

impl Index<&str> for BatchResponse {
    type Output = Response<Bytes>;

    #[track_caller]
    fn index(&self, id: &str) -> &Response<Bytes> {
        let Some(answer) = self.by_id(id) else {
            panic!("no answer for the id {id:?} in {self:#?}")
        };
        answer
    }
}

impl fmt::Debug for BatchResponse {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(&self.entries).finish()
    }
}

impl fmt::Debug for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.id.iter().try_for_each(|id| write!(f, "{id}: "))?;
        match &self.answer {
            None => write!(f, "{} -> not answered", self.line),
            Some(answer) => write!(
                f,
                "{} -> {} {:.200}",
                self.line,
                answer.status(),
                String::from_utf8_lossy(answer.body())
            ),
        }
    }
}
