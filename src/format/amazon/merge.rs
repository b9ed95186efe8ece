//! Merges the calls' responses into one well-formed document.

use http::{StatusCode, response};

use super::document::{DECLARATION, Root, SOAP_END, open, open_soap, put_body};
use super::encode::{Outline, PREFACE};
use super::errors::{Failure, is_must_understand, put_refusal};
use super::transcode::{TranscodeBudget, TranscodedResponse};
use crate::error::Refusal;
use crate::format::{Encode, Finishing, Slot};
use crate::model::Outcome;
use crate::runtime::YieldCounter;
use crate::wire::Writer;
use crate::wire::xml::{Scope, missing};

/// Adjacent calls whose responses are merged under one root.
#[derive(Debug)]
pub(super) struct Operation {
    /// A valid XML name.
    pub(super) name: String,
    pub(super) calls: usize,
    /// The escaped namespace for the root, if no call's response provides a root.
    pub(super) namespace: String,
}

/// Buffers all responses until the end, because the root comes from the first successful one.
pub(super) struct Encoder {
    operations: Vec<Operation>,
    is_soap: bool,
    results: Vec<Result<TranscodedResponse, Refusal>>,
    room: TranscodeBudget,
}

struct CallResult<'a> {
    result: &'a Result<TranscodedResponse, Refusal>,
    outline: Option<Outline<'a>>,
}

impl CallResult<'_> {
    /// Returns the outline and the root of a successful response.
    fn data(&self) -> Option<(&Outline<'_>, Root<'_>)> {
        if !self.result.as_ref().ok()?.status.is_success() {
            return None;
        }
        let outline = self.outline.as_ref()?;
        Some((outline, outline.root()?))
    }
}

impl Encoder {
    pub(super) fn new(operations: Vec<Operation>, is_soap: bool, limit: usize) -> Self {
        Self {
            operations,
            is_soap,
            results: Vec::new(),
            room: TranscodeBudget::new(limit),
        }
    }

    async fn outline(&self) -> Vec<CallResult<'_>> {
        let (mut calls, mut yield_counter) = (
            Vec::with_capacity(self.results.len()),
            YieldCounter::default(),
        );
        for result in &self.results {
            let body = result.as_ref().ok().map(|held| &held.body);
            let outline = match body {
                Some(body) => Outline::read(body, self.is_soap).await,
                None => None,
            };
            calls.push(CallResult { result, outline });
            yield_counter
                .spend(body.map_or(0, |body| 16 * body.len()))
                .await;
        }
        calls
    }

    async fn put_soap(
        &self,
        head: &mut response::Parts,
        out: &mut Writer,
        calls: &[CallResult<'_>],
    ) {
        let outlines = || calls.iter().filter_map(|call| call.outline.as_ref());
        let documents: Vec<_> = outlines().map(|outline| &outline.document).collect();
        let scope = open_soap(out, &documents).await;
        let may_be_fault = |outline: &&Outline<'_>| {
            outline
                .document
                .child("Body")
                .is_some_and(|body| body.child("Fault").is_some())
        };
        let fault = outlines()
            .filter(may_be_fault)
            .filter_map(Outline::root)
            .find(is_must_understand);
        if let Some(fault) = &fault {
            head.status = StatusCode::INTERNAL_SERVER_ERROR;
            fault.copy(out, &scope);
        }
        // Results are written beside a Fault only if some call has succeeded.
        let has_success = || {
            self.results
                .iter()
                .flatten()
                .any(|held| held.status.is_success())
        };
        if fault.is_none() || has_success() {
            self.put_operations(out, calls, &scope).await;
        }
        out.put(SOAP_END);
    }

    async fn put_operations(&self, out: &mut Writer, calls: &[CallResult<'_>], outer: &Scope<'_>) {
        let [first, _, ..] = &self.operations[..] else {
            return self.put_each_operation(out, calls, outer).await;
        };
        let root = calls
            .iter()
            .find_map(CallResult::data)
            .map(|(_, root)| root);
        let own = root.map(|root| root.element.namespace(&root.inner()));
        let scope = open(
            out,
            "MultiOperationResponse",
            own.unwrap_or(&first.namespace),
            outer,
        );
        self.put_each_operation(out, calls, &scope).await;
        out.put("</MultiOperationResponse>");
    }

    async fn put_each_operation(
        &self,
        out: &mut Writer,
        mut calls: &[CallResult<'_>],
        scope: &Scope<'_>,
    ) {
        for operation in &self.operations {
            let own;
            (own, calls) = calls.split_at(operation.calls);
            put_operation(out, operation, own, scope).await;
        }
    }
}

impl Encode for Encoder {
    fn slot(&mut self, _: Slot<'_>, outcome: Outcome, _: &mut Writer) {
        self.results.push(match outcome {
            Outcome::Responded(response) => self.room.hold(response),
            Outcome::Refused(refusal) | Outcome::Interrupted(refusal) => Err(refusal),
        });
    }

    fn finish<'a>(
        &'a mut self,
        head: &'a mut response::Parts,
        out: &'a mut Writer,
    ) -> Finishing<'a> {
        Box::pin(async {
            let calls = self.outline().await;
            out.put(DECLARATION);
            if self.is_soap {
                self.put_soap(head, out, &calls).await;
            } else {
                self.put_operations(out, &calls, &Scope::new()).await;
            }
        })
    }
}

/// Writes one operation's calls under the root of the first that succeeded.
async fn put_operation<'a>(
    out: &mut Writer,
    operation: &'a Operation,
    calls: &'a [CallResult<'_>],
    outer: &Scope<'a>,
) {
    let first = calls.iter().find_map(CallResult::data);
    let (name, namespace, scope) = match &first {
        Some((_, root)) => {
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
    let common_root = first.as_ref().map(|(_, root)| root.element.local_name());
    let merges = |Root { element, .. }: &Root<'_>| {
        common_root == Some(element.local_name()) && element.child_count > 0 && !element.has_text
    };
    if let Some((outline, root)) =
        first.filter(|(_, root)| merges(root) && root.element.child(PREFACE).is_some())
    {
        outline
            .copy_children(out, root.element, &Scope::new(), |name| name == PREFACE)
            .await;
    }
    let mut yield_counter = YieldCounter::default();
    for call in calls {
        let before = out.len();
        match (call.data(), call.result) {
            (Some((outline, root)), _) => match outline.moved(&root, &scope) {
                Some(moved) if merges(&root) => {
                    outline
                        .copy_children(out, root.element, &moved, |name| name != PREFACE)
                        .await
                }
                _ => outline.copy_root(out, &root, &scope),
            },
            (None, Ok(held)) if held.status.is_success() => {
                open(out, "Text", namespace, &scope);
                put_body(out, &held.body);
                out.put("</Text>");
            }
            (None, Ok(TranscodedResponse { status, body, .. })) => {
                let failure = Failure {
                    status: *status,
                    body,
                    outline: call.outline.as_ref(),
                };
                failure.put(out, namespace, &scope).await;
            }
            (None, Err(refusal)) => put_refusal(out, refusal, namespace, &scope),
        }
        yield_counter.spend(out.len() - before).await;
    }
    out.put("</").put(name).put(">");
}
