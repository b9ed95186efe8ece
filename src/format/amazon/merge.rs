//! Merges the calls' answers into one well-formed document.

use bytes::Bytes;
use http::StatusCode;
use http::response;

use super::document::{DECLARATION, Root, SOAP_END, open, open_soap, put_body};
use super::errors::{put_failure, put_refusal};
use super::operation::Operation;
use crate::error::Refusal;
use crate::format::Finishing;
use crate::format::{Encode, Slot};
use crate::model::Outcome;
use crate::wire::Writer;
use crate::wire::xml::{self, Scope, missing};

/// The description of the request, which stands once, before all results.
const PREFACE: &str = "OperationRequest";

/// Holds all answers until the end, as the root comes from the first that has one.
pub(super) struct Encoder {
    operations: Vec<Operation>,
    soap: bool,
    results: Vec<Result<(StatusCode, Bytes), Refusal>>,
}

struct Call<'a> {
    result: &'a Result<(StatusCode, Bytes), Refusal>,
    root: Option<Root<'a>>,
}

impl<'a> Call<'a> {
    /// The root of a successful answer.
    fn data(&self) -> Option<&Root<'a>> {
        let succeeded = matches!(self.result, Ok((status, _)) if status.is_success());
        self.root.as_ref().filter(|_| succeeded)
    }
}

impl Encoder {
    pub(super) fn new(operations: Vec<Operation>, soap: bool) -> Self {
        Self {
            operations,
            soap,
            results: Vec::new(),
        }
    }

    fn put_operations<'a>(&'a self, out: &mut Writer, mut calls: &[Call<'a>], scope: &Scope<'a>) {
        for operation in &self.operations {
            let own;
            (own, calls) = calls.split_at(operation.calls);
            put_operation(out, operation, own, scope);
        }
    }
}

impl Encode for Encoder {
    fn slot(&mut self, _: Slot<'_>, outcome: Outcome, _: &mut Writer) {
        self.results.push(match outcome {
            Outcome::Answered(answer) => Ok((answer.status, answer.body.into_bytes())),
            Outcome::Refused(refusal) | Outcome::Unanswered(refusal) => Err(refusal),
        });
    }

    fn finish<'a>(&'a mut self, _: &'a mut response::Parts, out: &'a mut Writer) -> Finishing<'a> {
        Box::pin(async {
            let levels = if self.soap { 4 } else { 2 };
            let texts: Vec<_> = (self.results.iter())
                .map(|result| xml::to_utf8(&result.as_ref().ok()?.1).ok())
                .collect();
            let documents: Vec<_> = (texts.iter())
                .map(|text| std::str::from_utf8(text.as_ref()?).ok())
                .map(|text| xml::parse(text?, levels, |_, _| Ok(())).ok())
                .collect();
            let roots = (documents.iter()).map(|document| Root::of(document.as_ref()?, self.soap));
            let calls: Vec<_> = (self.results.iter().zip(roots))
                .map(|(result, root)| Call { result, root })
                .collect();

            out.put(DECLARATION);
            let scope = match self.soap {
                true => open_soap(out, documents.iter().flatten()),
                false => Scope::new(),
            };
            if let [first, _, ..] = &self.operations[..] {
                let root = calls.iter().find_map(Call::data);
                let own = root.map(|root| root.element.namespace(&root.inner()));
                let namespace = own.unwrap_or(&first.namespace);
                let scope = open(out, "MultiOperationResponse", namespace, &scope);
                self.put_operations(out, &calls, &scope);
                out.put("</MultiOperationResponse>");
            } else {
                self.put_operations(out, &calls, &scope);
            }
            if self.soap {
                out.put(SOAP_END);
            }
        })
    }
}

/// Writes one operation's calls under the root of the first that succeeded.
fn put_operation<'a>(
    out: &mut Writer,
    operation: &'a Operation,
    calls: &[Call<'a>],
    outer: &Scope<'a>,
) {
    let first = calls.iter().find_map(Call::data);
    let (name, namespace, scope) = match first {
        Some(root) => {
            root.element.open(out, &missing(&root.outer, outer));
            let mut scope = outer.clone();
            scope.insert("", "");
            scope.extend(root.inner());
            let namespace = root.element.namespace(&scope);
            (root.element.name.to_owned(), namespace, scope)
        }
        None => {
            let name = format!("{}Response", operation.name);
            let scope = open(out, &name, &operation.namespace, outer);
            (name, &*operation.namespace, scope)
        }
    };
    let merges = |Root { element, .. }: &Root<'_>| {
        first.is_some_and(|first| first.element.local_name() == element.local_name())
            && !element.children.is_empty()
            && !element.has_text()
    };
    if let Some(first) = first.filter(|first| merges(first)) {
        first.copy_children(out, &scope, |name| name == PREFACE);
    }
    for call in calls {
        match (call.data(), call.result) {
            (Some(root), _) if merges(root) => root.copy_children(out, &scope, |n| n != PREFACE),
            (Some(root), _) => root.copy(out, &scope),
            (None, Ok((status, body))) if status.is_success() => {
                open(out, "Text", namespace, &scope);
                put_body(out, body);
                out.put("</Text>");
            }
            (None, Ok((status, body))) => {
                put_failure(out, (*status, body), call.root.as_ref(), namespace, &scope);
            }
            (None, Err(refusal)) => put_refusal(out, refusal, namespace, &scope),
        }
    }
    out.put("</").put(name).put(">");
}
