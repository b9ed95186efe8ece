//! Encodes the outcomes as parts and change sets.

use std::ops::Range;

use http::{StatusCode, response};

use crate::error::Refusal;
use crate::format::encode::reply;
use crate::format::http_part::{Echoes, put_response};
use crate::format::odata::errors::put_index;
use crate::format::odata::protocol::Stop;
use crate::format::odata::rules::Rules;
use crate::format::{Encode, Finishing, Reply, Slot};
use crate::model::{BufferedResponse, Outcome};
use crate::wire::Writer;
use crate::wire::media::MIXED;
use crate::wire::multipart::{Boundary, put_part_head};

pub(super) struct Encoder {
    rules: Rules,
    boundary: Boundary,
    /// The change sets that have not been written yet, in reverse order.
    sets: Vec<ChangeSet>,
    /// The slots of the current change set.
    pending: Vec<PendingSlot>,
    echoes: Echoes,
    stop: Stop,
    /// Whether the parts after a failure are still written.
    shows_all: bool,
}

struct ChangeSet {
    calls: Range<usize>,
    boundary: Boundary,
}

struct PendingSlot {
    index: usize,
    id: Option<Vec<u8>>,
    outcome: Outcome,
}

impl Encoder {
    pub(super) fn reply(
        rules: Rules,
        sets: &[Range<usize>],
        echoes: Echoes,
        stops_at_error: bool,
    ) -> Result<Reply, Refusal> {
        let sets = sets.iter().rev().map(|calls| {
            Ok::<_, Refusal>(ChangeSet {
                calls: calls.clone(),
                boundary: Boundary::random("changesetresponse_")?,
            })
        });
        let encoder = Self {
            rules,
            boundary: Boundary::random("batchresponse_")?,
            sets: sets.collect::<Result<_, _>>()?,
            pending: Vec::new(),
            echoes,
            stop: Stop::new(stops_at_error),
            shows_all: false,
        };
        Ok(reply(encoder.boundary.content_type(MIXED), encoder))
    }

    fn open_set(&mut self, out: &mut Writer, inner: &Boundary) {
        self.boundary.open_part(out);
        out.put("Content-Type: ")
            .put(inner.content_type(MIXED))
            .put("\r\n\r\n");
    }

    fn put_set(&mut self, out: &mut Writer, mut inner: Boundary, pending: Vec<PendingSlot>) {
        self.open_set(out, &inner);
        for PendingSlot { index, id, outcome } in pending {
            inner.open_part(out);
            let response = self.rules.errors.response(outcome);
            self.put_part(
                out,
                Slot {
                    index,
                    id: id.as_deref(),
                },
                response,
            );
        }
        inner.close(out);
    }

    /// Writes the single response of a change set that has failed.
    fn put_failed_set(
        &mut self,
        out: &mut Writer,
        mut inner: Boundary,
        mut pending: Vec<PendingSlot>,
    ) {
        let stays = pending
            .iter()
            .filter(|pending| pending.outcome.took_effect())
            .count();
        let first = |is_wanted: fn(&Outcome) -> bool| {
            pending
                .iter()
                .position(|pending| is_wanted(&pending.outcome))
        };
        let cause = first(is_cause).or_else(|| first(|outcome| !passes(outcome)));
        let (cause, is_alone) = (cause.unwrap_or(0), pending.len() == 1);
        let PendingSlot {
            index,
            id,
            mut outcome,
        } = pending.swap_remove(cause);
        // A client would take a redirect for the success of the whole change set.
        if !outcome.is_error() && !is_alone {
            outcome = Outcome::redirected(index, outcome.status(), "and it was not rolled back");
        }
        let mut response = self.rules.errors.response(outcome);
        if self.rules.index_in_error {
            put_index(&mut response, cause);
        }
        // A single error part implies that nothing was done, so the client has to be told if some
        // work remains.
        if stays > 0 {
            let _ = response
                .headers
                .try_insert("calls-not-rolled-back", stays.into());
        }
        self.stop.note_error(response.status);
        let slot = Slot {
            index,
            id: id.as_deref(),
        };
        if self.rules.nests_error {
            self.open_set(out, &inner);
            inner.open_part(out);
            self.put_part(out, slot, response);
            inner.close(out);
        } else {
            self.boundary.open_part(out);
            self.put_part(out, slot, response);
        }
    }

    /// Writes a part without its delimiter.
    fn put_part(&self, out: &mut Writer, slot: Slot<'_>, mut response: BufferedResponse) {
        const ENCODING: &str = "Content-Transfer-Encoding: binary\r\n";
        let id = slot.id.map(|id| [b"", id]);
        put_part_head(out, self.echoes.has_msgtype(slot.index), ENCODING, id);
        self.echoes.add_own_id(slot.index, &mut response.headers);
        put_response(out, &response);
    }
}

/// Returns whether a change set can succeed with this outcome in it.
fn passes(outcome: &Outcome) -> bool {
    outcome.is_success() || outcome.is_not_modified()
}

/// Returns whether the call has failed itself, and not merely because another call failed.
fn is_cause(outcome: &Outcome) -> bool {
    match outcome {
        Outcome::Interrupted(refusal) => refusal.status() != StatusCode::FAILED_DEPENDENCY,
        outcome => !passes(outcome),
    }
}

impl Encode for Encoder {
    fn slot(&mut self, slot: Slot<'_>, outcome: Outcome, out: &mut Writer) {
        if self.stop.has_stopped() && !self.shows_all {
            return;
        }
        if !self
            .sets
            .last()
            .is_some_and(|set| set.calls.contains(&slot.index))
        {
            // In the flat dialect, clients match parts to calls by position, so no part may be
            // missing.
            if outcome.is_error() && !self.rules.flat {
                self.stop.note_error(outcome.status());
            }
            self.boundary.open_part(out);
            return self.put_part(out, slot, self.rules.errors.response(outcome));
        }
        let id = slot.id.map(<[u8]>::to_vec);
        self.pending.push(PendingSlot {
            index: slot.index,
            id,
            outcome,
        });
        let Some(set) = self.sets.pop_if(|set| set.calls.end == slot.index + 1) else {
            return;
        };
        let pending = std::mem::take(&mut self.pending);
        if pending.iter().all(|pending| passes(&pending.outcome)) {
            self.put_set(out, set.boundary, pending);
        } else {
            self.put_failed_set(out, set.boundary, pending);
        }
    }

    fn show_every_failure(&mut self) {
        self.shows_all = true;
    }

    fn finish<'a>(
        &'a mut self,
        head: &'a mut response::Parts,
        out: &'a mut Writer,
    ) -> Finishing<'a> {
        self.stop.put_status(self.rules, head);
        self.boundary.close(out);
        out.put("\r\n");
        Box::pin(async {})
    }
}
