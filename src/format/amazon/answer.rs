//! One call's XML answer, of which only an outline is held in memory.

use super::document::Root;
use crate::error::Refusal;
use crate::wire::Writer;
use crate::wire::xml::{self, Element, Scope, missing};

/// The description of the request, which stands once, before all results.
pub(super) const PREFACE: &str = "OperationRequest";

/// The children of a root that are looked up by name.
const LANDMARKS: [&str; 5] = [PREFACE, "Errors", "Error", "faultcode", "faultstring"];

/// How many children of a root are kept. One that has more is read again to copy them.
const KEPT_CHILDREN: usize = 16;

const MAX_HEADER_BLOCKS: usize = 128;

pub(super) struct Outline<'a> {
    text: &'a str,
    pub(super) document: Element<'a>,
    is_soap: bool,
}

impl<'a> Outline<'a> {
    /// `None` if `text` is not well-formed, or is over a limit.
    pub(super) async fn read(text: &'a str, is_soap: bool) -> Option<Self> {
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
                        return Err(Refusal::internal("too many header blocks"));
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
            text,
            document,
            is_soap,
        })
    }

    pub(super) fn root(&self) -> Option<Root<'_>> {
        Root::of(&self.document, self.is_soap)
    }

    /// What each child of `root` must declare to stand in `scope`. `None` if that would make the
    /// answer much longer than it is.
    pub(super) fn moved<'r>(&self, root: &Root<'r>, scope: &Scope<'_>) -> Option<Scope<'r>> {
        let moved = missing(&root.inner(), scope);
        let each: usize = moved
            .iter()
            .map(|(prefix, namespace)| 10 + prefix.len() + namespace.len())
            .sum();
        let in_all = each.saturating_mul(root.element.child_count as usize);
        (in_all <= 4096 + self.text.len() / 4).then_some(moved)
    }

    /// Writes those children of `root` that are `wanted`, with what they must declare.
    pub(super) async fn copy_children(
        &self,
        out: &mut Writer,
        root: &Element<'_>,
        moved: &Scope<'_>,
        wanted: impl Fn(&str) -> bool,
    ) {
        let mut copy = |child: &Element<'_>| {
            if wanted(child.local_name()) {
                child.copy_compact(out, moved);
            }
        };
        if root.children.len() == root.child_count as usize {
            return root.children.iter().for_each(copy);
        }
        let visit = |ancestors: &[Element<'_>], child: &Element<'_>| {
            if ancestors
                .last()
                .is_some_and(|parent| std::ptr::eq(parent.name, root.name))
            {
                copy(child);
            }
            Ok(false)
        };
        // It has been read once without a fault.
        let _ = xml::parse(self.text, 4, visit).await;
    }
}
