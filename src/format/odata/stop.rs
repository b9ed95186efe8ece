//! The error that stops a batch.

use http::StatusCode;
use http::response::Parts;

use super::rules::Rules;

pub(super) struct Stop {
    stops_at_error: bool,
    status: Option<StatusCode>,
}

impl Stop {
    pub(super) fn new(stops_at_error: bool) -> Self {
        Self {
            stops_at_error,
            status: None,
        }
    }

    pub(super) fn has_stopped(&self) -> bool {
        self.status.is_some()
    }

    pub(super) fn note_error(&mut self, status: StatusCode) {
        // The calls that were undone stand before the error that undid them.
        let is_open = matches!(self.status, None | Some(StatusCode::FAILED_DEPENDENCY));
        if self.stops_at_error && is_open {
            self.status = Some(status);
        }
    }

    pub(super) fn put_status(&self, rules: Rules, envelope: &mut Parts) {
        if let Some(status) = self.status.filter(|_| rules.status_of_error) {
            // A redirect fails a change set too, and is no status for the envelope.
            envelope.status = status.max(StatusCode::BAD_REQUEST);
        }
    }
}
