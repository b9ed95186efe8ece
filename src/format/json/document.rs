//! A parent's JSON answer. Each array or object in it is parsed once, when a path first enters it.

use std::cell::OnceCell;
use std::collections::HashMap;

use bytes::Bytes;
use serde_json::value::RawValue;

use super::path::{self, Step};
use crate::error::Refusal;
use crate::model::ExpansionBudget;
use crate::wire::json::children;

pub(super) const REFERENCES: &str = "references";

#[derive(Debug)]
pub(super) struct Node {
    /// Valid JSON.
    pub(super) json: Bytes,
    inside: OnceCell<Box<Result<Inside, Refusal>>>,
}

#[derive(Debug, Default)]
struct Inside {
    nodes: Vec<Node>,
    keys: HashMap<String, usize>,
}

impl Node {
    pub(super) fn parse(body: &Bytes) -> Option<Self> {
        let json: &RawValue = serde_json::from_slice(body).ok()?;
        Some(Self::new(body, json.get()))
    }

    fn new(source: &Bytes, json: &str) -> Self {
        Self {
            json: source.slice_ref(json.as_bytes()),
            inside: OnceCell::new(),
        }
    }

    /// The matches, in document order. Each node that is parsed or visited costs budget.
    pub(super) fn select(
        &self,
        steps: &[Step<'_>],
        budget: &ExpansionBudget,
    ) -> Result<Vec<&Self>, Refusal> {
        let mut found = vec![self];
        for step in steps {
            for node in std::mem::take(&mut found) {
                let is_array = node.json.starts_with(b"[");
                if !is_array && !node.json.starts_with(b"{") {
                    continue;
                }
                let inside = node.inside.get_or_init(|| Box::new(node.open(budget)));
                let Inside { nodes, keys } = inside.as_ref().as_ref().map_err(Clone::clone)?;
                let before = found.len();
                match *step {
                    Step::All => found.extend(nodes),
                    Step::Key(key) if is_array => {
                        found.extend(key.parse().ok().and_then(|at: isize| {
                            nodes.get(if at < 0 {
                                nodes.len().checked_add_signed(at)?
                            } else {
                                at as usize
                            })
                        }))
                    }
                    Step::Key(key) => found.extend(keys.get(key).map(|&at| &nodes[at])),
                    Step::Slice { start, end, step } if is_array => {
                        found.extend(
                            path::slice(nodes.len(), start, end, step).map(|at| &nodes[at]),
                        );
                    }
                    Step::Slice { .. } => {}
                }
                let hashed = if let Step::Key(key) = step {
                    key.len() / 16
                } else {
                    0
                };
                budget.spend(found.len() - before + hashed, REFERENCES)?;
            }
        }
        Ok(found)
    }

    fn open(&self, budget: &ExpansionBudget) -> Result<Inside, Refusal> {
        let mut inside = Inside::default();
        let parsed = children(
            std::str::from_utf8(&self.json).unwrap_or_default(),
            |key, json| {
                budget.spend(size_of::<Self>(), REFERENCES)?;
                inside
                    .keys
                    .extend(key.map(|key| (key.into_owned(), inside.nodes.len())));
                inside.nodes.push(Self::new(&self.json, json));
                Ok(())
            },
        );
        parsed.map(|()| inside)
    }
}
