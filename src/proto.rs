//! Messages, clients and servers for the first release of the protocol, which every later daemon speaks.
//!
//! These types never gain a field or a variant, since that would break the programs that build or
//! match them. For later fields, generate code from `proto/probewise/v1`, as in any other language.

#![allow(missing_docs, clippy::all)]

include!(concat!(env!("OUT_DIR"), "/released/probewise.v1.rs"));
