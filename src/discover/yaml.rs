//! YAML as a tree in which every node knows its line. Aliases and merge keys are resolved, within limits.

use std::borrow::Cow;
use std::collections::HashMap;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use anyhow::{Result, anyhow, bail, ensure};
use indexmap::IndexMap;
use saphyr_parser::{Event, Parser, ScalarStyle, Tag};

use crate::common::text;

/// A whole large cluster, as `kubectl get` prints it, fits.
pub const MAX_BYTES: u64 = 32 << 20;
/// The nodes that all aliases of one file may stand for. Real files stay below a hundredth of this.
pub const MAX_ALIASED: usize = 2_000_000;
/// The same for their text.
const MAX_ALIASED_BYTES: usize = 64 << 20;
/// Nodes are walked by recursion. Real files are about ten deep.
const MAX_DEPTH: usize = 100;
/// A file is read again after each line whose indentation has to be mended. This much takes a second or two.
const MAX_BYTES_REREAD: usize = 32 << 20;
/// The parser's words for a line within brackets or quotes.
const BAD_INDENTATION: &str = "invalid indentation";
/// Deeper than any real key.
const DEEP_INDENT: usize = 80;

pub struct File {
    /// `None` for standard input.
    pub path: Option<PathBuf>,
    pub documents: Vec<Node>,
}

#[derive(Debug, Clone, Default)]
pub struct Node {
    pub content: Content,
    pub line: usize,
    pub mark: Mark,
}

#[derive(Debug, Clone, Default)]
pub enum Content {
    #[default]
    Null,
    /// Numbers and booleans too, as they are written.
    Text(Rc<str>),
    List(Rc<Vec<Node>>),
    Table(Rc<Table>),
}

pub type Table = IndexMap<Rc<str>, Node>;

/// Compose's tags, which say how a value goes with that of an earlier file.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub enum Mark {
    #[default]
    None,
    Reset,
    Override,
}

/// What a node comes to with its aliases written out.
#[derive(Clone, Copy, Default)]
struct Size {
    nodes: usize,
    bytes: usize,
    depth: usize,
}

/// A list or a table that has begun.
struct Open {
    items: Vec<Node>,
    is_table: bool,
    anchor: usize,
    line: usize,
    mark: Mark,
    size: Size,
}

#[derive(Default)]
struct Builder {
    open: Vec<Open>,
    anchors: HashMap<usize, (Node, Size)>,
    aliased: Size,
    documents: Vec<Node>,
}

impl File {
    pub fn read(path: &Path) -> Result<Self> {
        if path != Path::new("-") {
            return Self::parse(Some(path.to_owned()), &text::read(path, MAX_BYTES)?);
        }
        let mut bytes = Vec::new();
        std::io::stdin().take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
        ensure!(bytes.len() as u64 <= MAX_BYTES, "standard input is larger than the limit of {} MiB", MAX_BYTES >> 20);
        Self::parse(
            None,
            &text::decode(&bytes, None).map_err(|error| anyhow!("standard input:{}: {error}", error.line))?,
        )
    }

    pub fn parse(path: Option<PathBuf>, source: &str) -> Result<Self> {
        let mut file = Self { path, documents: Vec::new() };
        let mut source = Cow::Borrowed(source);
        let mut bytes_read = 0;
        file.documents = loop {
            bytes_read += source.len();
            match documents_in(&source) {
                Ok(documents) => break documents,
                // Compose and kubectl do not mind how a line within brackets or quotes is indented.
                Err((_, why)) if why.starts_with(BAD_INDENTATION) && matches!(source, Cow::Borrowed(_)) => {
                    source = with_deep_lists(&source).into();
                }
                Err((line, why)) if why.starts_with(BAD_INDENTATION) && bytes_read < MAX_BYTES_REREAD => {
                    let indented =
                        with_deep_line(&source, line).ok_or_else(|| anyhow!("{}:{line}: {why}", file.name()));
                    source = indented?.into();
                }
                Err((line, why)) => bail!("{}:{line}: {why}", file.name()),
            }
        };
        file.documents.retain(|document| !document.is_null());
        Ok(file)
    }

    pub fn name(&self) -> String {
        self.path.as_ref().map_or("standard input".to_owned(), |path| path.display().to_string())
    }

    /// What its paths are relative to.
    pub fn directory(&self) -> &Path {
        let parent = self.path.as_deref().and_then(Path::parent);
        parent.filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
    }
}

