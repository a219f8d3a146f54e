//! Puts Compose files together as Compose does: variables, `include`, `extends`, and later files over earlier ones.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use anyhow::{Result, anyhow, bail, ensure};
use indexmap::IndexMap;

use super::variables::Variables;
use crate::discover::yaml::{Content, File, MAX_ALIASED, MAX_BYTES, Mark, Node, Table};

/// How far `include` and `extends` are followed. Only a circle goes further.
const MAX_CHAIN: usize = 32;
/// Files that include one another could otherwise be read without end.
const MAX_FILES: usize = 2_000;
/// Under these keys a later list replaces an earlier one. Others are added to.
const REPLACED: [&str; 3] = ["command", "entrypoint", "test"];
/// These may be a table, or a list of `NAME=value` or of names. They are made tables.
const TABLES: [&str; 3] = ["environment", "depends_on", "networks"];

pub struct Project {
    /// What the files call it.
    pub name: Option<String>,
    pub services: IndexMap<String, Node>,
    pub variables: Variables,
    /// The files that `extends` has named, each with its variables filled in.
    others: HashMap<PathBuf, Rc<Source>>,
    files_read: usize,
    filled_bytes: u64,
    inherited_nodes: usize,
}

/// One document of one file.
struct Source {
    name: String,
    directory: PathBuf,
    root: Node,
}

impl Project {
    pub fn load(files: &[File]) -> Result<Self> {
        let mut variables = Variables::of_this_process();
        files.iter().take(1).try_for_each(|first| variables.add_file(&first.directory().join(".env")))?;
        let mut names = files.iter().flat_map(|file| &file.documents).filter_map(|root| root.text_at("name"));
        if let Some(name) = names.next_back().and_then(|name| variables.fill(name).ok()) {
            variables.set_unless_set("COMPOSE_PROJECT_NAME", &name);
        }
        let mut project = Self {
            name: None,
            services: IndexMap::new(),
            variables,
            others: HashMap::new(),
            files_read: 0,
            filled_bytes: 0,
            inherited_nodes: 0,
        };
        for file in files {
            // Paths in all of them are relative to the first.
            let name = project.add(file, files[0].directory(), 0)?;
            project.name = name.or(project.name.take());
        }
        Ok(project)
    }

    /// Returns the name that the file gives the project.
    fn add(&mut self, file: &File, directory: &Path, chain: usize) -> Result<Option<String>> {
        let mut project_name = None;
        for document in &file.documents {
            let source = self.source(file, directory, document)?;
            project_name = source.root.text_at("name").map(str::to_owned).or(project_name);
            source.root.all_at("include").iter().try_for_each(|entry| self.include(entry, &source, chain))?;
            if let Some(services) = source.root.get("services").filter(|services| !services.is_table()) {
                bail!("{}:{}: `services` must name each service, and give its keys", source.name, services.line);
            }
            for (name, written) in source.root.entries_at("services") {
                if written.mark == Mark::Reset {
                    self.services.shift_remove(name);
                    continue;
                }
                let service = self.extended(written, &source, 0)?;
                let merged = self.services.get(name).map_or(service.clone(), |earlier| merge(earlier, &service, ""));
                self.services.insert(name.to_owned(), merged);
            }
        }
        Ok(project_name)
    }

    /// An included file has its own `.env`.
    fn include(&mut self, entry: &Node, source: &Source, chain: usize) -> Result<()> {
        let place = format!("{}:{}", source.name, entry.line);
        ensure!(chain < MAX_CHAIN, "{place}: the files include one another in a circle");
        for path in entry.text().into_iter().chain(entry.texts_at("path")) {
            ensure!(!path.contains("://"), "{place}: only files on this host can be included");
            let file = self.read(&source.directory.join(path), &place)?;
            let outer = self.variables.clone();
            entry.texts_at("env_file").try_for_each(|path| self.variables.add_file(&source.directory.join(path)))?;
            self.variables.add_file(&file.directory().join(".env"))?;
            self.add(&file, file.directory(), chain + 1)?;
            self.variables = outer;
        }
        Ok(())
    }

    /// A service over the one that it `extends`, if any.
    fn extended(&mut self, written: &Node, source: &Source, chain: usize) -> Result<Node> {
        let service = normalized(written, &source.directory);
        let Some(extends) = written.get("extends") else { return Ok(service) };
        let place = format!("{}:{}", source.name, extends.line);
        ensure!(chain < MAX_CHAIN, "{place}: the services extend one another in a circle");
        let other = extends.text_at("file").map(|path| self.other(source.directory.join(path), &place)).transpose()?;
        let home = other.as_deref().unwrap_or(source);
        let name = extends.text().or(extends.text_at("service")).unwrap_or("");
        let base = home.root.get("services").and_then(|services| services.get(name));
        let base = base.ok_or_else(|| anyhow!("{place}: {} has no service `{name}` to extend", home.name))?;
        let base = self.extended(base, home, chain + 1)?;
        let size = |(_, value): (&str, &Node)| value.items().len() + value.entries().count();
        self.inherited_nodes += base.entries().map(size).sum::<usize>();
        ensure!(
            self.inherited_nodes <= MAX_ALIASED,
            "{place}: `extends` stands for more than the limit of {MAX_ALIASED} nodes"
        );
        Ok(merge(&base, &service, ""))
    }

