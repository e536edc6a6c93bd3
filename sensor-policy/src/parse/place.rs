//! Where a value stands in a document: its path, and its line if the document is from a file.

use std::fmt;

use sensor_text::{node::Node, text};

/// A path shows this many bytes of a key. Each problem under a key repeats it.
const MAX_KEY: usize = 64;

#[derive(Clone, Copy)]
enum Step<'a> {
    Key(&'a str),
    Index(usize),
}

#[derive(Clone, Copy)]
pub struct Place<'a> {
    parent: Option<&'a Place<'a>>,
    step: Step<'a>,
    /// `None` if nothing is written here, or the value has not come from a [`Node`].
    pub node: Option<&'a Node>,
    /// That of the nearest value above, if nothing is written here.
    pub line: Option<u64>,
}

impl<'a> Place<'a> {
    /// `name` is how the paths under it begin.
    pub fn root(name: &'a str, node: Option<&'a Node>) -> Self {
        Self { parent: None, step: Step::Key(name), node, line: node.and_then(|it| it.line) }
    }

    /// For a problem that is found after its document is gone.
    pub fn at_line(line: Option<u64>) -> Self {
        Self { line, ..Self::root("", None) }
    }

    fn child(&'a self, step: Step<'a>, node: Option<&'a Node>) -> Self {
        Self { parent: Some(self), step, node, line: node.and_then(|it| it.line).or(self.line) }
    }

    pub fn key(&'a self, key: &'a str) -> Self {
        self.child(Step::Key(key), self.node.and_then(|it| it.entry(key)).map(|it| &it.node))
    }

    /// The same, at the line of the key itself. A list or a map may begin in the next line.
    pub fn at_key(&'a self, key: &'a str) -> Self {
        let line = self.node.and_then(|it| it.entry(key)?.line).or(self.line);
        Self { line, ..self.key(key) }
    }

    pub fn index(&'a self, index: usize) -> Self {
        self.child(Step::Index(index), self.node.and_then(|it| it.items().get(index)))
    }

    /// Each item of a list that stands here, with its place.
    pub fn each<T>(&'a self, list: &'a Option<Vec<T>>) -> impl Iterator<Item = (Self, &'a T)> {
        list.iter().flatten().enumerate().map(|(index, item)| (self.index(index), item))
    }

    /// Its value. A key without one is as good as a missing key.
    pub fn value(&self) -> Option<&'a Node> {
        self.node.filter(|node| !node.is_null())
    }
}

/// Its path, such as `spec.rules[1].filter`.
impl fmt::Display for Place<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.parent, self.step) {
            (Some(parent), Step::Key(key)) => {
                let shown = text::start(key, MAX_KEY);
                let rest = if shown.len() < key.len() { "…" } else { "" };
                write!(out, "{parent}.{}{rest}", shown.escape_debug())
            }
            (Some(parent), Step::Index(index)) => write!(out, "{parent}[{index}]"),
            (None, Step::Key(name)) => out.write_str(name),
            (None, Step::Index(_)) => Ok(()),
        }
    }
}
