//! The messages, clients and servers generated from `proto/probewise/v1`.

#![allow(dead_code, clippy::all)]

tonic::include_proto!("probewise.v1");

/// The encoded descriptors that gRPC reflection serves.
pub const DESCRIPTORS: &[u8] = tonic::include_file_descriptor_set!("descriptors");
