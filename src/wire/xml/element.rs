//! A parsed XML element, and how it is copied into another document.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::wire::Writer;

/// Prefixes and their namespaces, still escaped. The default namespace has the empty prefix.
pub(crate) type Scope<'a> = BTreeMap<&'a str, &'a str>;

#[derive(Debug, Default)]
pub(crate) struct Element<'a> {
    pub(crate) name: &'a str,
    /// The start tag after the name, without its `>` or `/>`.
    pub(super) attributes: &'a str,
    pub(super) declared: Scope<'a>,
    /// Everything between the tags, as it was written.
    pub(crate) content: &'a str,
    /// The children that the reader was asked to keep.
    pub(crate) children: Vec<Element<'a>>,
    /// The number of all children, including those that were not kept.
    pub(crate) child_count: u32,
    /// Whether there is text next to the child elements.
    pub(crate) has_text: bool,
}

impl<'a> Element<'a> {
    pub(crate) fn local_name(&self) -> &'a str {
        let colon = self.name.bytes().position(|byte| byte == b':');
        colon.map_or(self.name, |colon| &self.name[colon + 1..])
    }

    pub(crate) fn child(&self, local_name: &str) -> Option<&Self> {
        self.children
            .iter()
            .find(|child| child.local_name() == local_name)
    }

    /// Returns the element's range, including its tags, in the `document` that it was read from.
    pub(crate) fn span_in(&self, document: &str) -> Range<usize> {
        let place = |text: &str| text.as_ptr().addr() - document.as_ptr().addr();
        let start_tag_end = place(self.attributes) + self.attributes.len();
        let end = if document[start_tag_end..].starts_with("/>") {
            start_tag_end + 2
        } else {
            let end_tag = start_tag_end + 1 + self.content.len();
            end_tag + document[end_tag..].find('>').map_or(0, |at| at + 1)
        };
        place(self.name) - 1..end
    }

    /// Returns the scope inside this element, given the `outer` scope.
    pub(crate) fn scope(&self, outer: &Scope<'a>) -> Scope<'a> {
        let mut scope = outer.clone();
        scope.extend(&self.declared);
        scope
    }

    /// Returns the element's own namespace, given the scope inside it.
    pub(crate) fn namespace(&self, scope: &Scope<'a>) -> &'a str {
        let prefix = self.name.split_once(':').map_or("", |(prefix, _)| prefix);
        scope.get(prefix).copied().unwrap_or_default()
    }

    /// Writes the start tag, with those of the `missing` declarations that it does not override.
    pub(crate) fn open(&self, out: &mut Writer, missing: &Scope<'_>) {
        self.start_tag(out, missing).put(">");
    }

    fn start_tag<'w>(&self, out: &'w mut Writer, missing: &Scope<'_>) -> &'w mut Writer {
        out.put("<").put(self.name).put(self.attributes);
        for (prefix, namespace) in missing
            .iter()
            .filter(|(prefix, _)| !self.declared.contains_key(*prefix))
        {
            declare(out, prefix, namespace);
        }
        out
    }

    pub(crate) fn close(&self, out: &mut Writer) {
        out.put("</").put(self.name).put(">");
    }

    pub(crate) fn copy(&self, out: &mut Writer, missing: &Scope<'_>) {
        self.open(out, missing);
        self.close(out.put(self.content));
    }

    /// Copies the element, and uses a single tag if it is empty, so that many empty elements do not
    /// grow.
    pub(crate) fn copy_compact(&self, out: &mut Writer, missing: &Scope<'_>) {
        if self.content.is_empty() {
            self.start_tag(out, missing).put("/>");
        } else {
            self.copy(out, missing);
        }
    }
}

/// Returns the declarations that an element needs when it moves from one scope to another.
pub(crate) fn missing<'a>(from: &Scope<'a>, to: &Scope<'_>) -> Scope<'a> {
    let mut missing = from.clone();
    missing.entry("").or_default();
    missing.retain(|prefix, namespace| to.get(prefix).copied().unwrap_or_default() != *namespace);
    missing
}

pub(crate) fn declare(out: &mut Writer, prefix: &str, namespace: &str) {
    let colon = if prefix.is_empty() { "" } else { ":" };
    let namespace = namespace.replace('"', "&quot;");
    out.put(" xmlns").put(colon).put(prefix);
    out.put("=\"").put(namespace).put("\"");
}
