//! Takes the keys that several kinds share out of a probe's table.

use anyhow::{Result, anyhow};
use serde::de::DeserializeOwned;
use toml::Table;

use super::page;
use crate::probes::net::{headers, tls};

pub struct Shared {
    table: Table,
    taken: Vec<&'static str>,
}

impl From<Table> for Shared {
    fn from(table: Table) -> Self {
        Self { table, taken: Vec::new() }
    }
}

impl Shared {
    pub fn headers(&mut self) -> Result<headers::Keys> {
        let keys: headers::Keys = self.take(headers::KEYS)?;
        keys.check().map(|()| keys)
    }

    pub fn reader(&mut self) -> Result<page::Reader> {
        let reader: page::Reader = self.take(page::KEYS)?;
        reader.check().map(|()| reader)
    }

    pub fn tls(&mut self) -> Result<tls::Keys> {
        let keys: tls::Keys = self.take(tls::KEYS)?;
        keys.check().map(|()| keys)
    }

    /// The kind's own keys. The complaint about an unknown one lists the shared ones too.
    pub fn rest<T: DeserializeOwned>(self) -> Result<T> {
        self.table.try_into().map_err(|error: toml::de::Error| match error.message() {
            message if message.starts_with("unknown field") => anyhow!("{message}, `{}`", self.taken.join("`, `")),
            _ => error.into(),
        })
    }

    pub fn take<T: DeserializeOwned>(&mut self, names: &[&'static str]) -> Result<T> {
        self.taken.extend(names);
        Ok(Table::from_iter(names.iter().filter_map(|name| self.table.remove_entry(*name))).try_into()?)
    }
}
