//! Puts values from parents' answers into a call, each escaped for the place where it lands.

use std::borrow::Cow;
use std::cell::OnceCell;
use std::collections::HashMap;

use bytes::Bytes;
use http::header::CONTENT_TYPE;

use super::attach::attach;
use super::carrier::Upload;
use super::document::{Node, REFERENCES};
use super::template::{self, Reference};
use crate::body::Payload;
use crate::call::{Answer, Budget, Draft, References};
use crate::error::{Refusal, quote};
use crate::wire::json::{Lexer, string};
use crate::wire::media::FORM;
use crate::wire::uri::{dot_segments, split_target};
use crate::wire::{Writer, form, head};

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

#[derive(Clone, Copy, Debug, PartialEq)]
enum Place {
    /// A path, a query or a form.
    Url,
    Json,
    Markup,
    Text,
    /// A header whose other text could be given another meaning.
    InHeader,
    /// Where no escape exists.
    Nowhere,
}

impl References for Substitution {
    fn keep(&mut self, index: usize, answer: &Answer) {
        if let Some((body, _)) = self.parents.get_mut(&index) {
            *body = answer.body.clone();
        }
    }

    fn fill(
        &mut self,
        index: usize,
        draft: &mut Draft,
        budget: &mut Budget,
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
}

impl Substitution {
    pub(super) fn want(&mut self, name: Vec<u8>, parent: usize) {
        self.names.insert(name, parent);
        self.parents.entry(parent).or_default();
    }

    fn substitute(&self, draft: &mut Draft, budget: &mut Budget) -> Result<(), Refusal> {
        // No escape keeps a value from being a dot segment.
        let mut written = draft.target.to_vec();
        template::find(&draft.target).for_each(|reference| written[reference.span].fill(b'x'));
        draft.target = self.expand(&draft.target, Place::Url, budget)?;
        if dot_segments(split_target(&draft.target).0) > dot_segments(split_target(&written).0) {
            return Err(Refusal::bad_reference(
                "a value would be a `.` or `..` segment of the path",
            ));
        }
        let place = match draft.media_type() {
            media if media.is(FORM) => Place::Url,
            media if media.is_json() => Place::Json,
            media if media.is_xml() || media.is("text/html") => Place::Markup,
            media if media.is_multipart() => Place::Nowhere,
            _ => Place::Text,
        };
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

    fn expand(&self, text: &Bytes, place: Place, budget: &mut Budget) -> Result<Bytes, Refusal> {
        let (mut out, mut done, mut lexer) = (Writer::default(), 0, Lexer::default());
        for reference in template::find(text) {
            let before = text.slice(done..reference.span.start);
            lexer = before.iter().fold(lexer, |lexer, &byte| lexer.step(byte));
            out.piece(before);
            done = reference.span.end;
            let bad = |fault: &str| {
                Refusal::bad_reference(format!("{} {fault}", quote(&text[reference.span.clone()])))
            };
            for (at, node) in self
                .select(&reference, budget, bad)?
                .into_iter()
                .enumerate()
            {
                // The value is paid for before it is written, and its escapes after.
                let paid = node.json.len() + 1;
                budget.spend(paid, REFERENCES)?;
                let start = out.put(if at == 0 { "" } else { "," }).len();
                put_value(&mut out, &node.json, place, lexer).map_err(bad)?;
                budget.spend((out.len() - start).saturating_sub(paid), REFERENCES)?;
            }
        }
        Ok(out.piece(text.slice(done..)).take().into_bytes())
    }

    fn select(
        &self,
        reference: &Reference,
        budget: &mut Budget,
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

fn put_value(
    out: &mut Writer,
    json: &[u8],
    place: Place,
    lexer: Lexer,
) -> Result<(), &'static str> {
    let json = std::str::from_utf8(json).unwrap_or_default();
    if place == Place::Json && lexer == Lexer::Outside {
        out.put(json);
        return Ok(());
    }
    let value = match json {
        "null" => return Err("is null"),
        _ if json.starts_with('"') => string(json).ok_or("is not valid Unicode")?,
        _ => Cow::Borrowed(json),
    };
    match place {
        Place::Url => form::encode(value.as_bytes()).fold(out, |out, piece| out.put(piece)),
        Place::Json if lexer == Lexer::InString => out.json_escaped(&value),
        Place::Markup => value.bytes().fold(out, |out, byte| match byte {
            b'<' | b'>' | b'&' | b'"' | b'\'' => out.put("&#").number(byte).put(";"),
            _ => out.put([byte]),
        }),
        Place::InHeader if value.contains(['"', '\\', ',', ';']) => {
            return Err("has a value that would change the header's structure");
        }
        Place::Text | Place::InHeader => out.put(&*value),
        Place::Json | Place::Nowhere => return Err("stands where no value can be escaped"),
    };
    Ok(())
}
