//! `probewise copy-store`

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use serde_json::json;

use super::output::{self, Format};
use crate::store::{self, Location, PostgresSettings};

#[derive(clap::Args)]
pub struct Args {
    /// The store to read: a SQLite file or a postgres:// URL
    from: Location,
    /// The store to add to. Incidents that it has already are skipped
    to: Location,
    /// A file that holds the database's password
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
    /// The authority that signed the database's certificate
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
    #[command(flatten)]
    format: Format,
}

pub async fn run(Args { from, to, password_file, ca_file, format }: Args) -> Result<()> {
    ensure!(from != Location::Memory && to != Location::Memory, "a memory store cannot be copied from or to");
    ensure!(!matches!(&from, Location::Sqlite(path) if !path.exists()), "{from} does not exist");
    let settings = PostgresSettings { password_file, ca_file, ..PostgresSettings::default() };
    let source = from.open(&settings).await.with_context(|| format!("cannot use {from}"))?;
    let destination = to.open(&settings).await.with_context(|| format!("cannot use {to}"))?;
    let tally = store::copy(&*source, &*destination).await?;
    Ok(match format.json {
        true => output::json(&json!(tally)),
        false => {
            output::line(&format!("Copied {} incidents to {to}; {} were there already.", tally.copied, tally.skipped))
        }
    }?)
}
