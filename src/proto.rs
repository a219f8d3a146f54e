//! The messages, clients and servers generated from `proto/probewise/v1`.

#![allow(missing_docs, clippy::all)]

tonic::include_proto!("probewise.v1");

/// The encoded descriptors that gRPC reflection serves.
pub(crate) const DESCRIPTORS: &[u8] = tonic::include_file_descriptor_set!("descriptors");