    fn other(&mut self, path: PathBuf, place: &str) -> Result<Rc<Source>> {
        if let Some(known) = self.others.get(&path) {
            return Ok(known.clone());
        }
        let file = self.read(&path, place)?;
        let source =
            Rc::new(self.source(&file, file.directory(), &file.documents.first().cloned().unwrap_or_default())?);
        self.others.insert(path, source.clone());
        Ok(source)
    }

    fn read(&mut self, path: &Path, place: &str) -> Result<File> {
        self.files_read += 1;
        ensure!(self.files_read <= MAX_FILES, "{place}: it takes more than the limit of {MAX_FILES} files");
        ensure!(path.is_file(), "{place}: there is no file {}", path.display());
        File::read(path)
    }

    fn source(&mut self, file: &File, directory: &Path, document: &Node) -> Result<Source> {
        let name = file.name();
        Ok(Source { root: self.filled(document, &name)?, name, directory: directory.to_owned() })
    }

    fn filled(&mut self, node: &Node, file: &str) -> Result<Node> {
        Ok(node.with(match &node.content {
            Content::Text(text) if text.contains('$') => {
                let filled = self.variables.fill(text).map_err(|error| anyhow!("{file}:{}: {error}", node.line))?;
                self.filled_bytes += filled.len() as u64;
                ensure!(
                    self.filled_bytes <= MAX_BYTES,
                    "{file}:{}: the variables come to more than {} MiB",
                    node.line,
                    MAX_BYTES >> 20
                );
                Content::Text(filled.into())
            }
            Content::List(items) => {
                Content::List(Rc::new(items.iter().map(|item| self.filled(item, file)).collect::<Result<_>>()?))
            }
            Content::Table(table) => {
                let entries = table.iter().map(|(key, value)| Ok((key.clone(), self.filled(value, file)?)));
                Content::Table(Rc::new(entries.collect::<Result<_>>()?))
            }
            other => other.clone(),
        }))
    }
}

/// A service in which each key has one form, and `env_file` is a list of tables, each with a whole path.
fn normalized(service: &Node, directory: &Path) -> Node {
    let as_entry = |item: &Node| {
        let text = item.text()?;
        let (name, value) =
            text.split_once('=').map_or((text, Content::Null), |(name, value)| (name, Content::Text(value.into())));
        Some((name.into(), item.with(value)))
    };
    let as_path = |item: &Node| {
        let path = directory.join(item.text().or(item.text_at("path"))?);
        let mut keys = Table::from_iter(item.entries().map(|(key, value)| (key.into(), value.clone())));
        keys.insert("path".into(), item.with(Content::Text(path.to_string_lossy().into())));
        Some(item.with(Content::Table(keys.into())))
    };
    let entry = |(key, value): (&str, &Node)| {
        let content = match key {
            _ if TABLES.contains(&key) && !value.is_table() => {
                Content::Table(Rc::new(value.items().iter().filter_map(as_entry).collect()))
            }
            "env_file" => Content::List(Rc::new(value.one_or_more().iter().filter_map(as_path).collect())),
            _ => value.content.clone(),
        };
        (key.into(), value.with(content))
    };
    service.with(Content::Table(Rc::new(service.entries().map(entry).collect())))
}

/// `later` over `earlier`, which both stand under `key`.
fn merge(earlier: &Node, later: &Node, key: &str) -> Node {
    later.with(match (&earlier.content, &later.content) {
        _ if later.mark == Mark::Reset => Content::Null,
        _ if later.mark == Mark::Override => later.content.clone(),
        (Content::Table(old), Content::Table(new)) if key == "environment" => Content::Table(Rc::new(
            old.iter().chain(new.iter()).map(|(name, value)| (name.clone(), value.clone())).collect(),
        )),
        (Content::Table(old), Content::Table(new)) => {
            let mut table = Table::clone(old);
            for (key, value) in new.iter() {
                table.insert(key.clone(), old.get(key).map_or(value.clone(), |earlier| merge(earlier, value, key)));
            }
            Content::Table(table.into())
        }
        (Content::List(old), Content::List(new)) if !REPLACED.contains(&key) => {
            Content::List([&old[..], new].concat().into())
        }
        (old, Content::Null) => old.clone(),
        (_, new) => new.clone(),
    })
}
