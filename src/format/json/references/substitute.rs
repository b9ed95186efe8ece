//! Inserts values from parents' responses into a call, each escaped for its position.

use std::collections::HashMap;

use bytes::Bytes;
use futures_channel::mpsc;
use futures_util::{FutureExt, StreamExt};
use http::header::CONTENT_TYPE;

use super::document::{Document, ScanBudget};
use super::place::Place;
use super::select::Selection;
use super::template::{self, Reference};
use crate::body::Payload;
use crate::error::{Refusal, quote};
use crate::format::charset::match_charset;
use crate::model::{Draft, ExpansionBudget};
use crate::wire::uri::{dot_segments, split_target};
use crate::wire::{Writer, head};

/// The response of a call that others refer to.
pub(super) struct Arrival {
    pub(super) name: Vec<u8>,
    pub(super) body: Payload,
}

/// The responses that a batch's references can select from.
pub(super) struct Parents {
    arrived: mpsc::UnboundedReceiver<Arrival>,
    /// A document is `None` if the response is not JSON.
    documents: HashMap<Vec<u8>, Option<Document>>,
    scan_budget: ScanBudget,
}

/// The bytes that one call has taken from the budget. They are refunded if the call is rejected.
struct Bill<'a> {
    budget: &'a ExpansionBudget,
    paid: usize,
}

impl Bill<'_> {
    fn spend(&mut self, bytes: usize) -> Result<(), Refusal> {
        self.budget.spend(bytes, "references")?;
        self.paid += bytes;
        Ok(())
    }
}

impl Parents {
    pub(super) fn new(arrived: mpsc::UnboundedReceiver<Arrival>, request_limit: usize) -> Self {
        Self {
            arrived,
            documents: HashMap::new(),
            scan_budget: ScanBudget::new(request_limit),
        }
    }

    pub(super) async fn substitute(
        &mut self,
        draft: &mut Draft,
        is_binary: bool,
        budget: &ExpansionBudget,
    ) -> Result<(), Refusal> {
        while let Some(Some(Arrival { name, body })) = self.arrived.next().now_or_never() {
            let document = Document::parse(body, &mut self.scan_budget).await;
            self.documents.insert(name, document);
        }
        let mut bill = Bill { budget, paid: 0 };
        let filled = self.fill(draft, is_binary, &mut bill).await;
        filled.inspect_err(|_| budget.refund(bill.paid))
    }

    async fn fill(
        &mut self,
        draft: &mut Draft,
        is_binary: bool,
        bill: &mut Bill<'_>,
    ) -> Result<(), Refusal> {
        let written = draft.target.clone();
        draft.target = self.expand(&written, Place::Url, bill).await?;
        // A dot segment is resolved even if it is escaped, so it has to be rejected.
        if has_new_dot_segment(&written, &draft.target) {
            return Err(Refusal::bad_reference(
                "a value would be a `.` or `..` segment of the path",
            ));
        }
        if !is_binary {
            let place = Place::in_body(draft.media_type());
            draft.body = Payload::new(self.expand(&draft.body.to_bytes(), place, bill).await?);
            match_charset(draft);
        }
        for (name, value) in &mut draft.headers {
            let text = Bytes::copy_from_slice(value.as_bytes());
            let place = match template::find(&text).next() {
                None => continue,
                Some(_) if *name == CONTENT_TYPE => Place::Nowhere,
                Some(reference) if reference.span.len() == text.len() => Place::Text,
                Some(_) => Place::InHeader,
            };
            *value = head::header(name.as_ref(), self.expand(&text, place, bill).await?)?.1;
        }
        Ok(())
    }

    async fn expand(
        &mut self,
        text: &Bytes,
        mut place: Place,
        bill: &mut Bill<'_>,
    ) -> Result<Bytes, Refusal> {
        let (mut out, mut done) = (Writer::default(), 0);
        for candidate in template::candidates(text) {
            self.scan_budget.spend(template::COST).await?;
            let Some(reference) = candidate else { continue };
            let before = text.slice(done..reference.span.start);
            place = place.after(&before);
            out.piece(&before);
            done = reference.span.end;
            let written = &text[reference.span.clone()];
            let bad =
                |problem: &str| Refusal::bad_reference(format!("{} {problem}", quote(written)));
            self.put_values(&reference, place, &mut out, bill, bad)
                .await?;
        }
        Ok(out.piece(&text.slice(done..)).take().into_bytes())
    }

    /// Writes the values that `reference` selects, with commas between them.
    async fn put_values(
        &mut self,
        reference: &Reference,
        place: Place,
        out: &mut Writer,
        bill: &mut Bill<'_>,
        bad: impl Fn(&str) -> Refusal,
    ) -> Result<(), Refusal> {
        let steps = super::path::parse(&reference.path).ok_or_else(|| {
            bad(
                "has a path that is not supported: use at most 32 names, indexes, slices and \
                 wildcards",
            )
        })?;
        let document = self
            .documents
            .get_mut(&reference.name)
            .and_then(Option::as_mut);
        let document = document.ok_or_else(|| bad("refers to a response that is not JSON"))?;
        let (mut selection, mut is_first) = (Selection::new(document, &steps), true);
        while let Some(json) = selection.next(&mut self.scan_budget).await? {
            // The value is charged to the budget before it is written, and its escapes afterwards.
            bill.spend(json.len() + 1)?;
            let start = out.put(if is_first { "" } else { "," }).len();
            let value = place.text(&json).map_err(&bad)?;
            for run in runs(&value) {
                let before = out.len().max(start + json.len() + 1);
                place.put(out, run).map_err(&bad)?;
                bill.spend(out.len().saturating_sub(before))?;
                self.scan_budget.spend(run.len()).await?;
            }
            is_first = false;
        }
        if is_first {
            Err(bad("matches nothing"))
        } else {
            Ok(())
        }
    }
}

/// Splits `text` into pieces that are quick to escape. An empty text is one piece.
fn runs(text: &str) -> impl Iterator<Item = &str> {
    let mut rest = Some(text);
    std::iter::from_fn(move || {
        let text = rest?;
        let end = (64 * 1024..text.len()).find(|&at| text.is_char_boundary(at));
        rest = end.map(|end| &text[end..]);
        Some(&text[..end.unwrap_or(text.len())])
    })
}

fn has_new_dot_segment(written: &[u8], expanded: &[u8]) -> bool {
    let count = |target: &[u8]| dot_segments(split_target(target).0);
    if count(expanded) == 0 {
        return false;
    }
    let mut blanked = written.to_vec();
    template::find(written).for_each(|reference| blanked[reference.span].fill(b'x'));
    count(expanded) > count(&blanked)
}
