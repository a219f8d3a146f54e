//! Tests of the real binary, with real peers on loopback. They are one crate so that it links once.

mod access;
mod alerts;
mod cli;
mod clients;
mod dashboard;
mod database;
mod discover;
mod durability;
mod history;
mod incidents;
mod layers;
mod limits;
mod manual;
mod maps;
mod notices;
mod packaging;
mod pages;
mod probes;
mod processes;
mod released;
mod replicas;
mod support;
mod verdicts;
