//! Puts values from parents' answers into a call, each escaped for the place where it lands.

use std::cell::OnceCell;
use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use http::header::CONTENT_TYPE;

use super::attach::attach;
use super::carrier::Upload;
use super::document::{Node, REFERENCES};
use super::place::Place;
use super::template::{self, Reference};
use crate::body::Payload;
use crate::error::{Refusal, quote};
use crate::model::{Answer, Draft, ExpansionBudget, Filling, References};
use crate::wire::uri::{dot_segments, split_target};
use crate::wire::{Writer, head};

#[derive(Debug, Default)]
pub(super) struct Substitution {
    names: HashMap<Vec<u8>, usize>,
    pub(super) late: HashMap<usize, Late>,
    /// The bodies that are referred to, and their JSON once a child has asked for it.
    parents: HashMap<usize, (Payload, OnceCell<Option<Node>>)>,
}

/// What is done to a call just before it starts.
#[derive(Debug)]
pub(super) struct Late {
    pub(super) refers: bool,
    pub(super) files: Vec<Upload>,
}

impl References for Substitution {
    fn keep(&mut self, index: usize, answer: &Answer) {
        if let Some((body, _)) = self.parents.get_mut(&index) {
            *body = answer.body.clone();
        }
    }

    fn is_incomplete(&self, index: usize) -> bool {
        self.late.contains_key(&index)
    }

    fn shared_bytes(&self, index: usize) -> usize {
        let files = self
            .late
            .get(&index)
            .into_iter()
            .flat_map(|late| &late.files);
        files.map(|file| file.content.len()).sum()
    }

    fn fill(&mut self, index: usize, mut draft: Draft, budget: Arc<ExpansionBudget>) -> Filling {
        let filled = self.complete(index, &mut draft, &budget);
        Box::pin(std::future::ready(filled.map(|()| draft)))
    }
}

impl Substitution {
    fn complete(
        &mut self,
        index: usize,
        draft: &mut Draft,
        budget: &ExpansionBudget,
    ) -> Result<(), Refusal> {
        let Some(late) = self.late.remove(&index) else {
            return Ok(());
        };
        if late.refers {
            self.substitute(draft, budget)?;
        }
        if late.files.is_empty() {
            Ok(())
        } else {
            attach(draft, late.files, budget)
        }
    }

    pub(super) fn want(&mut self, name: Vec<u8>, parent: usize) {
        self.names.insert(name, parent);
        self.parents.entry(parent).or_default();
    }

    fn substitute(&self, draft: &mut Draft, budget: &ExpansionBudget) -> Result<(), Refusal> {
        // No escape keeps a value from being a dot segment.
        let mut written = draft.target.to_vec();
        template::find(&draft.target).for_each(|reference| written[reference.span].fill(b'x'));
        draft.target = self.expand(&draft.target, Place::Url, budget)?;
        if dot_segments(split_target(&draft.target).0) > dot_segments(split_target(&written).0) {
            return Err(Refusal::bad_reference(
                "a value would be a `.` or `..` segment of the path",
            ));
        }
        let place = Place::in_body(draft.media_type());
        draft.body = Payload::new(self.expand(&draft.body.to_bytes(), place, budget)?);
        for (name, value) in &mut draft.headers {
            let text = Bytes::copy_from_slice(value.as_bytes());
            let place = match template::find(&text).next() {
                None => continue,
                Some(_) if *name == CONTENT_TYPE => Place::Nowhere,
                Some(reference) if reference.span.len() == text.len() => Place::Text,
                Some(_) => Place::InHeader,
            };
            *value = head::header(name.as_ref(), self.expand(&text, place, budget)?)?.1;
        }
        Ok(())
    }

    fn expand(
        &self,
        text: &Bytes,
        mut place: Place,
        budget: &ExpansionBudget,
    ) -> Result<Bytes, Refusal> {
        let (mut out, mut done) = (Writer::default(), 0);
        for reference in template::find(text) {
            let before = text.slice(done..reference.span.start);
            place = place.after(&before);
            out.piece(&before);
            done = reference.span.end;
            let bad = |fault: &str| {
                Refusal::bad_reference(format!("{} {fault}", quote(&text[reference.span.clone()])))
            };
            let nodes = self.select(&reference, budget, bad)?;
            for (at, node) in nodes.into_iter().enumerate() {
                // The value is paid for before it is written, and its escapes after.
                let paid = node.json.len() + 1;
                budget.spend(paid, REFERENCES)?;
                let start = out.put(if at == 0 { "" } else { "," }).len();
                place.put(&mut out, &node.json).map_err(bad)?;
                budget.spend((out.len() - start).saturating_sub(paid), REFERENCES)?;
            }
        }
        Ok(out.piece(&text.slice(done..)).take().into_bytes())
    }

    fn select(
        &self,
        reference: &Reference,
        budget: &ExpansionBudget,
        bad: impl Fn(&str) -> Refusal,
    ) -> Result<Vec<&Node>, Refusal> {
        let steps = super::path::parse(&reference.path).ok_or_else(|| {
            bad("has a path that is not up to 32 names, indexes, slices and wildcards")
        })?;
        let document = (self.names.get(&reference.name[..]))
            .and_then(|parent| self.parents.get(parent))
            .and_then(|(body, json)| json.get_or_init(|| Node::parse(&body.to_bytes())).as_ref())
            .ok_or_else(|| bad("refers to an answer that is not JSON"))?;
        let found = document.select(&steps, budget)?;
        if found.is_empty() {
            Err(bad("matches nothing"))
        } else {
            Ok(found)
        }
    }
}
