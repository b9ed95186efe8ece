//! Spots a layer that `Router::layer` has cut off from the routes.

use std::sync::Once;

use bytes::Bytes;
use http::StatusCode;

use crate::body::Payload;
use crate::call::Outcome;

const HINT: &str = "every call got an empty 404. If BatchLayer was added with Router::layer, it \
                    cannot reach the routes: use app.with_batch(BatchLayer::new()) instead";

#[derive(Debug)]
pub(crate) struct Placement {
    suspect: bool,
    /// In debug builds, the first slots while all of them are empty 404s.
    held: Vec<Outcome>,
}

impl Placement {
    /// `service` is the inner service's type name, which shows a `Route` under other layers too.
    pub(crate) fn new(service: &str) -> Self {
        Self {
            suspect: service.contains("axum::routing::route::Route"),
            held: Vec::new(),
        }
    }

    #[inline]
    pub(crate) fn see(&mut self, outcome: &Outcome) {
        self.suspect = self.suspect
            && matches!(outcome, Outcome::Answered(answer)
                if answer.status == StatusCode::NOT_FOUND && answer.body.is_empty());
    }

    /// Writes a slot, unless it may yet need the hint.
    #[inline(always)]
    pub(crate) fn pass(
        &mut self,
        index: usize,
        outcome: Outcome,
        mut write: impl FnMut(usize, Outcome),
    ) {
        self.see(&outcome);
        if cfg!(debug_assertions) {
            if self.suspect {
                return self.held.push(outcome);
            }
            (self.held.drain(..).enumerate()).for_each(|(index, held)| write(index, held));
        }
        write(index, outcome);
    }

    pub(crate) fn finish(self, mut write: impl FnMut(usize, Outcome)) {
        static WARNED: Once = Once::new();
        if self.suspect {
            WARNED.call_once(|| tracing::warn!("{HINT}"));
        }
        for (index, outcome) in self.held.into_iter().enumerate() {
            let mut answer = outcome.into_answer();
            answer.headers.remove(http::header::CONTENT_LENGTH);
            answer.body = Payload::new(Bytes::from_static(HINT.as_bytes()));
            write(index, Outcome::Answered(answer));
        }
    }
}