/// Fails with a line and the reason.
fn documents_in(source: &str) -> Result<Vec<Node>, (usize, String)> {
    let mut builder = Builder::default();
    for step in Parser::new_from_str(source) {
        let (event, span) = step.map_err(|error| (error.marker().line(), error.info().to_owned()))?;
        let line = span.start.line();
        builder.take(event, line).map_err(|error| (line, error.to_string()))?;
    }
    Ok(builder.documents)
}

/// Indents the commonest of such lines all at once: those from a line that ends in `[` to one that is only `]`.
fn with_deep_lists(source: &str) -> String {
    let mut lines = Vec::from_iter(source.split_inclusive('\n').map(Cow::Borrowed));
    let mut opened_at = None;
    for place in 0..lines.len() {
        let line = lines[place].trim();
        if line.ends_with('[') {
            opened_at = Some(place);
        } else if let Some(start) = opened_at.take_if(|_| line.ends_with([']', ':']))
            && line == "]"
        {
            lines[start + 1..=place].iter_mut().for_each(|line| *line = (" ".repeat(DEEP_INDENT) + line).into());
        }
    }
    lines.concat()
}

/// `None` if that line is indented deeply already.
fn with_deep_line(source: &str, line: usize) -> Option<String> {
    let start = source.split_inclusive('\n').take(line.saturating_sub(1)).map(str::len).sum();
    let (before, rest) = source.split_at(start);
    let indent = " ".repeat(DEEP_INDENT);
    (!rest.starts_with(&indent)).then(|| [before, &indent, rest].concat())
}

impl Builder {
    fn take(&mut self, event: Event, line: usize) -> Result<()> {
        match event {
            Event::Scalar(text, style, anchor, tag) => {
                let is_null = style == ScalarStyle::Plain && ["", "~", "null", "Null", "NULL"].contains(&&*text);
                let content = if is_null { Content::Null } else { Content::Text(text.as_ref().into()) };
                let size = Size { nodes: 1, bytes: text.len(), depth: 0 };
                self.add(Node { content, line, mark: Mark::of(tag.as_deref()) }, size, anchor)
            }
            Event::Alias(anchor) => {
                let Some((node, size)) = self.anchors.get(&anchor).cloned() else {
                    bail!("an alias stands for what holds it")
                };
                self.aliased.add(size);
                let is_modest = self.aliased.nodes <= MAX_ALIASED && self.aliased.bytes <= MAX_ALIASED_BYTES;
                ensure!(
                    is_modest,
                    "its aliases stand for more than the limit of {MAX_ALIASED} nodes or {} MiB",
                    MAX_ALIASED_BYTES >> 20
                );
                self.add(node, size, 0)
            }
            Event::SequenceStart(anchor, tag) => self.begin(false, anchor, tag.as_deref(), line),
            Event::MappingStart(anchor, tag) => self.begin(true, anchor, tag.as_deref(), line),
            Event::SequenceEnd | Event::MappingEnd => {
                let Some(Open { items, is_table, anchor, line, mark, size }) = self.open.pop() else { return Ok(()) };
                let content = if is_table { Content::Table(table(items).into()) } else { Content::List(items.into()) };
                self.add(
                    Node { content, line, mark },
                    Size { nodes: size.nodes + 1, depth: size.depth + 1, ..size },
                    anchor,
                )
            }
            _ => Ok(()),
        }
    }

    fn begin(&mut self, is_table: bool, anchor: usize, tag: Option<&Tag>, line: usize) -> Result<()> {
        ensure!(self.open.len() < MAX_DEPTH, "it is nested deeper than the limit of {MAX_DEPTH}");
        self.open.push(Open { items: Vec::new(), is_table, anchor, line, mark: Mark::of(tag), size: Size::default() });
        Ok(())
    }

    fn add(&mut self, node: Node, size: Size, anchor: usize) -> Result<()> {
        ensure!(self.open.len() + size.depth <= MAX_DEPTH, "it is nested deeper than the limit of {MAX_DEPTH}");
        if anchor != 0 {
            self.anchors.insert(anchor, (node.clone(), size));
        }
        match self.open.last_mut() {
            Some(parent) => {
                parent.items.push(node);
                parent.size.add(size);
            }
            None => self.documents.push(node),
        }
        Ok(())
    }
}

