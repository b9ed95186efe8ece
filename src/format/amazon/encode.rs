//! Copies one call's XML response into the merged response. Only its outline is kept in memory.

use std::ops::Range;

use bytes::Bytes;

use super::document::Root;
use crate::error::Refusal;
use crate::wire::xml::{self, Element, Scope, missing};
use crate::wire::{SHARED, Writer};

/// The element that describes the request. It appears once, before all results.
pub(super) const PREFACE: &str = "OperationRequest";

/// The children of a root that are looked up by name.
const LANDMARKS: [&str; 5] = [PREFACE, "Errors", "Error", "faultcode", "faultstring"];

/// How many children of a root are kept. A root that has more is parsed again to copy them.
const KEPT_CHILDREN: usize = 16;

const MAX_HEADER_BLOCKS: usize = 128;

pub(super) struct Outline<'a> {
    body: &'a Bytes,
    /// The same bytes as text.
    text: &'a str,
    pub(super) document: Element<'a>,
    is_soap: bool,
}

impl<'a> Outline<'a> {
    /// Returns `None` if `body` is not UTF-8 or not well-formed, or is over a limit.
    pub(super) async fn read(body: &'a Bytes, is_soap: bool) -> Option<Self> {
        let text = std::str::from_utf8(body).ok()?;
        let keep = |ancestors: &[Element<'a>], element: &Element<'a>| {
            let (name, is_envelope) = (
                element.local_name(),
                is_soap && ancestors[0].local_name() == "Envelope",
            );
            let is_first = |parent: &Element<'_>, names: &[&str]| {
                names.contains(&name) && parent.child(name).is_none()
            };
            Ok(match (is_envelope, ancestors) {
                (true, [envelope]) => is_first(envelope, &["Header", "Body"]),
                (true, [_, header]) if header.local_name() == "Header" => {
                    if header.children.len() == MAX_HEADER_BLOCKS {
                        return Err(Refusal::internal(
                            "the responses have too many SOAP header blocks",
                        ));
                    }
                    true
                }
                (true, [_, body]) => body.children.is_empty(),
                (true, [_, header, _]) if header.local_name() == "Header" => false,
                (true, [_, _, root]) | (false, [root]) => {
                    root.children.len() < KEPT_CHILDREN || is_first(root, &LANDMARKS)
                }
                _ => false,
            })
        };
        let document = xml::parse(text, 4, keep).await.ok()?;
        Some(Self {
            body,
            text,
            document,
            is_soap,
        })
    }

    pub(super) fn root(&self) -> Option<Root<'_>> {
        Root::of(&self.document, self.is_soap)
    }

    /// Returns the namespaces that each child of `root` must declare to be moved into `scope`.
    /// Returns `None` if they would make the response much longer.
    pub(super) fn moved<'r>(&self, root: &Root<'r>, scope: &Scope<'_>) -> Option<Scope<'r>> {
        let moved = missing(&root.inner(), scope);
        let each: usize = moved
            .iter()
            .map(|(prefix, namespace)| 10 + prefix.len() + namespace.len())
            .sum();
        let in_all = each.saturating_mul(root.element.child_count as usize);
        (in_all <= 4096 + self.text.len() / 4).then_some(moved)
    }

    /// Writes one element of the response, with the namespaces that it must declare. Long content
    /// is not copied.
    pub(super) fn copy(&self, out: &mut Writer, element: &Element<'_>, moved: &Scope<'_>) {
        element.open(out, moved);
        element.close(out.piece(&self.body.slice_ref(element.content.as_bytes())));
    }

    /// Writes the response's `root` at a position where `scope` is in force.
    pub(super) fn copy_root(&self, out: &mut Writer, root: &Root<'_>, scope: &Scope<'_>) {
        self.copy(out, root.element, &missing(&root.outer, scope));
    }

    /// Writes the children of `root` that are `wanted`, with the namespaces that they must declare.
    pub(super) async fn copy_children(
        &self,
        out: &mut Writer,
        root: &Element<'_>,
        moved: &Scope<'_>,
        wanted: impl Fn(&str) -> bool,
    ) {
        // In a long response, runs of children that need no change are written without being
        // copied.
        let in_runs = moved.is_empty() && self.text.len() >= SHARED;
        let mut run: Option<Range<usize>> = None;
        let copy = |child: &Element<'_>| match (wanted(child.local_name()), in_runs) {
            (true, true) => {
                let span = child.span_in(self.text);
                run.get_or_insert(span.clone()).end = span.end;
            }
            (true, false) if child.content.len() >= SHARED => self.copy(out, child, moved),
            (true, false) => child.copy_compact(out, moved),
            (false, _) => self.put_run(out, run.take()),
        };
        self.each_child(root, copy).await;
        self.put_run(out, run);
    }

    fn put_run(&self, out: &mut Writer, run: Option<Range<usize>>) {
        if let Some(run) = run {
            out.piece(&self.body.slice(run));
        }
    }

    async fn each_child(&self, root: &Element<'_>, mut visit: impl FnMut(&Element<'_>)) {
        if root.children.len() == root.child_count as usize {
            return root.children.iter().for_each(visit);
        }
        let in_root = |ancestors: &[Element<'_>], child: &Element<'_>| {
            let parent = ancestors.last();
            if parent.is_some_and(|parent| std::ptr::eq(parent.name, root.name)) {
                visit(child);
            }
            Ok(false)
        };
        // The text has been parsed once already, so this cannot fail.
        let _ = xml::parse(self.text, 4, in_root).await;
    }
}
