//! The JSONPath of references: names, indexes, slices and wildcards.
//!
//! A JSONPath crate would work on `serde_json::Value`, which rounds long numbers, and could not
//! count its work against the batch's limit.

pub(super) const MAX_STEPS: usize = 32;

#[derive(Debug)]
pub(super) enum Step<'a> {
    /// A member's name or, in an array, an index.
    Key(&'a str),
    Slice {
        start: Option<i64>,
        end: Option<i64>,
        step: i64,
    },
    All,
}

/// Parses what follows the `$`.
pub(super) fn parse(mut path: &str) -> Option<Vec<Step<'_>>> {
    let mut steps = Vec::new();
    while !path.is_empty() {
        let step;
        (step, path) = if let Some(rest) = path.strip_prefix('.') {
            match rest.split_at(rest.find(['.', '[']).unwrap_or(rest.len())) {
                ("", _) => return None,
                ("*", rest) => (Step::All, rest),
                (name, rest) => (Step::Key(name), rest),
            }
        } else {
            bracket(path.strip_prefix('[')?)?
        };
        steps.push(step);
        if steps.len() > MAX_STEPS {
            return None;
        }
    }
    Some(steps)
}

fn bracket(path: &str) -> Option<(Step<'_>, &str)> {
    if let Some(quote) = path.chars().next().filter(|c| matches!(c, '\'' | '"')) {
        let (name, rest) = path[1..].split_once(quote)?;
        return Some((Step::Key(name), rest.strip_prefix(']')?));
    }
    let (inside, rest) = path.split_once(']')?;
    let inside = inside.trim();
    if inside == "*" {
        return Some((Step::All, rest));
    }
    if inside.parse::<i64>().is_ok() {
        return Some((Step::Key(inside), rest));
    }
    let bound = |text: &str| match text.trim() {
        "" => Some(None),
        number => number.parse().ok().map(Some),
    };
    let (start, end) = inside.split_once(':')?;
    let (end, step) = end.split_once(':').unwrap_or((end, ""));
    let (start, end, step) = (bound(start)?, bound(end)?, bound(step)?.unwrap_or(1));
    (step != 0).then_some((Step::Slice { start, end, step }, rest))
}

/// The positions that a slice takes from an array.
pub(super) struct Slice {
    next: i64,
    stop: i64,
    step: i64,
}

impl Slice {
    /// Negative bounds count from the end of the `len` items.
    pub(super) fn new(len: usize, start: Option<i64>, end: Option<i64>, step: i64) -> Self {
        let len = len as i64;
        let (low, high) = if step > 0 { (0, len) } else { (-1, len - 1) };
        let place = |at: i64| (if at < 0 { at + len } else { at }).clamp(low, high);
        let (first, stop) = if step > 0 { (low, high) } else { (high, low) };
        Self {
            next: start.map_or(first, place),
            stop: end.map_or(stop, place),
            step,
        }
    }

    /// Returns a slice of the one item that `index` names. It is empty if there is no such item.
    pub(super) fn of_index(len: usize, index: &str) -> Self {
        let len = len as i64;
        let position = index
            .parse()
            .ok()
            .map(|at: i64| if at < 0 { at + len } else { at });
        let (next, stop) = position
            .filter(|at| (0..len).contains(at))
            .map_or((0, 0), |at| (at, at + 1));
        Self {
            next,
            stop,
            step: 1,
        }
    }
}

impl Iterator for Slice {
    type Item = usize;

    fn next(&mut self) -> Option<usize> {
        let at = self.next;
        let is_inside = if self.step > 0 {
            at < self.stop
        } else {
            at > self.stop
        };
        self.next = at.saturating_add(self.step);
        is_inside.then_some(at as usize)
    }
}