/// `items` are keys and values in turn. What `<<` brings gives way to the table's own keys.
fn table(items: Vec<Node>) -> Table {
    let mut table = Table::new();
    let mut merged = Vec::new();
    for [key, value] in items.as_chunks().0 {
        match &key.content {
            Content::Text(name) if &**name == "<<" => merged.extend(value.one_or_more()),
            Content::Text(name) => _ = table.insert(name.clone(), value.clone()),
            _ => {}
        }
    }
    for (name, value) in merged.into_iter().flat_map(Node::entries) {
        table.entry(name.into()).or_insert_with(|| value.clone());
    }
    table
}

impl Size {
    fn add(&mut self, other: Self) {
        self.nodes += other.nodes;
        self.bytes += other.bytes;
        self.depth = self.depth.max(other.depth);
    }
}

impl Mark {
    fn of(tag: Option<&Tag>) -> Self {
        match tag.map(|tag| &*tag.suffix) {
            Some("reset") => Self::Reset,
            Some("override") => Self::Override,
            _ => Self::None,
        }
    }
}

/// What is missing, or of another type than is asked for, reads as empty.
impl Node {
    pub fn get(&self, key: &str) -> Option<&Self> {
        if let Content::Table(table) = &self.content { table.get(key).filter(|node| !node.is_null()) } else { None }
    }

    /// `path` is keys with dots between them.
    pub fn at(&self, path: &str) -> Option<&Self> {
        path.split('.').try_fold(self, Self::get)
    }

    pub fn text(&self) -> Option<&str> {
        if let Content::Text(text) = &self.content { Some(text) } else { None }
    }

    pub fn text_at(&self, path: &str) -> Option<&str> {
        self.at(path)?.text()
    }

    pub fn items(&self) -> &[Self] {
        if let Content::List(items) = &self.content { items } else { &[] }
    }

    /// The items of a list, or else the one value.
    pub fn one_or_more(&self) -> &[Self] {
        if let Content::List(items) = &self.content { items } else { std::slice::from_ref(self) }
    }

    pub fn all_at(&self, path: &str) -> &[Self] {
        self.at(path).map_or(&[], Self::one_or_more)
    }

    pub fn texts_at(&self, path: &str) -> impl Iterator<Item = &str> + use<'_> {
        self.all_at(path).iter().filter_map(Self::text)
    }

    pub fn entries(&self) -> impl Iterator<Item = (&str, &Self)> {
        let table = if let Content::Table(table) = &self.content { Some(table.iter()) } else { None };
        table.into_iter().flatten().map(|(key, value)| (&**key, value))
    }

    pub fn entries_at(&self, path: &str) -> impl Iterator<Item = (&str, &Self)> + use<'_> {
        self.at(path).into_iter().flat_map(Self::entries)
    }

    pub fn is_null(&self) -> bool {
        matches!(self.content, Content::Null)
    }

    pub fn is_table(&self) -> bool {
        matches!(self.content, Content::Table(_))
    }

    /// Another content in the same place.
    pub fn with(&self, content: Content) -> Self {
        Self { content, ..*self }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_within_brackets_may_be_indented_in_any_way() {
        let file = File::parse(None, "a:\n  test: [\n    one,\n  'two',\n  ]\n  next: 1\n").unwrap();
        assert_eq!(format!("{:?}", file.documents[0]).matches("Text(").count(), 3);
        let many = String::from_iter((0..5_000).map(|number| format!("s{number}:\n  test: [\n  one,\n  ]\n")));
        assert!(File::parse(None, &many).is_ok());
    }

    #[test]
    fn merge_keys_give_way_to_own_keys_and_to_earlier_merges() {
        let file = File::parse(None, "a: &a {x: 1, y: 1}\nb: &b {y: 2, z: 2}\nc:\n  x: 3\n  <<: [*a, *b]").unwrap();
        assert_eq!(["c.x", "c.y", "c.z"].map(|path| file.documents[0].text_at(path).unwrap()), ["3", "1", "2"]);
    }

    #[test]
    fn what_is_past_a_limit_is_refused_with_its_line() {
        let level = |n: usize| format!("a{n}: &a{n} [{}]\n", format!("*a{},", n - 1).repeat(10));
        let error = |source: String| File::parse(None, &source).err().unwrap().to_string();
        assert!(
            error(format!("a0: &a0 x\n{}", String::from_iter((1..30).map(level))))
                .starts_with("standard input:8: its aliases")
        );
        assert!(error(format!("a:\n  {}x", "- ".repeat(5_000))).starts_with("standard input:2: it is nested"));
        assert!(error("a: &a [*a]".to_owned()).starts_with("standard input:1:"));
    }
}
